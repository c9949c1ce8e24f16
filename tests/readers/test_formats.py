"""NEM12's qualities, Green Button, Parquet as Spark writes it, old workbooks, and files of several tables."""

from datetime import datetime, timedelta

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from dkernel import InputError, ingest, inspect
from tests.readers.reading import covariate, put, said, series_text, stored, warned, zipped

TIMES = pd.date_range("2024-07-01", periods=4, freq="1h")


def nem12(*records):
    return "\n".join(["100,NEM12,202401160000,A,B", "200,N,E1,1,E1,N1,S,kWh,30,", *records, "900\n"])


def day(date, value, quality, updated="20240301000000"):
    return f"300,{date},{','.join([str(value)] * 48)},{quality},,,{updated},"


def test_forward_estimates_are_not_readings(tmp_path):
    mixed = [day(20240116, 2, "V"), "400,1,10,A,,", "400,11,48,E52,,"]
    result = put(tmp_path, nem12(day(20240115, 1, "A"), *mixed, day(20240405, 3, "E64")))
    assert stored(tmp_path)["N:E1"].tolist() == [1] * 48 + [2] * 10
    assert "86 forward estimates" in said(result)


def test_a_substitute_fills_a_gap_and_never_replaces_an_actual(tmp_path):
    put(tmp_path, nem12(day(20240115, 1, "A")))
    put(tmp_path, nem12(day(20240115, 5, "S14", "20240116000000"), day(20240116, 5, "S14")))
    assert stored(tmp_path)["N:E1"].tolist() == [1] * 48 + [5] * 48
    put(tmp_path, nem12(day(20240116, 2, "A")))
    assert stored(tmp_path)["N:E1"].tolist() == [1] * 48 + [2] * 48


def test_the_latest_update_of_a_day_counts_and_voltage_is_left_out(tmp_path):
    voltage = ["200,N,V1,2,V1,,S,V,30,", day(20240115, 240, "A")]
    put(tmp_path, nem12(day(20240115, 1, "A"), day(20240115, 9, "A", "20240116000000"), *voltage))
    assert stored(tmp_path).sum().to_dict() == {"N:E1": 48}


def entry(content, **links):
    hrefs = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, own in links.items() for href in own.split())
    return f"<entry>{hrefs}<content>{content}</content></entry>"


def channel(point, number, values, seconds=3600, **kind):
    address, start = f"UsagePoint/{point}/MeterReading/{number}", int(TIMES[0].timestamp())
    readings = "".join(
        f"<e:IntervalReading><e:cost>7</e:cost><e:timePeriod><e:duration>{seconds}</e:duration>"
        f"<e:start>{start + i * seconds}</e:start></e:timePeriod><e:value>{value}</e:value></e:IntervalReading>"
        for i, value in enumerate(values)
    )
    fields = "".join(f"<e:{name}>{value}</e:{name}>" for name, value in ({"uom": 72} | kind).items())
    return [
        entry(f"<e:IntervalBlock>{readings}</e:IntervalBlock>", self=f"{address}/IntervalBlock/1"),
        entry("<e:MeterReading/>", self=address, related=f"ReadingType/{point}{number}"),
        entry(f"<e:ReadingType>{fields}</e:ReadingType>", self=f"ReadingType/{point}{number}"),
    ]


def feed(points, *channels):
    entries = [
        entry(
            f"<e:UsagePoint><e:ServiceCategory><e:kind>{kind}</e:kind></e:ServiceCategory></e:UsagePoint>",
            self=f"UsagePoint/{name}",
        )
        for name, kind in points.items()
    ]
    body = "".join(entries + [part for parts in channels for part in parts])
    return f'<?xml version="1.0"?>\n<feed xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi">{body}</feed>'


def test_green_button_gives_each_usage_points_energy_by_interval(tmp_path):
    text = feed(
        {"70012": 0, "70013": 0, "70014": 1},
        channel(70012, 1, [1500, 2500, 500, 0], powerOfTenMultiplier=-3, flowDirection=1),
        channel(70012, 2, [0, 0, 4, 5], flowDirection=19),
        channel(70012, 3, [99], seconds=86400),
        channel(70012, 4, [9, 9, 9, 9], uom=38),
        channel(70013, 1, [1, 2, 3, 4], powerOfTenMultiplier=3),
        channel(70014, 1, [8, 8, 8, 8], uom=169),
    )
    put(tmp_path, text, "usage.xml", timezone="America/Toronto")
    found = stored(tmp_path)
    assert found.to_dict("list") == {
        "70012": [1.5, 2.5, 0.5, 0],
        "70012:export": [0, 0, 4, 5],
        "70013": [1e3, 2e3, 3e3, 4e3],
    }
    assert (found.index.tolist(), inspect(tmp_path / "s.zarr").unit) == (TIMES.tolist(), "Wh")


