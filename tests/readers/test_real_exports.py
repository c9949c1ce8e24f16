"""Publishers' own files, against counts and sums worked out with the standard library alone."""

import csv
import math

import pandas as pd
import pytest

from dkernel import InputError, ingest
from tests.readers.reading import said, stored


def column(index, skip=1):
    return lambda rows: [float(row[index]) for row in rows[skip:] if row[index]]


# The flags, the values among the file's rows, and the start of the first interval in UTC.
FILES = {
    "lcl_long": (
        {},
        lambda rows: [float(v) for _, v in {(r[2], r[3]) for r in rows[1:] if r[3] != "Null"}],
        "2012-10-17 13:00",
    ),
    "entsoe_total_load": ({}, column(2), "2019-01-31 23:00"),
    "smard_hourly": (
        {"timezone": "Europe/Berlin", "value_column": "Netzlast"},
        lambda rows: [float(row[2].replace(".", "").replace(",", ".")) for row in rows[1:]],
        "2021-02-28 23:00",
    ),
    "pjm_aep_hourly": ({"timezone": "America/New_York", "stamps": "end"}, column(1), "2017-01-01 04:00"),
    "aemo_price_and_demand": ({"timezone": "Australia/Brisbane"}, column(2), "2025-01-31 14:00"),
    "energy_charts_de": ({}, column(1, skip=2), "2021-12-31 23:00"),
    "gefcom2012_day_per_row": ({}, lambda rows: [float(v) for row in rows[1:] for v in row[4:] if v], "2004-01-01"),
    "nem12_month_solar": (
        {},
        lambda rows: [float(v) for r in rows if r[0] == "300" for v in r[2:290]],
        "2023-02-28 14:00",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_count_sum_and_first_interval(tmp_path, real_data, name):
    options, values_of, first = FILES[name]
    path = real_data / "exports" / f"{name}.csv"
    with path.open(encoding="utf-8-sig", newline="") as file:
        values = values_of(list(csv.reader(file, delimiter=";" if "smard" in name else ",")))
    result = ingest(path, tmp_path / "s.zarr", **options)
    found = stored(tmp_path)
    assert (result.added, found.count().sum(), result.conflicts) == (len(values), len(values), 0), said(result)
    assert found.sum().sum() == pytest.approx(math.fsum(values), rel=1e-12)
    assert found.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("gefcom2014_task", {}, "'112011 1:00'. Write dates with separators"),
        ("pjm_aep_hourly", {}, "--timezone"),
        ("smard_hourly", {}, "--timezone"),
        ("pjm_aep_hourly", {"timezone": "America/New_York"}, "--stamps end"),
    ],
)
def test_what_cannot_be_known_is_refused_with_the_cure(tmp_path, real_data, name, options, message):
    with pytest.raises(InputError, match=message):
        ingest(real_data / "exports" / f"{name}.csv", tmp_path / "s.zarr", **options)
