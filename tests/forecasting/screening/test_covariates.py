import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel.forecasting.screening.covariates import extreme_days, screen_covariate
from dkernel.forecasting.screening.imputation import imputed_paths
from dkernel.forecasting.synthetic import generate_fleet

WEATHER = generate_fleet(1, "2024-01-01", "2024-05-01", "UTC").weather
AIR, SUN = WEATHER["temperature"].to_numpy(), WEATHER["sunshine"].to_numpy()
TIMES = 3600.0 * np.arange(len(AIR))


def rejected(name, values, **options):
    found = screen_covariate(name, TIMES[: len(values)], values, **options)
    return [i for f in found for i in range(f.start // 3600, f.stop // 3600 + 1)]


def changed(values, start, stop, change):
    values = values.copy()
    values[start:stop] = change(values[start:stop])
    return values


@pytest.mark.parametrize("start", [50, 2000], ids=["opening", "later"])
@pytest.mark.parametrize("offset", [-22, 0, 18], ids=["frost", "mild", "hot"])
@pytest.mark.parametrize(
    ("steps", "change"),
    [
        (1, lambda t: -999),
        (1, lambda t: 99.9),
        (30, lambda t: 9999),
        (24, lambda t: t * 1.8 + 32),
        (24, lambda t: t + 273.15),
        (48, lambda t: t[0] + 0.01),
    ],
    ids=["code", "small code", "codes", "Fahrenheit", "kelvin", "stuck"],
)
def test_a_temperatures_fault_is_rejected_in_any_climate(steps, change, offset, start):
    assert rejected("temperature", AIR + offset) == []
    found = rejected("temperature", changed(AIR + offset, start, start + steps, change))
    assert found == list(range(start, start + steps))


@pytest.mark.parametrize("stop", [2024, len(AIR)])
def test_celsius_in_a_store_of_fahrenheit_is_never_believed(stop):
    values = changed(AIR * 1.8 + 32, 2000, stop, lambda t: (t - 32) / 1.8)
    assert rejected("dry_bulb", values) == list(range(2000, stop))


def test_a_heat_wave_that_ends_in_a_cool_change_is_real():
    values = AIR.copy()
    values[2000:2100] += np.minimum(np.arange(100) / 2, 16)
    assert rejected("temperature", values) == []
    assert extreme_days(TIMES, values) & {84, 85}


def test_other_covariates_lose_their_codes_and_wrong_units_and_keep_their_spikes():
    flag, price = np.zeros(len(AIR)), 40 + 20 * SUN
    flag[2000:2010], price[2000:2003] = 1, 9000
    assert rejected("event", flag) == rejected("price", price) == rejected("sunshine", SUN) == []
    assert rejected("price", changed(price, 900, 901, lambda x: -9999)) == [900]
    assert rejected("sunshine", changed(SUN, 2004, 2005, lambda x: -999)) == [2004]
    assert rejected("pressure", changed(1000 + AIR, 2016, 2040, lambda x: 100 * x)) == list(range(2016, 2040))


def test_a_sensor_that_sticks_or_drops_out_is_rejected_whatever_it_measures():
    noise = np.random.default_rng(0).uniform(-0.02, 0.02, 72)
    assert rejected("temperature", changed(AIR, 2000, 2072, lambda x: noise)) == list(range(2000, 2072))
    assert rejected("humidity", changed(60 + AIR, 2000, 2072, lambda x: 70)) == list(range(2000, 2072))
    assert rejected("irradiance", changed(900 * SUN, 2004, 2005, lambda x: -99)) == [2004]
    assert rejected("irradiance", changed(SUN, 2016, 2400, lambda x: 100 * x)) == list(range(2016, 2400))
    pressure = 1000 + 20 * np.sin(np.arange(len(AIR)) / 100)
    assert rejected("pressure", changed(pressure, 2004, 2005, lambda x: 0)) == [2004]


def test_imputed_paths_keep_what_is_known_and_start_from_it():
    values = np.tile(np.sin(np.arange(24) * np.pi / 12), 20) + 5 * (np.arange(480) >= 440) + 10 * (np.arange(480) == 0)
    given = changed(values, 460, 480, lambda x: np.nan)
    paths = imputed_paths(given, 456, 24)
    assert paths.shape == (7, 24) and (paths[:, :4] == values[456:460]).all()
    assert_allclose(paths[:, 4], values[460], atol=0.2)
    assert not len(imputed_paths(given[450:], 6, 24))


@pytest.mark.parametrize(
    "name", ["vic_elec/vic_elec", "isone_zones/dry_bulb", "isone_zones/dew_point", "london_lcl/weather"]
)
def test_little_real_weather_is_rejected(real_data, name):
    table = pd.read_parquet(real_data / f"{name}.parquet").groupby("time").first().select_dtypes("number")
    for column, values in table.drop(columns="Demand", errors="ignore").items():
        label, values = name if "isone" in name else column, values.dropna()
        times = values.index.to_numpy("datetime64[s]").astype(float)
        assert len(screen_covariate(label, times, values.to_numpy(float))) <= 2, column
