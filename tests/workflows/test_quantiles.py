import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.metrics import mean_pinball_loss

from dkernel import InputError, backtest, forecast, load_job, train
from dkernel.engine.model_io import read_models
from dkernel.forecasting.kinds import KINDS
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store, run_cli

DATA = '[data]\ncovariates = ["temperature"]\ngroup_by = ["tariff"]\ntotal = true\n'
QUANTILES = "[forecast]\nquantiles = [0.9, 0.1, 0.5]\n"
BACKTEST = "[backtest]\nstart = 2024-10-16\n"
COLUMNS = ["q0.1", "q0.5", "q0.9"]


@pytest.fixture(scope="module")
def fleet():
    fleet = generate_fleet(8, "2024-09-01", "2024-10-30", "Europe/London")
    fleet.loads.iloc[:-100, 5] = fleet.loads.iloc[-1100:, 6] = np.nan
    fleet.loads.iloc[:, 7] = 0.0
    return fleet


@pytest.fixture(scope="module")
def store(fleet, tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("fleet"), fleet.loads, fleet.weather, fleet.meters)


@pytest.fixture(scope="module")
def tested(store, client):
    return backtest(make_job(store.parent, DATA + QUANTILES + BACKTEST), client=client)


def width(table):
    return (table["q0.9"] - table["q0.1"]).groupby(table["meter"]).mean()


def test_every_source_gets_finite_ordered_quantiles(tested):
    table = tested.read()
    assert list(table) == ["meter", "origin", "time", "forecast", *COLUMNS, "source", "actual"]
    assert {"auto", "fleet:new", "profile:new", "profile:stale", "constant:flat"} <= set(table["source"])
    assert np.isfinite(table[COLUMNS]).all().all()
    assert (np.diff(table[COLUMNS]) >= 0).all()
    assert (width(table).drop("0008") > 0).all() and width(table)["0008"] == 0


def test_the_totals_interval_is_narrower_than_the_sum_of_its_meters(tested, fleet):
    widths = width(tested.read())
    assert widths[list(fleet.loads)].max() < widths["total"] < 0.8 * widths[list(fleet.loads)].sum()


def test_scores_equal_those_worked_out_from_the_table(tested, fleet):
    rows, scores = tested.read().query("meter == '0002'"), tested.scores.loc["0002"]
    losses = [mean_pinball_loss(rows["actual"], rows[name], alpha=float(name[1:])) for name in COLUMNS]
    assert_allclose(scores["pinball"], np.mean(losses))
    assert_allclose(scores["winkler_80"], 10 * (losses[0] + losses[2]))
    assert_allclose(scores["coverage_80"], rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean())
    assert_allclose(scores["rmsse"], scores["rmse"] / (fleet.loads["0002"][:"2024-10-15"].diff() ** 2).mean() ** 0.5)
    assert 0.75 < tested.scores.loc["0001":"0005", "coverage_80"].mean() < 0.85


def test_a_saved_version_gives_the_backtests_quantiles_at_any_levels(tested, fleet, client, tmp_path):
    make_store(tmp_path, fleet.loads[:"2024-10-27"], fleet.weather, fleet.meters)
    train(make_job(tmp_path, DATA + "[forecast]\nquantiles = [0.25]"), origin="2024-10-16", client=client)
    live = forecast(make_job(tmp_path, DATA + QUANTILES), client=client).read()
    past = tested.read().query("origin == @live.origin[0]").drop(columns="actual").reset_index(drop=True)
    assert_frame_equal(live, past, atol=1e-4)


def test_a_group_with_no_model_of_its_own_gets_quantiles_from_its_meters(fleet, client, tmp_path):
    make_store(tmp_path, fleet.loads.iloc[:, :2], fleet.weather, fleet.meters)
    train(make_job(tmp_path, QUANTILES), client=client)
    table = forecast(make_job(tmp_path, DATA + QUANTILES), client=client).read()
    assert set(table.query("meter == 'total'")["source"]) == {"sum"}
    assert width(table)[:2].max() < width(table)["total"] < width(table)[:2].sum()


def test_a_version_trained_without_quantiles_says_so(fleet, client, tmp_path):
    make_store(tmp_path, fleet.loads.iloc[:, :1])
    train(make_job(tmp_path), client=client)
    with pytest.raises(InputError, match="trained without quantiles"):
        forecast(make_job(tmp_path, QUANTILES), client=client)


def test_a_level_in_percent_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"forecast.quantiles: each must be from 0.001 to 0.999.*got 90"):
        load_job(make_job(tmp_path, "[forecast]\nquantiles = [90]"))


def test_a_comparison_finds_the_worse_model(tested, tmp_path):
    table = tested.read()
    table.loc[table["meter"] == "0001", ["forecast", *COLUMNS]] += 1
    table.to_parquet(tmp_path / "worse.parquet")
    for loss in ("squared", "absolute", "pinball"):
        tests = tested.compare(tmp_path / "worse.parquet", loss)
        assert tests.loc["0001", "statistic"] < 0 and tests.loc["0001", "p_value"] < 0.001
        assert pd.isna(tests.loc["0002", "p_value"])
    assert_allclose(tests.loc["0002", "loss"], tested.scores.loc["0002", "pinball"])
    with pytest.raises(InputError, match="cannot be read"):
        tested.compare(tmp_path / "missing.csv")


@pytest.mark.slow
def test_the_command_shows_interval_scores_and_a_comparison(tested, store, tmp_path):
    job = make_job(tmp_path, f'[model]\nkind = "profile"\n{QUANTILES}{BACKTEST}', store)
    done = run_cli("backtest", job, "--against", tested.path, "--workers", 1)
    assert done.returncode == 0, done.stderr
    assert "within 80%" in done.stdout and "by pinball loss: better on 0 series" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "online_svr"])  # That one takes too long.
def test_every_kind_gives_quantiles_of_its_own(kind, fleet, client, tmp_path):
    make_store(tmp_path, fleet.loads.loc["2024-09-25":, ["0001"]], fleet.weather)
    job = make_job(tmp_path, f'[data]\ncovariates = ["temperature"]\n[model]\nkind = "{kind}"\n{QUANTILES}')
    version = train(job, origin="2024-10-28", client=client)
    model = read_models(version.path / "meters-0")[0]["0001"]
    assert model.calibration or kind == "quantile"
    table = forecast(job, origin="2024-10-29", client=client).read()
    assert set(table["source"]) == {kind} and (np.diff(table[COLUMNS]) >= 0).all()
    assert fleet.loads.loc["2024-10-29", "0001"].between(*table[["q0.1", "q0.9"]].to_numpy().T).mean() > 0.4
