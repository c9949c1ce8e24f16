"""A store remembers how it read each layout."""

import numpy as np
import pandas as pd
import pytest

from dkernel import InputError, open_store
from tests.readers.reading import covariate, put, said, series_text, stored, table_text

DAY = np.random.default_rng(0).random(24).round(3)


def test_the_next_file_is_read_with_the_same_flags_and_says_so(tmp_path):
    put(tmp_path, series_text("2024-07-15 01:00", "1h", DAY), timezone="Europe/London", clock="UTC", stamps="end")
    result = put(tmp_path, series_text("2024-07-16 01:00", "1h", DAY), "next.csv", timezone="Europe/London")
    assert "read with --clock UTC --stamps end, like an earlier file" in said(result)
    assert stored(tmp_path).index.tolist() == pd.date_range("2024-07-15", periods=48, freq="1h").tolist()


@pytest.mark.parametrize("options", [{"stamps": "start"}, {"forget": True}])
def test_a_flag_that_is_given_wins_and_is_remembered_instead(tmp_path, options):
    put(tmp_path, series_text("2024-01-15 01:00", "1h", DAY), stamps="end")
    put(tmp_path, series_text("2024-01-16", "1h", DAY), **options)
    put(tmp_path, series_text("2024-01-17", "1h", DAY))
    assert stored(tmp_path)["a"].tolist() == [*DAY] * 3


def test_other_headings_are_another_layout_but_one_more_meter_is_not(tmp_path):
    put(tmp_path, table_text(dict.fromkeys("abcd", DAY)), stamps="end")
    assert "--stamps end" in said(put(tmp_path, table_text(dict.fromkeys("abcde", DAY))))
    assert "read with" not in said(put(tmp_path, table_text(dict.fromkeys("wxyz", DAY))))


def test_a_dry_run_and_a_refused_file_leave_no_memory(tmp_path):
    put(tmp_path, series_text("2024-01-15", "1h", DAY))
    put(tmp_path, series_text("2024-01-15", "1h", DAY), stamps="end", dry_run=True)
    with pytest.raises(InputError):
        put(tmp_path, series_text("2024-01-15", "1h", [*DAY, "x"]), stamps="end")
    assert put(tmp_path, series_text("2024-01-15", "1h", DAY)).unchanged == 24


def test_the_order_of_dates_and_the_decimal_mark_carry_over_to_a_file_that_fits_both(tmp_path):
    put(tmp_path, "time;a\n01/31/2024 22:00;1.234,5\n01/31/2024 23:00;2,5\n")
    put(tmp_path, "time;a\n02/01/2024 00:00;1.234\n")
    assert stored(tmp_path)["a"].tolist() == [1234.5, 2.5, 1234]


def test_an_encoding_is_found_again_before_the_headings_can_be_read(tmp_path):
    put(tmp_path, table_text({"Счётчик": DAY}).encode("cp1251"), encoding="cp1251")
    put(tmp_path, table_text({"Счётчик": DAY}, "2024-01-16").encode("cp1251"))
    assert stored(tmp_path).count().to_dict() == {"Счётчик": 48}


def test_a_meters_name_goes_only_to_files_of_the_same_name(tmp_path):
    put(tmp_path, table_text({"kWh": DAY}), "export_2024-01-15.csv", meter="cabin")
    put(tmp_path, table_text({"kWh": 2 * DAY}), "neighbour.csv")
    put(tmp_path, table_text({"kWh": DAY}, "2024-01-20"), "export_2024-01-20.csv")
    assert stored(tmp_path).count().to_dict() == {"cabin": 48, "neighbour": 24}


def test_weather_is_known_again_and_its_issue_time_is_not_kept(tmp_path):
    put(tmp_path, table_text({"a": DAY}))
    put(tmp_path, table_text({"wind": DAY}), "forecast.csv", issued="2024-01-14")
    assert put(tmp_path, table_text({"wind": DAY}), "observed.csv").role == "covariates"
    assert covariate(tmp_path, "wind").issued.isna().sum() == 24


def test_one_file_may_be_read_for_its_weather_and_for_its_loads(tmp_path):
    text = table_text({"demand": DAY, "wind": 2 * DAY})
    put(tmp_path, table_text({"other": DAY}))
    put(tmp_path, text, role="covariates", value_column="wind")
    assert [put(tmp_path, text).role for _ in range(2)] == ["load", "load"]
    assert open_store(tmp_path / "s.zarr").wind.values.tolist() == (2 * DAY).tolist()


def test_wide_weather_with_the_headings_of_the_loads_is_told_by_its_files_name(tmp_path):
    def text(start):
        return table_text({"north": DAY, "south": DAY[::-1]}, start)

    put(tmp_path, text("2024-01-15"), "load.csv")
    put(tmp_path, text("2024-01-15"), "wind_20240115.csv", covariate="wind")
    assert put(tmp_path, text("2024-01-16"), "wind_20240116.csv").role == "covariates"
    assert put(tmp_path, text("2024-01-16"), "load.csv").role == "load"
    assert len(covariate(tmp_path, "wind")) == 96
    with pytest.raises(InputError, match="Give this file its --covariate"):
        put(tmp_path, text("2024-01-16"), "dew.csv", role="covariates")


def test_a_refusal_names_the_flags_that_were_remembered(tmp_path):
    put(tmp_path, "t,a\n15012024 00,1\n15012024 01,2\n", time_format="%d%m%Y %H")
    with pytest.raises(InputError, match=r"read with --time-format '%d%m%Y %H'.*--forget"):
        put(tmp_path, series_text("2024-01-16", "1h", DAY, "t,a"))
    assert put(tmp_path, series_text("2024-01-16", "1h", DAY, "t,a"), forget=True).added == 24
