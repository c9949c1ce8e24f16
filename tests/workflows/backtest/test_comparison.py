import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LinearRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dkernel import InputError, backtest, metrics, train
from dkernel.forecasting.comparison import method_class
from dkernel.forecasting.evaluation.ranking import holm
from dkernel.forecasting.synthetic import generate_fleet
from tests.forecasting.comparison.rivals import need
from tests.helpers import make_job, make_store, run_cli

JOB = 'batch_size = 4\n[data]\ncovariates = ["temperature"]\ntotal = true\n[backtest]\nstart = 2024-10-18\n'
PROFILE = '[model]\nkind = "profile"\n'
QUANTILES = "[forecast]\nquantiles = [0.1, 0.9]\n"


@pytest.fixture(scope="module")
def fleet():
    fleet = generate_fleet(6, "2024-09-20", "2024-10-30")
    fleet.loads.iloc[300:400, 0] = fleet.loads.iloc[-200:-90, 1] = fleet.loads.iloc[:-100, 5] = np.nan
    return fleet


@pytest.fixture(scope="module")
def folder(fleet, tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("fleet"), fleet.loads.iloc[::2], fleet.weather).parent


@pytest.fixture(scope="module")
def compared(folder, client):
    # Poisson regression refuses the negative targets that it gets.
    rivals = ["linear", "persistence", make_pipeline(StandardScaler(), Ridge(300)), LinearRegression()]
    return backtest(make_job(folder, JOB + PROFILE), compare=[*rivals, PoissonRegressor()], client=client)


def test_a_comparison_leaves_the_jobs_own_backtest_as_it_is(compared, folder, client):
    alone = backtest(make_job(folder, JOB + PROFILE, name="alone"), client=client)
    assert alone.ranking is None
    assert_frame_equal(compared.read(), alone.read())
    assert_frame_equal(compared.scores, alone.scores)
    keys = ["meter", "origin", "time", "actual"]
    assert_frame_equal(*(table.query("meter != 'total'")[keys] for table in (compared.read("Ridge"), alone.read())))
    assert_allclose(compared.read("LinearRegression")["forecast"], compared.read("linear")["forecast"])


def test_the_ranking_is_what_the_tables_of_forecasts_give(compared):
    def losses(name):
        table = compared.read(name).query("meter != 'total'")
        return table.assign(loss=(table["actual"] - table["forecast"]) ** 2)

    ranking, p_values = compared.ranking, {}
    for name in ranking.index[:-1].drop("profile"):
        ours, theirs = losses(name), losses("profile")
        ratios = np.sqrt(ours.groupby("meter")["loss"].mean() / theirs.groupby("meter")["loss"].mean())
        assert ranking.loc[name, "rmse_ratio"] == pytest.approx(np.exp(np.log(ratios).mean()), rel=1e-3)
        a, b = (table.pivot_table("loss", "origin", "meter") for table in (ours, theirs))
        shares = ((a - b) / (a.mean() + b.mean())).mean(axis=1)
        p_values[name] = metrics.diebold_mariano(shares, 0 * shares, 2).p_value
    assert_allclose(ranking.loc[list(p_values), "p_value"], holm(pd.Series(p_values)), rtol=1e-4)
    assert ranking["rmse_ratio"].dropna().is_monotonic_increasing and ranking.loc["profile", "rmse_ratio"] == 1
    assert ranking.loc["persistence", "worse"] > ranking.loc["persistence", "better"] == 0
    assert (ranking["cpu_seconds"] > 0).all() and ranking.loc["linear", "fell_back"] == 1

    output = compared.path.parent
    assert_allclose(pd.read_csv(output / "backtest-ranking.csv")["rmse_ratio"], ranking["rmse_ratio"])
    scores = pd.read_csv(output / "backtest-comparison/scores.csv", dtype={"meter": str}).set_index(["model", "meter"])
    direct = compared.compare(output / "backtest-comparison/persistence.parquet").drop("total")
    assert_allclose(scores.loc["persistence"].loc[direct.index, "p_value"], direct["p_value"], rtol=1e-4)


def test_a_model_that_failed_is_not_ranked_by_its_fallbacks(compared):
    row = compared.ranking.iloc[-1]
    assert row.name == "PoissonRegressor" and row[["rank", "rmse_ratio", "mase", "p_value"]].isna().all()
    assert row["fell_back"] == 6 and "out of the valid range" in row["error"]


def test_holms_adjustment_matches_a_worked_example():
    assert_allclose(holm(pd.Series([0.01, 0.04, np.nan, 0.03, 0.005])), [0.03, 0.06, np.nan, 0.06, 0.02])


