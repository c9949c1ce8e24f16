from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import SVR

from dkernel import InputError, backtest, forecast, load_job, nightly, train
from dkernel.engine.model_io import read_models
from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.evaluation.metrics import skill
from dkernel.forecasting.features.online import lag_vectors
from dkernel.forecasting.fit_series import meter_rng
from dkernel.forecasting.kinds.direct import Scaling
from dkernel.forecasting.kinds.online_svr.kind import Online
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.files.bundle import read_bundle, write_bundle
from dkernel.store.versions import Versions
from tests.helpers import make_job, make_plans, make_store

# Hourly readings of a business. The clocks go back on day 87.
FLEET = generate_fleet(4, "2024-08-01", "2024-11-04")
SERIES = FLEET.loads["0004"].resample("1h").sum()
INDEX, N_TRAIN = SERIES.index, 84 * 24
LOAD = np.where(np.random.default_rng(0).random(len(INDEX)) < 0.03, np.nan, SERIES)
WEATHER = {"temperature": FLEET.weather["temperature"][INDEX].to_numpy()}
FIXED = {"epsilon": 0.01, "C": 2.0, "lengthscale": 4.0, "max_samples": 40}

each_variant = pytest.mark.parametrize(
    ("kind", "horizon"),
    [
        (Online(strategy=strategy, inputs=inputs, **FIXED), horizon)
        for strategy, horizon in [("direct", "1d"), ("single", "1h")]
        for inputs in ("rich", "lags")
    ],
    ids=lambda value: getattr(value, "inputs", value),
)


def plans(n_train=N_TRAIN, start=0, covariates=WEATHER, **options):
    return make_plans(
        INDEX[start:], n_train - start, covariates={k: v[start:] for k, v in covariates.items()}, **options
    )


def fit(kind, load=LOAD, n_train=N_TRAIN, **options):
    return kind.fit(load[:n_train], plans(n_train, **options)[0], np.random.default_rng(0))


def test_the_single_model_equals_libsvm_refitted_at_every_step():
    load, origins = SERIES.to_numpy(), np.arange(N_TRAIN, N_TRAIN + 60, 7)
    kind = Online(strategy="single", inputs="lags", **FIXED)
    options = {"horizon": "1h", "covariates": {}}
    online = kind.predict(fit(kind, load, **options).state, load, plans(origins=origins, **options)[1])
    low, size = load[:N_TRAIN].min(), np.ptp(load[:N_TRAIN])
    scaled = (load - low) / size
    for origin, value in zip(origins, online, strict=True):
        X = np.array([scaled[t - 24 : t] for t in range(origin - 40, origin + 1)])
        batch = SVR(C=2.0, epsilon=0.01, gamma=1 / 32, tol=1e-9).fit(X[:-1], scaled[origin - 40 : origin])
        assert_allclose(value, low + size * batch.predict(X[-1:])[0], atol=1e-4)


@each_variant
def test_nightly_refits_through_storage_equal_an_unbroken_stream(kind, horizon, tmp_path):
    first = moved = fit(kind, horizon=horizon)
    for stop in (N_TRAIN + 24, N_TRAIN + 24, N_TRAIN + 61, N_TRAIN + 6 * 24 + 1):
        start = stop - 80 * 24  # The training window moves on.
        write_bundle(tmp_path / "state", moved.state)
        moved = replace(moved, state=read_bundle(tmp_path / "state"))
        moved = kind.refit(moved, LOAD[start:stop], plans(stop, start, horizon=horizon)[0], None)
        (tmp_path / "state").rename(tmp_path / f"old-{len(list(tmp_path.iterdir()))}")
    assert max(model["ticks"][-1] for model in moved.state["models"]) == INDEX[stop - 1].timestamp() / 3600
    future = plans(horizon=horizon, origins=[stop])[1]
    assert_allclose(kind.predict(moved.state, LOAD, future), kind.predict(first.state, LOAD, future), atol=1e-5)


