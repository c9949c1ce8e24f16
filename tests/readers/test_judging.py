"""Columns are judged by their values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, ingest, inspect
from tests.readers.reading import covariate, put, said, stored, table_text, warned

A, B, C = np.random.default_rng(0).uniform(0.1, 2, (3, 72)).round(3)
HOURS = np.arange(72) % 24
IS_DAY = (HOURS >= 7) & (HOURS < 23)


def totals(loads, start=5000):
    return (start + np.append(0, np.cumsum(loads))).round(3)


def spoilt(values, position, value):
    return np.where(np.arange(len(values)) == position, value, values)


def without(values, *positions):
    return np.where(np.isin(np.arange(len(values)), positions), np.nan, values)


TABLES = {
    "a register": ({"a": totals(A)}, {"a": A}),
    "a register from zero": ({"a": totals(A, 0)}, {"a": A}),
    "a register that rolls over": ({"a": (totals(A, 9970) % 10_000).round(3)}, {"a": A}),
    "an exchanged meter": ({"a": np.append(totals(A)[:30], totals(A[30:], 0.4))}, {"a": without(A, 29)}),
    "a reading that drops out": ({"a": spoilt(totals(A), 30, 0)}, {"a": without(A, 29, 30)}),
    "a missed reading": ({"a": spoilt(totals(A), 30, np.nan)}, {"a": without(A, 29, 30)}),
    "a daily counter": ({"a": np.append(0, A.reshape(3, 24).cumsum(axis=1)).round(3)}, {"a": A}),
    "a register beside a load": ({"a": totals(A)[:-1], "b": B}, {"a": without(A, 71), "b": B}),
    "a register that stands still": ({"a": totals(A), "b": 77}, {"a": A, "b": 0 * A}),
    "a register beside its own load": ({"Stand": totals(A)[1:], "a": A}, {"a": A}),
    "a steady ramp": ({"a": np.arange(72)}, {"a": np.arange(72)}),
    "tariff registers": ({"T1": totals(A * IS_DAY), "T2": totals(A * ~IS_DAY, 80)}, {"in": A}),
    "tariffs with zeros": ({"zuzycie szczyt": A * IS_DAY, "zuzycie poza": A * ~IS_DAY}, {"in": A}),
    "tariffs with gaps": ({"HP": np.where(IS_DAY, A, np.nan), "HC": np.where(IS_DAY, np.nan, A)}, {"in": A}),
    "phases": ({"Power L1": A, "Power L2": B, "Power L3": C}, {"in": A + B + C}),
    "a meter and its successor": (
        {"m1": without(A, *range(30, 72)), "m2": without(A, *range(30))},
        {"m1": without(A, *range(30, 72)), "m2": without(A, *range(30))},
    ),
    "sites that are open at different hours": (
        {"Library": A * IS_DAY, "Street lights": B * ~IS_DAY},
        {"Library": A * IS_DAY, "Street lights": B * ~IS_DAY},
    ),
    "a sum": ({"a": A, "all": (A + B).round(3), "b": B}, {"a": A, "b": B}),
    "multiples that add up by chance": ({"a": A, "b": 2 * A, "c": 3 * A}, {"a": A, "b": 2 * A, "c": 3 * A}),
    "an empty column": ({"a": A, "b": np.nan}, {"a": A}),
    "a temperature and gas": ({"a": A, "Aussentemperatur": B, "Gas": C, "x (m³)": C}, {"a": A}),
    "energy and the same as power": ({"Energy (kWh)": A, "Demand (kW)": A, "Block": HOURS // 8}, {"in": A}),
    "meters called x, y and z": ({"x": A, "y": B, "z": C}, {"x": A, "y": B, "z": C}),
    "long numbers that never change": (
        {"tunnus": 643000000000000001, "tuote": 8716000000030, "x": A},
        {"643000000000000001": A},
    ),
    "a code": ({"a": spoilt(A, 5, -999)}, {"a": without(A, 5)}),
    "a net load near a code": ({"a": spoilt(A * 900 - 1200, 5, -999)}, {"a": spoilt(A * 900 - 1200, 5, -999)}),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_gives_its_loads(tmp_path, name):
    columns, expected = TABLES[name]
    result = put(tmp_path, table_text(columns))
    found = stored(tmp_path).reindex(pd.date_range("2024-01-15", periods=72, freq="1h"))
    assert list(found) == list(expected), said(result)
    assert_allclose(found.T, list(expected.values()), atol=1e-9)


def test_each_meter_of_a_long_table_is_judged_by_itself(tmp_path):
    wide = pd.DataFrame({"a": totals(A), "b": totals(B), "c": [*C, 1]}, pd.date_range("2024", periods=73, freq="1h"))
    ingest(wide.rename_axis("time").reset_index().melt("time", var_name="meter")[::-1], tmp_path / "s.zarr")
    assert_allclose(stored(tmp_path)[["a", "b", "c"]][:72].T, [A, B, C])


def test_the_next_file_of_a_register_carries_on_even_if_it_is_too_short_to_tell(tmp_path):
    put(tmp_path, table_text({"a": totals(A)[:70]}))
    for _ in range(2):
        put(tmp_path, table_text({"a": totals(A)[70:]}, "2024-01-17 22:00"))
        assert_allclose(stored(tmp_path)["a"], A)


def test_a_register_may_come_one_reading_at_a_time_and_miss_one(tmp_path):
    put(tmp_path, table_text({"a": totals(A)[:69]}))
    for hour in (69, 71, 72):
        put(tmp_path, table_text({"a": [totals(A)[hour]]}, pd.Timestamp("2024-01-15") + pd.Timedelta(hours=hour)))
    assert_allclose(stored(tmp_path)["a"], without(A, 69, 70))


def test_loads_after_a_file_of_running_totals_are_loads_again(tmp_path):
    put(tmp_path, table_text({"a": totals(A)}))
    put(tmp_path, table_text({"a": B}, "2024-01-18"))
    put(tmp_path, table_text({"a": [1, 2, 3]}, "2024-01-21"))
    assert_allclose(stored(tmp_path)["a"], [*A, *B, 1, 2, 3])


@pytest.mark.parametrize("resting", [0, np.nan])
def test_tariffs_stay_one_meter_on_a_day_with_one_of_them(tmp_path, resting):
    put(tmp_path, table_text({"HT": A * IS_DAY, "NT": A * ~IS_DAY}))
    put(tmp_path, table_text({"HT": resting, "NT": B[:24]}, "2024-01-18"))
    assert_allclose(stored(tmp_path).T, [[*A, *B[:24]]])


def test_day_and_night_rows_that_are_filled_with_zeros_are_added_up(tmp_path):
    times = pd.date_range("2024", periods=72, freq="1h")
    parts = (("Import Day", A * IS_DAY), ("Import Night", A * ~IS_DAY))
    ingest(
        pd.concat(pd.DataFrame({"time": times, "meter": "a", "register": k, "kWh": v}) for k, v in parts),
        tmp_path / "s.zarr",
    )
    assert_allclose(stored(tmp_path).T, [A])


def test_a_total_is_left_out_with_one_warning_unless_it_is_a_meter_already(tmp_path):
    text = table_text({"a": A, "b": B, "all": A + B})
    assert "--value-column '*'" in warned(put(tmp_path, text))
    assert not put(tmp_path, text).warnings
    put(tmp_path, text, value_column="*")
    assert put(tmp_path, text, forget=True).unchanged == 3 * 72


def test_a_large_code_is_kept_among_loads_with_a_warning_and_is_a_gap_in_weather(tmp_path):
    assert "--missing 9999" in warned(put(tmp_path, table_text({"a": spoilt(A, 5, 9999)})))
    assert stored(tmp_path)["a"].max() == 9999
    weather = {"wind": spoilt(A, 5, 9999), "pressure": spoilt(1000 + A, 5, 999), "sun": -999}
    result = put(tmp_path, table_text(weather), role="covariates")
    assert [len(covariate(tmp_path, name)) for name in ("wind", "pressure")] == [71, 72]
    assert (result.added, result.skipped) == (143, 73)


def test_words_among_weather_are_gaps_with_a_warning(tmp_path):
    result = put(tmp_path, table_text({"t": A, "wind": ["Calm", *B[1:]]}), role="covariates")
    assert (result.added, "'Calm' in 'wind'" in warned(result)) == (143, True)


def test_weather_is_refused_as_a_load(tmp_path):
    with pytest.raises(InputError, match="--as covariates"):
        put(tmp_path, table_text({"temperature": A}))


@pytest.mark.parametrize(("heading", "unit"), [("Usage (K Wh)", "kWh"), ("kW h", "kWh"), ("M W", "MW"), ("Wh", "Wh")])
def test_a_unit_may_have_a_space_in_it(tmp_path, heading, unit):
    put(tmp_path, table_text({heading: A}))
    assert inspect(tmp_path / "s.zarr").unit == unit