@pytest.mark.slow
def test_no_model_sees_the_future(fleet, client, tmp_path):
    sliding = {"window": "7d", "refit": "2d", "split_days": True}
    rivals = {"a": "dshw", "b": {"kind": "knn", **sliding}, "c": {"kind": "auto", **sliding, "refit": "7d"}}
    results, cutoff = [], pd.Timestamp("2024-10-26 18:00", tz="Europe/London")
    for factor in (1, 3):
        loads = fleet.loads.iloc[::2].copy()
        loads[loads.index >= cutoff] *= factor
        folder = make_store(tmp_path / str(factor), loads, fleet.weather).parent
        job = make_job(folder, f'{JOB}{PROFILE}{QUANTILES}delay = "6h"')
        results.append(backtest(job, compare=rivals, client=client))
    assert results[0].ranking["pinball_ratio"].between(0.5, 1.6).all()
    for name in rivals:
        first, second = (result.read(name).drop(columns="actual") for result in results)
        early = first["origin"] <= cutoff + pd.Timedelta(hours=6)
        assert_frame_equal(first[early], second[early])
        assert not np.allclose(first["forecast"][~early], second["forecast"][~early])
        scored = results[0].read(name).query("source == @name").dropna()
        assert 0.65 < scored["actual"].between(scored["q0.1"], scored["q0.9"]).mean() < 0.92


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lightgbm", "xgboost"])
def test_boosted_trees_run_over_the_whole_fleet(name, folder, client):
    need(method_class(name).library)
    trees = {"kind": name, "n_estimators": 40, "max_depth": 4}
    rivals = {"each": trees | {"pool": False}, "pooled": trees, "split": trees | {"pool": True, "split_days": True}}
    result = backtest(make_job(folder, JOB + PROFILE, name=name), compare=rivals, client=client)
    assert result.ranking["rmse_ratio"].between(0.7, 1.05).all() and result.ranking["error"].isna().all()
    assert result.ranking["rmse_ratio"].nunique() == 4


def test_an_interrupted_comparison_resumes_even_with_another_list(compared, folder, client):
    def interrupt(stage, done, total):
        if stage.startswith("persistence"):
            raise KeyboardInterrupt

    def watch(stage, done, total):
        if stage.startswith("knn"):
            assert all(path.stat().st_mtime_ns == time for path, time in finished.items())

    job = make_job(folder, JOB + PROFILE, name="resumed")
    with pytest.raises(KeyboardInterrupt):
        backtest(job, compare=["linear", "persistence"], client=client, progress=interrupt)
    finished = {path: path.stat().st_mtime_ns for path in (folder / "run-resumed").rglob("forecasts-*")}
    assert len(finished) == 4
    result = backtest(job, compare=["linear", "knn"], client=client, progress=watch)
    assert_frame_equal(result.read("linear"), compared.read("linear"))

    backtest(job, output=folder / "copy.csv", client=client)
    left = {path.name for path in (folder / "run-resumed").glob("backtest*")}
    assert left == {"backtest.parquet", "backtest-scores.csv", "backtest.json"}


def test_only_a_backtest_runs_a_comparison_method_as_the_jobs_model(compared, folder, client):
    job = make_job(folder, f'{JOB}[model]\nkind = "linear"', name="linear")
    assert_frame_equal(backtest(job, client=client).read(), compared.read("linear"))
    with pytest.raises(InputError, match="only `dkernel backtest` runs it"):
        train(job, client=client)


@pytest.mark.parametrize(
    ("compare", "message"),
    [
        (["lightgmb"], "Did you mean 'lightgbm'"),
        (["profile"], "two models are called 'profile'"),
        ([{"kind": "linear", "name": "../linear"}], "cannot name a model"),
        ([{"window": "3d"}], "has no kind"),
        ([Ridge], "a scikit-learn regressor such as"),
        ({"mine": Ridge(alpha=-1)}, "mine: The 'alpha' parameter"),
        ([{"kind": "auto", "pol": False}], "Did you mean 'pool'"),
    ],
)
def test_a_wrong_entry_is_refused_before_any_work(compare, message, folder):
    with pytest.raises(InputError, match=message):
        backtest(make_job(folder, JOB + PROFILE, name="wrong"), compare=compare)
    assert not (folder / "run-wrong").exists()


@pytest.mark.slow
def test_the_command_prints_the_ranking_of_the_jobs_list_or_of_its_flags(folder):
    entry = '[[backtest.compare]]\nkind = "knn"\nname = "three neighbours"\nn_neighbors = 3\n'
    job = make_job(folder, JOB + PROFILE + entry, name="cli")
    done = run_cli("backtest", job, "--workers", 1)
    assert done.returncode == 0 and "\nthree neighbours  " in done.stdout
    done = run_cli("backtest", job, "--compare", "linear,persistence", "--compare", "knn", "--workers", 1)
    assert all(f"\n{name}  " in done.stdout for name in ("linear", "persistence", "knn", "profile"))
    assert "three" not in done.stdout and all(line.endswith("tasks") for line in done.stderr.splitlines())


SCRIPT = """
import sys
import dkernel

if __name__ == "__main__":
    dkernel.backtest(sys.argv[1], workers=1)
    assert not [name for name in sys.modules if "comparison" in name or name.startswith(("sklearn", "scipy.stats"))]

    from sklearn.base import BaseEstimator

    class Usual(BaseEstimator):
        def fit(self, X, y):
            return self

        def predict(self, X):
            return 0 * X[:, 0]

    assert dkernel.backtest(sys.argv[1], compare=Usual(), workers=1).ranking.loc["Usual", "rmse_ratio"] < 1.2
"""


@pytest.mark.slow
def test_a_script_can_bring_its_own_class_and_a_plain_backtest_imports_none_of_this(folder, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, tmp_path / "script.py", make_job(folder, JOB + PROFILE, name="main")], check=True)
