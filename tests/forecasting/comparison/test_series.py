import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel.forecasting.comparison import libraries
from dkernel.forecasting.comparison.dshw import smooth
from dkernel.forecasting.comparison.series import History
from dkernel.forecasting.comparison.statistical import SARIMAX, TBATS
from tests.forecasting.comparison.rivals import model, need, planted, run

STILL = {"alpha": 0, "beta": 0, "delta": 0, "omega": 0, "phi": 0}


@pytest.mark.parametrize("split_days", [False, True])
@pytest.mark.parametrize(
    ("end", "step", "horizon", "delay"),
    [
        ("2024-03-30", "30min", "3d", "0h"),
        ("2024-10-26", "1h", "9d", "5h"),
        ("2024-10-27", "15min", "1h", "0h"),
        ("2024-01-20", "24h", "3d", "24h"),
    ],
)
def test_the_seasons_follow_the_local_clock_through_gaps_and_clock_changes(end, step, horizon, delay, split_days):
    day = pd.Timestamp(end)
    index = pd.date_range(day - pd.Timedelta(days=35), day + pd.Timedelta(days=12), freq=step, tz="Europe/London")
    signal, start = planted(index)[0], index.searchsorted(day.tz_localize(index.tz))
    load, origins = signal.copy(), start + np.append(np.arange(14), 50)[: 3 if step == "24h" else None]
    load[start // 5 : start // 4] = load[start - 3] = np.nan
    load += np.random.default_rng(0).normal(0, 1e-3, len(load))  # Days on end of one value count as a stuck meter.
    kind = model("dshw", index, split_days=split_days, **STILL)
    forecast, plan = run(kind, load, index, start, origins, horizon=horizon, delay=delay)
    assert_allclose(forecast, signal[plan.target], atol=0.01)


@pytest.mark.parametrize("is_product", [True, False])
def test_holt_winters_is_taylors_recursion(is_product):
    rng, (alpha, beta, delta, omega, phi) = np.random.default_rng(0), (0.3, 0.1, 0.2, 0.4, 0.7)
    y, first_daily, first_weekly = rng.uniform(8, 12, 45), rng.uniform(0.9, 1.1, 3), rng.uniform(0.9, 1.1, 12)
    join, part = (np.multiply, np.divide) if is_product else (np.add, np.subtract)
    S, T, D, W, errors = [10.0], [0.0], list(first_daily), list(first_weekly), [0.0]
    for value in y:
        d, w = D[-3], W[-12]
        errors.append(value - join(S[-1] + T[-1], join(d, w)))
        S.append(alpha * part(value, join(d, w)) + (1 - alpha) * (S[-1] + T[-1]))
        T.append(beta * (S[-1] - S[-2]) + (1 - beta) * T[-1])
        D.append(delta * part(value, join(S[-1], w)) + (1 - delta) * d)
        W.append(omega * part(value, join(S[-1], d)) + (1 - omega) * w)
    k = np.arange(1, 16)
    expected = join(S[-1] + k * T[-1], join(np.resize(D[-3:], 15), np.resize(W[-12:], 15))) + phi**k * errors[-1]
    total, forecast = smooth(
        np.array([alpha, beta, delta, omega, phi]), y, 10.0, first_daily, first_weekly, is_product, 15
    )
    assert_allclose(forecast, expected)
    assert total == pytest.approx(np.sum((errors[1:] - phi * np.array(errors[:-1])) ** 2))


def test_holt_winters_beats_last_week_by_far_on_taylors_series(real_data):
    demand = pd.read_parquet(real_data / "taylor/taylor.parquet").set_index("time")["demand"].tz_localize("UTC")
    load, n_train = demand.to_numpy(float), 8 * 336
    forecast, plan = run(model("dshw", demand.index), load, demand.index, n_train, np.arange(n_train, len(load), 48))
    mape, naive = (abs(values / load[plan.target] - 1).mean() for values in (forecast, load[plan.target - 336]))
    assert mape < 0.6 * naive


def history(y, n_future, heat=None):
    cells, covariates = np.arange(len(y) + n_future), {} if heat is None else {"heat": heat[: len(y) + n_future]}
    return History(y, (8,), 8, cells, covariates, cells < 0, cells < 0)


@pytest.mark.slow
def test_stl_with_ets_is_statsforecasts_mstl():
    kind, index = model("stl_ets", window="21d"), pd.date_range("2024-01-01", periods=400, freq="3h", tz="UTC")
    from statsforecast.models import MSTL

    load = np.add(*planted(index))
    assert_allclose(run(kind, load, index, 336)[0], MSTL([8, 56]).forecast(load[168:336], 8)["mean"], rtol=1e-6)


@pytest.mark.slow
def test_sarimax_takes_in_new_readings_as_statsmodels_does():
    need(libraries.STATSFORECAST, libraries.STATSMODELS)
    from statsmodels.tsa.statespace.sarimax import SARIMAX as Twin

    rng = np.random.default_rng(0)
    heat, kind = rng.normal(size=408), SARIMAX(parameters={"order": (1, 0, 0)})
    y = np.sin(np.arange(408) * np.pi / 4) + 2 * heat + np.convolve(rng.normal(0, 0.3, 408), 0.7 ** np.arange(20))[:408]
    forecast = kind.extend(kind.estimate(history(y[:320], 0, heat)), history(y[:400], 8, heat))
    X = np.column_stack([heat, heat**2])
    twin = Twin(y[:320], X[:320], (1, 0, 0), (0, 1, 1, 8)).fit(disp=False).apply(y[:400], X[:400])
    assert_allclose(forecast, twin.forecast(8, exog=X[400:]), atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("use_boxcox", [False, True])
def test_tbats_takes_in_readings_as_its_own_fit_does(use_boxcox):
    need(libraries.STATSFORECAST)
    y = 10 + np.sin(np.arange(120) * np.pi / 4) + np.random.default_rng(0).normal(0, 0.2, 120).cumsum()
    kind = TBATS(parameters={"use_boxcox": use_boxcox, "use_arma_errors": False})
    fitted = kind.estimate(history(y, 0))
    expected = fitted.predict(8)["mean"]
    fitted.model_["x"] = fitted.model_["x"][:100]
    assert_allclose(kind.extend(fitted, history(y, 8)), expected, rtol=1e-6)


@pytest.mark.slow
def test_prophet_learns_the_square_of_a_covariate():
    index = pd.date_range("2024-01-01", periods=400, freq="3h", tz="UTC")
    (signal, noise), heat = planted(index), np.random.default_rng(1).normal(size=400)
    forecast, plan = run(model("prophet"), signal + noise + heat**2, index, 336, covariates={"heat": heat})
    assert_allclose(forecast, (signal + heat**2)[plan.target], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["stl_arima", "sarimax", "tbats", "prophet"])
def test_split_days_carry_a_forecast_from_the_week_into_the_weekend(name):
    index = pd.date_range("2024-01-01", periods=400, freq="3h", tz="UTC")
    signal, noise = planted(index)
    kind = model(name, window="8d", split_days=True)
    forecast, plan = run(kind, signal + noise, index, 39 * 8, horizon="4d")
    assert_allclose(forecast, signal[plan.target], atol=0.5)
