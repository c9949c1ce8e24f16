import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, load_job, tune
from dkernel.errors import RunError
from dkernel.forecasting.evaluation.held_out import rolling_folds
from dkernel.forecasting.evaluation.metrics import rmse
from dkernel.forecasting.fit_series import meter_rng
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_plans, make_store, run_cli

FLEET = generate_fleet(5, "2024-05-01", "2024-06-05")
FLEET.loads["0005"] = 0.0
MODEL = '[model]\nkind = "fixed_size"\nn_landmarks = 20\n'
ONE = '[tune]\nmeters = ["0001"]\n'


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("fleet"), FLEET.loads)


@pytest.fixture
def job(store, tmp_path):
    return lambda text: make_job(tmp_path, text, store)


def first_meter():
    return FLEET.loads["0001"].to_numpy(), make_plans(FLEET.loads.index, len(FLEET.loads))[0]


def test_the_default_grid_gives_the_errors_of_the_search_in_training(job, client):
    path = job(MODEL)
    result, (load, plan) = tune(path, client=client), first_meter()
    table, expected = result.read(), load_job(path).kind.fit(load, plan, meter_rng(0, "0001")).search
    own = table[table["meter"] == "0001"].sort_values(["lengthscale", "C"])
    assert_allclose(own[list(expected)].T, list(expected.values()), rtol=1e-5)
    assert len(table) == 5 * 24 and result.meters == ["0001", "0002", "0003", "0004"]
    assert tuple(result.best.values()) == table.groupby(list(result.best))["relative_rmse"].mean().idxmin()


def test_rolling_origins_give_the_errors_of_fitting_and_forecasting_each_point(job, client):
    path = job(f'[model]\nkind = "arx"\n{ONE}n_folds = 1\nspace = {{ C = [0.01, 1], lags = [2, 6] }}')
    table, (load, plan) = tune(path, client=client).read(), first_meter()
    (past, future), arx = rolling_folds(plan, 1)[0], type(load_job(path).kind)
    assert len(table) == 4
    for row in table.itertuples():
        kind = arx(C=row.C, lags=row.lags)
        state = kind.fit(load[: len(past.clock)], past, meter_rng(0, "0001")).state
        assert_allclose(row.rmse, rmse(load[future.target], kind.predict(state, load, future)), rtol=1e-5)


def test_a_best_point_on_the_edge_is_warned_of(job, client, caplog):
    space = "space = { C = { low = 1e-9, high = 1e-6, points = 4 }, lengthscale = [4] }"
    with caplog.at_level("WARNING"):
        result = tune(job(MODEL + ONE + space), client=client)
    assert result.read()["C"].tolist() == [1e-9, 1e-8, 1e-7, 1e-6]
    assert result.edges == {"C": "highest"} and "best C, 1e-06, is at the edge" in caplog.text
    assert not tune(job(MODEL + ONE + space.replace("1e-6", "1e6")), client=client).edges


@pytest.mark.slow
@pytest.mark.parametrize("method", ["random", "halving", "pso", "cuckoo"])
def test_every_method_comes_close_to_the_full_grid(method, job, client):
    space = "space = { C = { low = 1e-6, high = 1e4 }, n_landmarks = { low = 4, high = 16, points = 2 } }\n"
    text = f"{MODEL}lengthscale = 4\n{ONE}{space}n_folds = 3\npopulation = 4\ngenerations = 3\n"
    full, result = (tune(job(f'{text}method = "{name}"'), client=client) for name in ("grid", method))
    assert result.ranking["loss"][0] < 1.01 * full.ranking["loss"][0] < full.ranking["loss"].max()
    table = result.read()
    assert table["n_landmarks"].dtype == np.int64
    if method == "halving":
        assert table.groupby("share").size().tolist() == [20, 7, 3]


def test_the_readings_of_the_backtest_are_left_alone(job, client, tmp_path):
    text, changed = f"{MODEL}{ONE}[backtest]\nstart = 2024-05-29", FLEET.loads.copy()
    changed.loc["2024-05-29":] *= 3
    other = make_job(tmp_path / "other", text, make_store(tmp_path / "other", changed))
    assert_allclose(tune(job(text), client=client).ranking, tune(other, client=client).ranking)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "[tune]\nn_folds = 1\nspace.pool = [true, false]",
        f'[model]\nkind = "profile"\n{ONE}space.transform = ["none", "log"]',
        f'[model]\nkind = "adaptive"\nstep = 0.1\nbase = {{ C = 1, lengthscale = 4 }}\n{ONE}n_folds = 1\n'
        'space."base.n_support" = [2, 9]',
        f'[model]\nkind = "ar_narx"\nn_landmarks = 20\nC = 9\nlengthscale = 2\nrho = [0.2, [0.3, 0.1]]\n{ONE}',
    ],
)
def test_any_key_of_any_kind_can_be_searched(text, job, client):
    assert tune(job(text), client=client).ranking["loss"].nunique() == 2


def test_a_failing_point_is_recorded_and_loses(job, client):
    text = f'{MODEL}C = 1\nlengthscale = 4\n{ONE}space.kernel = ["ChiSquared", "RBF"]'
    result = tune(job(text), client=client)
    assert result.best == {"kernel": "RBF"} and "needs inputs >= 0" in result.read()["error"][0]
    with pytest.raises(RunError, match="needs inputs >= 0"):
        tune(job(text.replace(', "RBF"', "")), client=client)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{MODEL}[tune.space]\nlenghtscale = [1]", "Did you mean 'lengthscale'"),
        (f"{MODEL}[tune.space]\nC = [1, -1]", "C must be above 0"),
        (f"{MODEL}[tune.space]\nC = 3", "must be a list of values, or a table"),
        (f"{MODEL}[tune.space]\nC = {{ low = 9, high = 1 }}", "low below high"),
        (f"{MODEL}[tune.space]\nC = [[1, 2], 3]", "one value for each point"),
        (f'{MODEL}[tune]\nmeters = ["001"]', "no meter '001'"),
        (f"{MODEL}[tune]\nmeters = [1]", "ids in quotes"),
        (f'{MODEL}[tune]\nmeters = ["0005"]', "enough varying readings"),
        ('[tune]\nfolds = "forward"', 'Use folds = "rolling"'),
        ('[model]\nkind = "profile"', "no search of its own"),
    ],
)
def test_a_bad_search_is_refused_with_its_cure(text, message, job, client):
    with pytest.raises(InputError, match=message):
        tune(job(text), client=client)


@pytest.mark.slow
def test_the_command_shows_the_default_kinds_own_search(job, tmp_path):
    done = run_cli("tune", job(""), "--workers", 1, "--output", tmp_path / "table.csv")
    assert done.returncode == 0 and "on 4 meters" in done.stdout
    assert (tmp_path / "table.csv").read_text().replace('"', "").startswith("meter,n_landmarks,lengthscale,C,")


def test_an_output_elsewhere_still_renews_the_table_that_the_report_reads(job, client, tmp_path):
    result = tune(job(MODEL + "lengthscale = 4\n" + ONE), output=tmp_path / "table.parquet", client=client)
    assert result.path.read_bytes() == (tmp_path / "run-job" / "tune.parquet").read_bytes()


def test_a_search_that_no_key_can_widen_is_not_said_to_need_it(job, client, caplog):
    with caplog.at_level("WARNING"):
        result = tune(job(ONE), client=client)
    assert set(result.best) == {"n_landmarks", "lengthscale", "C"}
    assert not result.edges and "Widen" not in caplog.text
