from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.neighbors import KNeighborsRegressor

from dkernel import InputError
from dkernel.forecasting.comparison import METHODS, libraries
from dkernel.forecasting.comparison.inputs import GROUPS
from dkernel.forecasting.comparison.selection import filled
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds
from tests.forecasting.comparison.rivals import INDEX, N_TRAIN, model, need, planted, run
from tests.helpers import make_plans

LIGHT = ("dshw", "linear", "knn", "linear_svr")
EVERY_METHOD = [name if name in LIGHT else pytest.param(name, marks=pytest.mark.slow) for name in METHODS]
SMALL = dict.fromkeys(("bagging", "random_forest", "extra_trees", "forest_quantile"), (("n_estimators", 10),))
ORIGINS = N_TRAIN + 8 * np.arange(3)


@pytest.mark.parametrize("name", EVERY_METHOD)
def test_a_method_finds_a_planted_shape_in_silence_and_never_sees_the_future(name, capfd, recwarn):
    index = INDEX.tz_convert("UTC")
    (signal, noise), heat = planted(index), np.random.default_rng(1).normal(size=len(index))
    load = signal + noise
    load[100:130] = load[N_TRAIN - 5 : N_TRAIN - 3] = np.nan
    kind, settings = model(name, **dict(SMALL.get(name, ()))), {"delay": "6h", "covariates": {"heat": heat}}
    forecast, plan = run(kind, load, index, origins=ORIGINS, **settings)
    # A constant is off by 2.2, and a daily shape that ignores the weekend by 0.9.
    assert np.sqrt(np.mean((forecast - signal[plan.target]) ** 2)) < 0.65

    load[ORIGINS[1] - 2 :], heat[ORIGINS[2] :] = 50, 9
    changed, _ = run(model(name, **dict(SMALL.get(name, ()))), load, index, origins=ORIGINS, **settings)
    assert_array_equal(changed[:16], forecast[:16])
    assert not np.allclose(changed[16:], forecast[16:])
    assert capfd.readouterr() == ("", "") and not recwarn.list


@pytest.mark.parametrize("name", EVERY_METHOD)
def test_a_wrong_key_is_named_before_any_work(name):
    with pytest.raises(InputError, match=r"^compare: rival: Unknown key 'windw'\. Did you mean 'window'\?$"):
        model(name, windw=3)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("knn", {"n_neighbors": 0}, "'n_neighbors' parameter"),
        ("bagging", {"estimator__max_depth": "deep"}, "'max_depth' parameter"),
        ("lightgbm", {"num_leaves": 1}, "num_leaves"),
        ("xgboost", {"max_depth": -3}, "max_depth"),
        ("prophet", {"seasonality_mode": "both"}, "seasonality_mode"),
        ("dshw", {"phi": 2}, "phi must be from 0 to 1"),
        ("linear", {"inputs": ["calender"]}, "Did you mean 'calendar'"),
        ("linear", {"window": 3}, "not a length of time"),
        ("pl_narx", {"split_days": True}, "neither window nor split_days"),
    ],
)
def test_a_wrong_value_is_one_line_and_no_more(name, keys, message, capfd):
    with pytest.raises(InputError, match=message) as caught:
        model(name, **keys)
    assert "\n" not in str(caught.value) and capfd.readouterr() == ("", "")


def test_a_missing_library_gives_the_command_that_installs_it():
    with pytest.raises(InputError, match=r"`pip install prophet`.*`pip install '\.\[series\]'`"):
        libraries.PROPHET._replace(module="no_such_module").load("prophet")


