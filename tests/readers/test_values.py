"""Repeats, stray stamps, steps, units and the spelling of numbers and times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, open_store
from dkernel.readers.time import stamps
from tests.readers.reading import put, said, series_text, stored

DAY = series_text("2024-01-15", "30min", range(48))


def test_repeats_and_strays_are_counted_and_never_averaged(tmp_path):
    extra = "2024-01-15 00:30:00,1\n2024-01-15 01:00:00,99\n2024-01-15 01:07:13,5\n"
    result = put(tmp_path, DAY + extra)
    assert stored(tmp_path)["a"].tolist() == [0, 1, 99, *range(3, 48)]
    assert (result.added, result.conflicts, result.skipped) == (48, 1, 1)
    assert all(
        words in said(result) for words in ("1 identical repeat", "1 conflicting repeat", "1 value off the 30min")
    )


def test_a_few_scattered_corrections_take_the_stores_step(tmp_path):
    put(tmp_path, DAY)
    result = put(tmp_path, "meter,time,load\na,2024-01-15 03:00,50\na,2024-01-15 04:00,51\na,2024-01-15 09:30,52\n")
    assert result.corrected == 3
    assert stored(tmp_path)["a"].iloc[[6, 7, 8, 19]].tolist() == [50, 7, 51, 52]


def test_corrections_without_an_id_go_to_the_stores_only_meter(tmp_path):
    put(tmp_path, DAY)
    assert put(tmp_path, "time,kWh\n2024-01-15 03:00,50\n2024-01-15 09:30,52\n", "fix.csv").corrected == 2


def test_offsets_that_slip_for_an_hour_are_mended_and_reported(tmp_path):
    lines = [
        f"{t.isoformat()},{i}\n"
        for i, t in enumerate(pd.date_range("2024-01-15T00:00+01:00", periods=300, freq="30min"))
    ]
    lines[6:8] = [line.replace("+01:00", "+00:00") for line in lines[6:8]]
    assert "replaced the offset of 2 times" in said(put(tmp_path, "time,a\n" + "".join(lines)))
    assert stored(tmp_path)["a"].tolist() == list(range(300))


@pytest.mark.parametrize(
    ("store_unit", "file_unit", "step", "expected"),
    [
        ("kWh", "Wh", "30min", [0.001, 0.003]),
        ("kWh", "kWh", "15min", [4, 12]),
        ("kW", "kW", "15min", [2, 6]),
        ("kWh", "kW", "15min", [1, 3]),
        ("MW", "kWh", "15min", [0.008, 0.024]),
    ],
)
def test_other_steps_and_units_are_converted(tmp_path, store_unit, file_unit, step, expected):
    put(tmp_path, DAY, unit=store_unit)
    result = put(tmp_path, series_text("2024-01-16", step, [1, 3, 5, 7, 9], "time,a"), unit=file_unit)
    assert_allclose(stored(tmp_path)["a"].iloc[48:50], expected)
    assert result.skipped == (step == "15min")  # The fifth quarter fills no half-hour.


@pytest.mark.parametrize("ends", [False, True])
def test_a_step_that_changes_within_a_file_is_refused_until_it_is_converted(tmp_path, ends):
    hours = series_text("2024-01-15 01:00" if ends else "2024-01-15", "1h", [4] * 24)
    quarters = series_text("2024-01-16 00:15" if ends else "2024-01-16", "15min", [1] * 96, head="")
    options = {"unit": "kWh", "stamps": "end" if ends else "start"}
    with pytest.raises(InputError, match=r"step changes: 'a' has a reading every 1h.*--step 1h"):
        put(tmp_path, hours + quarters, **options)
    put(tmp_path, hours + quarters, step="1h", **options)
    assert stored(tmp_path)["a"].tolist() == [4] * 48


def test_a_unit_that_changes_from_row_to_row_is_converted(tmp_path):
    put(tmp_path, "meter,time,value,unit\na,2024-01-15 00:00,2,kWh\na,2024-01-15 01:00,500,Wh\n")
    assert stored(tmp_path)["a"].tolist() == [2, 0.5]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (series_text("2024-01-16", "1h", range(24)), {}, "step is 1h but the store's is 30min"),
        (series_text("2024-01-16", "1D", range(24)), {}, "step is 24h but the store's is 30min"),
        (series_text("2024-01-16", "15min", range(24)), {}, "--unit"),
        (series_text("2024-01-16 00:10", "30min", range(24)), {}, "off the 30min grid"),
        (DAY + series_text("2024-01-15", "30min", range(1, 49), head=""), {}, "--meter-column"),
        (DAY + "2024-01-16 00:00,approx 3\n", {}, "'approx 3' in data row 49"),
        (DAY + "2024-01-16 00:00,3,5\n", {}, "3 cells where 2"),
        (DAY + "2024-02-30 00:00,3\n", {}, "'2024-02-30 00:00' in 'time' is not a time"),
        (DAY + "2024-01-16 00:00Z,3\n", {}, "Some times have a UTC offset"),
        ("time,a\n13/01/2024 00:00,1\n01/14/2024 00:00,1\n14/01/2024 00:00,1\n", {}, "one order of day and month"),
        ("time;a\n2024-01-16 00:00;1.234\n2024-01-16 00:30;987\n", {}, "--decimal"),
        ('time,a,note\n2024-01-16 00:00,1,"open\n2024-01-16 00:30,2,x\n2024-01-16 01:00,2,x\n', {}, "not closed"),
        ("meter,time,a,b\nx,2024-01-16 00:00,1,2\n", {}, "--value-column"),
        ("meter,time,load\n5.41449E+17,2024-01-16 00:00,1\n", {}, "rounded the ids"),
        ("meter,time,load\na,2024-01-16 00:00,1\n,2024-01-16 00:30,1\n", {}, "no id in 'meter'"),
        ("Zeit;Zählerstand\n2024-01-16 00:00;100\n", {}, "running total"),
        ("time,Счётчик\n2024-01-16 00:00,1\n".encode("cp1251"), {}, "--encoding"),
        (series_text("2024-03-31", "30min", range(1, 9)), {"timezone": "Europe/Berlin"}, "--clock"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(tmp_path, text, options, message):
    put(tmp_path, DAY)
    with pytest.raises(InputError, match=message):
        put(tmp_path, text, **options)


def test_the_flags_settle_what_was_ambiguous(tmp_path):
    text = "time;Счётчик\n01/02/2024 00:00;1.234\n01/02/2024 00:30;987\n".encode("cp1251")
    put(tmp_path, text, decimal=",", encoding="cp1251", dayfirst=False)
    assert stored(tmp_path).loc["2024-01-02", "Счётчик"].tolist() == [1234, 987]


def test_the_decimal_mark_and_the_order_of_dates_may_show_only_in_the_last_row(tmp_path):
    times = [*pd.date_range("2024-01-01", periods=3000, freq="5min"), pd.Timestamp("2024-01-13")]
    rows = [f"{time:%m/%d/%Y %H:%M};{'1.234' if time.day < 13 else '0,5'}\n" for time in times]
    put(tmp_path, "time;a\n" + "".join(rows))
    assert stored(tmp_path)["a"].dropna().to_dict() == dict(zip(times, [1234] * 3000 + [0.5], strict=True))


def test_local_times_without_a_zone_are_noticed_at_the_autumn_change(tmp_path):
    with pytest.raises(InputError, match="--timezone"):
        put(
            tmp_path, series_text("2024-10-27", "1h", range(3)) + series_text("2024-10-27 02:00", "1h", range(3, 9), "")
        )


def test_covariates_keep_irregular_times_and_ignore_text(tmp_path):
    put(tmp_path, series_text("2024-01-15", "1h", range(3)))
    weather = "time,summary,temperature\n2024-01-14 23:50,Fog,0\n2024-01-15 01:30,Rain,10\n2024-01-15 02:20,Fog,0\n"
    put(tmp_path, weather, role="covariates", step="1h")
    assert_allclose(open_store(tmp_path / "s.zarr").temperature, [1, 7, 4])


@pytest.mark.parametrize(
    "text",
    [
        *("2024-03-21T18:30:00.000", "21/03/2024 18:30", "3/21/24 6:30 pm", "21.3.2024 18.30", "21-Mar-24 18:30"),
        *("March 21, 2024 6:30 PM", "Thu, 21 Mar 2024 18:30:00 GMT", "21. März 2024, 18:30 Uhr", "21 mars 2024 18h30"),
        *("20240321T183000Z", "202403211830", "20240321 1830", "21MAR2024:18:30:00", "18:30 21/03/2024"),
        *("1711045800", "1711045800000", "45372.77083", "2024-03-21 20:30 +0200", "2024-03-21 13:30:00-05"),
        *("2024-03-21 19:30 CET", "2024-03-21T19:30+01:00[Europe/Paris]", "21.03.2024 18:30 - 21.03.2024 18:45"),
    ],
)
def test_spellings_of_one_time(text):
    found = stamps.parse([text], None)
    assert (found.day + found.clock - np.nan_to_num(found.offset)).item() == pd.Timestamp(
        "2024-03-21 18:30"
    ).timestamp()