@each_variant
def test_many_origins_at_once_equal_live_forecasts_that_lack_the_later_readings(kind, horizon):
    options = {"horizon": horizon, "delay": "2h"}
    state = fit(kind, **options).state
    origins = N_TRAIN + np.array([-30, 0, 24, 72, 110])  # The first is before the end of the fit.
    together = plans(origins=origins, **options)[1]
    values = kind.predict(state, LOAD, together)
    for origin in origins[[0, 3, 4]]:
        arrived = np.where(np.arange(len(LOAD)) < origin - 2, LOAD, np.nan)
        live = kind.predict(state, arrived, plans(origins=[origin], **options)[1])
        assert_allclose(values[together.origin == origin], live, atol=1e-5, equal_nan=False)


@each_variant
def test_a_past_origin_is_forecast_without_what_the_model_has_learnt_since(kind, horizon):
    origin, future = N_TRAIN - 24, plans(horizon=horizon, origins=[N_TRAIN - 24])[1]
    other = LOAD.copy()
    other[origin:N_TRAIN] = LOAD[origin:N_TRAIN][::-1]  # The scaling stays as it is.
    a, b = (kind.predict(fit(kind, load, horizon=horizon).state, LOAD, future) for load in (LOAD, other))
    assert_allclose(a, b, atol=1e-5, equal_nan=False)


@pytest.mark.parametrize("inputs", ["rich", "lags"])
def test_a_covariate_changed_at_one_slot_moves_that_slots_forecast(inputs):
    price = {"price": np.random.default_rng(1).normal(size=len(LOAD))}
    load, kind = LOAD + 5 - price["price"], Online(inputs=inputs, epsilon=0.01, C=10.0, lengthscale=6.0)
    state, dearer = fit(kind, load, covariates=price).state, price["price"].copy()
    dearer[N_TRAIN + 14] += 1
    before, after = (kind.predict(state, load, plans(covariates=c)[1]) for c in (price, {"price": dearer}))
    assert -1.3 < (after - before)[14] < -0.4
    assert_allclose(after[:14], before[:14])
    # The rich inputs include the covariate's recent averages.
    assert abs(after - before)[15:].max() <= (0.2 if inputs == "rich" else 0)


@pytest.mark.parametrize(("start", "n_rows"), [("2024-09-01", 25), ("2024-02-04", 23)])
def test_lags_follow_the_local_clock_and_fill_gaps_from_earlier_days(start, n_rows):
    index = pd.date_range(start, periods=60 * 24, freq="1h", tz="Europe/London")
    load = (index.day_of_year * 100 + index.hour).to_numpy(float)
    load[54 * 24 + 9] = np.nan
    plan = make_plans(index, 56 * 24)[1]
    X = lag_vectors(load, plan, np.arange(len(plan)), Scaling(0, 1, {}), 3, daily=True).X
    expected = load[plan.target, None] - [100, 200, 300]
    expected[index[plan.target].hour == 9, 1] -= 700
    assert len(plan) == n_rows
    assert_array_equal(X, expected)


@pytest.mark.parametrize("inputs", ["rich", "lags"])
@pytest.mark.parametrize("strategy", ["direct", "single"])
@pytest.mark.parametrize(("horizon", "delay", "offset"), [("3h", "0h", 5), ("7d", "1d", 13)])
def test_any_horizon_origin_and_delay_gets_a_useful_forecast(inputs, strategy, horizon, delay, offset):
    kind, options = Online(inputs=inputs, strategy=strategy, **FIXED | {"max_samples": 200}), {"delay": delay}
    future = plans(horizon=horizon, origins=N_TRAIN + offset + np.arange(0, 96, 6), **options)[1]
    values, actual = kind.predict(fit(kind, horizon=horizon, **options).state, LOAD, future), LOAD[future.target]
    assert np.isfinite(values).all()
    assert np.nanmean((values - actual) ** 2) < 0.3 * np.nanvar(actual)