@pytest.mark.parametrize("name", ["knn", "lightgbm", "xgboost"])
def test_a_tabular_method_is_its_library_on_the_rows_of_the_default_kind(name):
    load, settings = np.add(*planted()), {} if name == "knn" else {"n_estimators": 20, "max_depth": 3}
    forecast, future = run(model(name, **settings), load)
    past = make_plans(INDEX, N_TRAIN)[0]
    scaling = Scaling.of(load[:N_TRAIN], past)
    rows, features = Rows.of(load[:N_TRAIN], past, scaling), scaling.features(load, future)
    X = features.X.clip(*input_bounds(rows.X))
    if name == "knn":
        spread = np.where(rows.X.std(axis=0) > 1e-4, rows.X.std(axis=0), 1)
        expected = KNeighborsRegressor(12).fit(rows.X / spread, rows.y).predict(X / spread)
    else:
        library = __import__(name)
        direct = library.LGBMRegressor(verbose=-1) if name == "lightgbm" else library.XGBRegressor()
        direct.set_params(learning_rate=0.05, n_jobs=1, **settings).fit(rows.X, rows.y, sample_weight=rows.weights)
        expected = direct.predict(X) if name == "xgboost" else direct.booster_.predict(X)
    assert_allclose(forecast, scaling.restore(expected, features), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear_quantile", "boosted_quantile", "forest_quantile"])
def test_a_quantile_method_finds_a_spread_that_follows_the_hour(name):
    index = pd.date_range("2024-01-01", periods=201 * 8, freq="3h", tz="UTC")
    width = 0.5 + index.hour.to_numpy() / 7
    load, levels = 20 + width * np.random.default_rng(0).normal(size=len(index)), np.array([0.5, 0.1, 0.9])
    leaves = {} if name == "linear_quantile" else {"min_samples_leaf": 60}
    kind, (past, future) = model(name, index, inputs="calendar", **leaves), make_plans(index, 1600)
    state = kind.fit(load[:1600], past, np.random.default_rng(0)).state
    quantiles = kind.predict_quantiles(state, load, replace(future, quantiles=(0.1, 0.9)), levels)
    assert abs((quantiles - 20) / width[-8:] - [[0], [-1.28], [1.28]]).mean() < 0.25


@pytest.mark.parametrize(("refit", "days"), [("never", [0, 0, 0]), ("1d", [0, 1, 2]), ("2d", [0, 0, 2])])
def test_a_window_slides_at_each_refit(refit, days):
    index, load = INDEX.tz_convert("UTC"), np.add(*planted())
    kind = model(DummyRegressor(), inputs="calendar", window="3d", refit=refit)
    forecast, _ = run(kind, load, index, origins=ORIGINS)
    assert_allclose(forecast[::8], [load[stop - 24 : stop].mean() for stop in ORIGINS[days]])


def test_split_days_learn_from_the_latest_days_of_their_own_type():
    index = pd.date_range("2024-03-25", "2024-05-08", freq="3h", tz="UTC", inclusive="left")
    load = pd.Series(np.add(*planted(index)), index)
    kind = model(DummyRegressor(), index, inputs="calendar", window="3d", refit="1d", split_days=True)
    # Monday 6 May is a public holiday.
    forecast, _ = run(kind, load.to_numpy(), index, origins=ORIGINS[:2], region="GB-ENG")
    days = [["04-28", "05-04", "05-05"], ["05-01", "05-02", "05-03"]]
    assert_allclose(forecast[::8], [np.mean([load[f"2024-{day}"] for day in some]) for some in days])


def test_a_direct_kind_of_ours_takes_a_window_and_split_days():
    index = INDEX.tz_convert("UTC")
    load, lower = np.add(*planted(index)), {"window": "4d", "split_days": True}
    forecast, plan = run(model("auto", **lower), load, index, origins=ORIGINS)
    assert_allclose(forecast, planted(index)[0][plan.target], atol=0.6)
    assert not np.allclose(forecast, run(model("auto"), load, index, origins=ORIGINS)[0])


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("horizon", ["3h", "9d"])
def test_a_plain_input_knows_nothing_after_its_cutoff(group, horizon):
    need(*[libraries.STATSMODELS] * (group == "smooth_week"))
    load = np.add(*planted())
    plan = make_plans(INDEX, 203, horizon, "6h", {"heat": load**2})[1]
    columns = np.array(GROUPS[group](load, plan), float)
    assert np.isfinite(columns).all()
    assert_array_equal(GROUPS[group](np.where(np.arange(len(load)) < 201, load, 99), plan), columns)


def test_the_smoothed_week_is_last_weeks_load_without_its_noise():
    need(libraries.STATSMODELS)
    index = pd.date_range("2024-01-01", periods=24 * 28, freq="h", tz="UTC")
    signal, plan = np.sin(np.arange(len(index)) * np.pi / 12) + np.arange(len(index)) / 200, make_plans(index, 500)[1]
    load = signal + np.random.default_rng(0).normal(0, 0.3, len(index))
    assert np.std(GROUPS["smooth_week"](load, plan)[0] - signal[plan.target - 168]) < 0.15


class Moody(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        if len(y) % 16:
            raise RuntimeError("an odd count of days")
        return self

    def predict(self, X):
        return np.zeros(len(X))


def test_a_refit_that_fails_costs_only_its_own_origins():
    index = pd.date_range("2024-01-01", periods=len(INDEX), freq="3h", tz="UTC")
    forecast, _ = run(model(Moody(), inputs="calendar", refit="1d"), np.add(*planted()), index, origins=ORIGINS)
    assert np.isnan(forecast[::8]).tolist() in ([True, False, True], [False, True, False])


def test_a_gap_is_filled_with_the_shape_of_its_phase():
    values = np.tile([1.0, 5.0, 2.0, 0.0], 6)
    assert_allclose(filled(np.where(np.isin(np.arange(24), [0, 9, 10, 11, 12, 23]), np.nan, values), (4,)), values)