@pytest.mark.parametrize(("options", "name"), [({}, "home"), ({"meter": "mine"}, "mine")])
def test_a_usage_point_that_is_only_counted_is_named_after_its_file(tmp_path, options, name):
    put(tmp_path, feed({1: 0}, channel(1, 1, [1, 2, 3, 4])).encode("utf-16"), "home_2024-07-01.xml", **options)
    assert list(stored(tmp_path)) == [name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (feed({1: 0}, channel(1, 1, [1, 2]))[:-30], "not a whole Green Button file"),
        (feed({1: 0}, channel(1, 1, [1, 2], seconds=86400)), "no electricity readings of an hour or less"),
        (feed({1: 0}).replace("\n", '<!DOCTYPE feed [<!ENTITY a "b">]>'), "declares XML entities"),
    ],
    ids=range(3),
)
def test_a_green_button_file_without_whole_intervals_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        put(tmp_path, text)


def test_partition_folders_are_columns_and_int96_times_are_utc(tmp_path):
    table = pa.table({"meter": ["007"] * 4 + ["a/b"] * 4, "year": [2024] * 8, "time": [*TIMES] * 2, "x": range(8)})
    pq.write_to_dataset(table, tmp_path / "in", ["meter", "year"], use_deprecated_int96_timestamps=True)
    (tmp_path / "in" / "_SUCCESS").touch()
    ingest(tmp_path / "in", tmp_path / "s.zarr", timezone="Europe/Berlin")
    found = stored(tmp_path)
    assert (found.to_dict("list"), found.index.tolist()) == ({"007": [0, 1, 2, 3], "a/b": [4, 5, 6, 7]}, TIMES.tolist())


@pytest.mark.parametrize("form", ["dates", "numbers", "24:00"])
def test_a_workbook_may_count_its_dates_from_1904(tmp_path, form):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["Date", "Time", "a"] if form == "24:00" else ["Time", "a"])
    for hour in (21, 22, 23):
        start = datetime(2024, 7, 1, hour)
        cells = {
            "dates": [start],
            "numbers": [(start - datetime(1904, 1, 1)) / timedelta(1)],
            "24:00": [datetime(2024, 7, 1), (hour + 1) / 24],
        }
        book.active.append([*cells[form], hour])
        book.active.cell(book.active.max_row, 2).number_format = "hh:mm" if form == "24:00" else "General"
    book.save(tmp_path / "in.xlsx")
    ingest(tmp_path / "in.xlsx", tmp_path / "s.zarr")
    assert stored(tmp_path)["a"].to_dict() == {pd.Timestamp(2024, 7, 1, hour): hour for hour in (21, 22, 23)}


def test_of_several_tables_the_longest_is_read_with_what_stands_above_the_first(tmp_path):
    daily, hourly = (
        series_text("2024-07-01", "1D", [1, 2, 3], "time,top"),
        series_text("2024-07-01", "1h", range(9), "time,t"),
    )
    result = put(tmp_path, f"x,utc_offset_seconds,y\n1,7200,2\n\n{daily}\n{hourly}", role="covariates")
    assert (result.added, covariate(tmp_path, "t").time[0]) == (9, pd.Timestamp("2024-06-30 22:00"))
    assert "--table 1 reads this one" in warned(result)


def test_a_report_may_have_a_table_for_each_meter(tmp_path):
    parts = (
        f"Meter:,{name}\n" + series_text("2024-07-01", "1h", [value] * 4, "time,kWh") for value, name in enumerate("ab")
    )
    put(tmp_path, "\n".join(parts))
    assert stored(tmp_path).sum().to_dict() == {"a": 0, "b": 4}


def test_an_archives_history_of_its_station_is_skipped_and_a_member_can_be_chosen(tmp_path):
    history = "station;height;from;to\n7;50;1950-01-01;1999-12-31\n7;52;2000-01-01;2011-03-04\n7;53;2011-03-05;\n"
    members = {"about.csv": history, **{f"{n}.csv": series_text("2024", "1h", range(4), f"time,{n}") for n in "ab"}}
    assert put(tmp_path, zipped(members), "in.zip", role="covariates", dry_run=True).added == 8
    assert put(tmp_path, zipped(members), "in.zip", role="covariates", table="b").added == 4
    with pytest.raises(InputError, match=r"Choose from 'a.csv', 'about.csv', 'b.csv'"):
        put(tmp_path, zipped(members), "in.zip", table="c")


def test_noaas_tenths_with_their_quality_are_numbers(tmp_path):
    cells = ["+0054,5", "-0012,1", "+9999,9"]
    lines = [f'"7","{time.isoformat()}","FM-15","{cell}"' for time, cell in zip(TIMES, cells, strict=False)]
    put(tmp_path, "\n".join(["STATION,DATE,REPORT_TYPE,TMP", *lines]), role="covariates", timezone="America/Denver")
    assert covariate(tmp_path, "TMP").set_index("time").value.to_dict() == {TIMES[0]: 5.4, TIMES[1]: -1.2}
