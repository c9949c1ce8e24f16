import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, load_job
from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.evaluation.held_out import rolling_folds
from dkernel.forecasting.evaluation.metrics import rmse
from dkernel.forecasting.features.lagged import lag_sources
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.files.bundle import read_bundle, write_bundle
from tests.helpers import make_job, make_plans

# The clocks go back on 27 October, after the training span.
FLEET = generate_fleet(3, "2024-09-20", "2024-11-02", "Europe/London")
INDEX, N_TRAIN = FLEET.loads.index, 32 * 48
LOAD = np.where(np.arange(len(INDEX)) % 97 < 4, np.nan, FLEET.loads["0001"])
WEATHER = {"temperature": FLEET.weather["temperature"].reindex(INDEX).interpolate().bfill().to_numpy()}

SMALL = {"lengthscale": 4.0, "C": (0.1, 1.0), "max_rows": 700}
RECURSIVE = {"lengthscale": 1.0, "C": (1.0, 10.0), "n_landmarks": 60}
CASES = [
    ("fixed_size", SMALL | {"n_landmarks": 30, "folds": "rolling", "n_folds": 2}),
    ("lssvr", SMALL),
    ("svr", SMALL),
    ("reduced", SMALL | {"n_support": 10}),
    ("reduced", SMALL | {"n_support": 10, "selection": "ranked"}),
    ("adaptive", {"base": SMALL | {"n_support": 10}, "window": 96}),
    ("adaptive", {"base": SMALL | {"kind": "svr"}, "window": 96, "method": "gpk", "update": "nlms"}),
    ("ar", {}),
    ("arx", {}),
    ("narx", RECURSIVE),
    ("pl_narx", RECURSIVE | {"form": "dual", "max_rows": 800, "lengthscale": 0.5}),
    ("ar_narx", RECURSIVE | {"rho": (0.2, (0.3, 0.1))}),
    ("pl_ar_narx", RECURSIVE | {"rho": 0.3, "folds": "contiguous", "n_folds": 3}),
]
each_kind = pytest.mark.parametrize(("name", "keys"), CASES, ids=[name for name, _ in CASES])


def fitted(name, keys, load=LOAD, **options):
    past, future = make_plans(INDEX, N_TRAIN, covariates=WEATHER, **options)
    kind = kind_class(name)(**keys)
    return kind, kind.fit(load[:N_TRAIN], past, np.random.default_rng(0)), past, future


@each_kind
@pytest.mark.parametrize(("horizon", "delay"), [pytest.param("1h", "0h", marks=pytest.mark.slow), ("2d", "3h")])
def test_a_backtest_equals_live_forecasts_that_cannot_see_past_the_cutoff(name, keys, horizon, delay, tmp_path):
    origins = np.arange(N_TRAIN + 6, len(LOAD) - 100, 29)
    kind, fit, past, future = fitted(name, keys, horizon=horizon, delay=delay, origins=origins)
    write_bundle(tmp_path / "state", fit.state)
    saved = read_bundle(tmp_path / "state")
    for plan in (future, past):
        load = LOAD[: len(plan.clock)]
        together = kind.predict(fit.state, load, plan)
        assert np.isfinite(together).all()
        for cutoff in np.unique(plan.cutoff)[[-9, -2]]:
            hidden, rows = np.where(np.arange(len(load)) < cutoff, load, 99.0), plan.cutoff == cutoff
            assert_allclose(kind.predict(saved, hidden, plan.only(rows)), together[rows], atol=1e-4)


@pytest.mark.slow
@each_kind
def test_it_beats_persistence_and_refits_to_the_same_model(name, keys):
    kind, fit, past, future = fitted(name, keys, origins=np.arange(N_TRAIN, len(LOAD), 48))
    forecast, actual = kind.predict(fit.state, LOAD, future), LOAD[future.target]
    assert rmse(actual, forecast) < rmse(actual, baseline_forecasts(LOAD, future)["persistence"])
    again = kind.refit(fit, LOAD[:N_TRAIN], past, np.random.default_rng(0))
    assert fit.search and not again.search
    assert_allclose(kind.predict(again.state, LOAD, future), forecast, atol=1e-4)


def test_adaptation_follows_a_drift_that_the_trained_model_misses():
    price = np.random.default_rng(0).normal(size=len(LOAD))
    load = LOAD + 5 + 0.3 * price * np.where(np.arange(len(LOAD)) < N_TRAIN, 1, -1)
    past, future = make_plans(INDEX, N_TRAIN, "30min", "0h", {"price": price}, np.arange(N_TRAIN + 200, len(LOAD), 3))

    def error(kind):
        fit = kind.fit(load[:N_TRAIN], past, np.random.default_rng(0))
        return rmse(load[future.target], kind.predict(fit.state, load, future))

    assert error(kind_class("adaptive")(base=SMALL, step=1.0, window=192)) < 0.6 * error(kind_class("reduced")(**SMALL))


def test_day_lags_follow_the_local_clock():
    _, plan = make_plans(INDEX, N_TRAIN)
    names, sources = lag_sources(plan, 1, (1, 7))
    noon = INDEX.get_loc("2024-10-27 12:00")
    read = {name: f"{INDEX[source]:%d %H:%M}" for name, source in zip(names, sources[noon], strict=True)}
    assert (read["load[t-1]"], read["load[t-1d]"], read["load[t-7d+1]"]) == ("27 11:30", "26 12:00", "20 12:30")


def test_rolling_folds_train_on_nothing_that_their_origins_lack():
    past, _ = make_plans(INDEX, N_TRAIN, "2d", "5h")
    folds = rolling_folds(past, 3)
    assert [len(train.clock) for train, _ in folds] == [test.cutoff.min() for _, test in folds]
    assert {INDEX[origin].hour for _, test in folds for origin in test.origin} == {5}


@pytest.mark.parametrize("name", ["narx", "adaptive"])
def test_a_history_too_short_to_score_still_gets_a_model(name):
    plan, _ = make_plans(INDEX, N_TRAIN)
    load = np.where(np.arange(N_TRAIN) < 22 * 48, np.nan, LOAD[:N_TRAIN])
    fit = kind_class(name)().fit(load, plan, np.random.default_rng(0))
    assert "C" in fit.tuned and "step" not in fit.search


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "ar_narx"\nrho = [0.5, [0.7, 0.7]]', "die away"),
        ('kind = "ar"\nday_lags = [0]', "day_lags must"),
        ('kind = "svr"\nepsilon = -1', "epsilon must"),
        ('kind = "lssvr"\nkernel = { name = "Odd", kernel = "RBF" }', "wraps another kernel"),
        ('kind = "quantile"\nkernel = { name = "Matern", nu = "high" }', "must be numbers"),
        ('kind = "online_svr"\nkernel = { name = "Matern", nu = "high" }', "must be numbers"),
        ('kind = "periodic_arx"\npenalty = []', "penalty must be above 0"),
        ('kind = "adaptive"\nbase = "narx"', "base.kind must be one of"),
        ('kind = "adaptive"\nbase = { n_suport = 5 }', "Did you mean 'n_support'"),
        ('kind = "adaptive"\nbase = { C = "big" }', "C must be above 0"),
        ('kind = "adaptive"\nbase = { selection = "best" }', "selection must be one of"),
        ('kind = "adaptive"\nupdate = "nlms"\nstep = 3', "below 2"),
    ],
)
def test_a_bad_key_is_named_when_the_job_is_read(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        load_job(make_job(tmp_path, f"[model]\n{text}"))