@pytest.mark.parametrize("search", ["pso", "cuckoo"])
def test_each_slot_is_tuned_on_its_own_and_the_parts_join_to_the_whole(search):
    kind = Online(search=search, epsilon=0.02, C=(0.5, 4.0), population=2, generations=2, max_samples=40, validation=10)
    (past, future), load = plans(origins=np.arange(N_TRAIN, len(LOAD), 24)), LOAD[:N_TRAIN]
    whole = kind.fit(load, past, meter_rng(0, "a"))
    parts = list(map(kind.fit_part, kind.split(load, past), meter_rng(0, "a").spawn(24)))
    joined = kind.join(parts, load, past)
    assert (joined.tuned, joined.search) == (whole.tuned, whole.search)
    assert set(whole.tuned["epsilon"]) == {0.02} and len(set(whole.tuned["lengthscale"])) > 12
    table = pd.DataFrame(whole.search)
    assert table["C"].between(0.5, 4).all()
    assert table.loc[table.groupby("slot")["rmse"].idxmin(), "C"].tolist() == whole.tuned["C"]

    again, values = kind.fit(load, past, meter_rng(1, "b"), tuned=whole.tuned), kind.predict(whole.state, LOAD, future)
    assert not again.search
    assert_array_equal(kind.predict(again.state, LOAD, future), values)
    assert_array_equal(kind.predict(joined.state, LOAD, future), values)
    assert min(skill(LOAD[future.target], values, other) for other in baseline_forecasts(LOAD, future).values()) > 0


def test_a_slot_that_never_has_a_reading_is_left_to_the_fallback():
    load, kind = np.where(INDEX.hour == 3, np.nan, LOAD), Online(**FIXED)
    values = kind.predict(fit(kind, load).state, load, plans(origins=[N_TRAIN + 24])[1])
    assert np.flatnonzero(np.isnan(values)).tolist() == [3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("C = [1, 10, 100]", "range"),
        ("lengthscale = [5, 1]", "range"),
        ("epsilon = [0, 1]", "above 0"),
        ("lags = 24", "inputs"),
        ("population = 1", "must be above 1"),
        ("strategy = 'recursive'", "direct"),
    ],
)
def test_bad_keys_are_named(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        load_job(make_job(tmp_path, f"[model]\nkind = 'online_svr'\n{line}"))


@pytest.mark.slow
def test_one_series_is_a_task_a_slot_and_its_backtest_equals_its_live_forecast(client, tmp_path):
    make_store(tmp_path, SERIES.to_frame())
    model = "[model]\nkind = 'online_svr'\nmax_samples = 40\npopulation = 2\ngenerations = 1"
    job, tasks = make_job(tmp_path, f"{model}\n[backtest]\nstart = 2024-10-24"), {}
    train(job, origin="2024-10-24", client=client, progress=lambda stage, done, total: tasks.update({stage: total}))
    assert tasks["fit parts"] == 24
    models, _ = read_models(Versions(load_job(job).output).current().path / "meters-0")
    assert len(models["0004"].tuned["C"]) == 24
    live, past = forecast(job, origin="2024-11-01", client=client).read(), backtest(job, client=client).read()
    assert set(past["source"]) == {"online_svr"}
    columns = [name for name in live if name == "forecast" or name.startswith("q")]
    assert_allclose(past.loc[past["origin"] == live["origin"][0], columns], live[columns], atol=1e-4)


@pytest.mark.slow
def test_nights_of_updates_equal_one_unbroken_stream(client, tmp_path):
    loads = pd.DataFrame({"0004": LOAD}, INDEX)
    make_store(tmp_path, loads[:"2024-10-25"])
    text = "[model]\nkind = 'online_svr'\nmax_samples = 40\npopulation = 2\ngenerations = 1\n"
    text += "[nightly]\nretune_every = 'never'\nreport = false"
    updated, untouched = (make_job(tmp_path, text, name=name) for name in ("updated", "untouched"))
    (tmp_path / "inbox").mkdir()
    for job in (updated, untouched):
        train(job, client=client)
    for day in ("2024-10-26", "2024-10-27", "2024-10-28"):
        loads.loc[day].to_parquet(tmp_path / "inbox" / f"{day}.parquet")
        assert nightly(updated, client=client).summary["training"]["outcomes"] == {"refitted": 1}
    a, b = (forecast(job, client=client) for job in (updated, untouched))
    assert (a.version, b.version) == ("v0004", "v0001")
    assert_allclose(a.read()["forecast"], b.read()["forecast"], atol=1e-5)
