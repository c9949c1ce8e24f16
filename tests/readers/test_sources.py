"""Folders, archives, workbooks, the names of meters, and the limits."""

import bz2
import gzip
from datetime import datetime, time, timedelta

import openpyxl
import pytest

from dkernel import InputError, ingest, inspect
from dkernel.readers import limits
from tests.readers.reading import put, said, series_text, stored, zipped


def day(date, value=1, head="time,kWh"):
    return series_text(date, "1h", [value] * 24, head)


@pytest.mark.parametrize(
    ("files", "sums"),
    [
        ({"007.csv": day("2024-01-15"), "008.CSV": day("2024-01-15", 2)}, {"007": 24, "008": 48}),
        ({"a/data.csv": day("2024-01-15"), "b/data.csv": day("2024-01-15", 2)}, {"a": 24, "b": 48}),
        ({"m_2024-01-15.csv": day("2024-01-15"), "m_20240320 (1).csv": day("2024-03-20")}, {"m": 48}),
        ({"2024-01-15.csv": day("2024-01-15"), "2024-03-20.csv": day("2024-03-20")}, {"kWh": 48}),
        ({"first.csv": day("2024-01-15"), "second.csv": day("2024-01-16")}, {"first": 48}),
        ({"grid.csv": day("2024-01-15", head="time,Demand")}, {"Demand": 24}),
    ],
)
@pytest.mark.parametrize("form", ["folder", "zip"])
def test_files_name_their_meters_unless_the_name_is_a_date_or_says_nothing(tmp_path, files, sums, form):
    if form == "zip":
        put(tmp_path, zipped(files | {"__MACOSX/._x.csv": "\0"}), "data.zip")
    else:
        for name, text in files.items():
            (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "in" / name).write_text(text)
        ingest(tmp_path / "in", tmp_path / "s.zarr")
    assert stored(tmp_path).sum().to_dict() == ({"grid": 24} if "Demand" in sums and form == "zip" else sums)


def test_a_file_that_carried_on_the_only_meter_is_safe_to_repeat(tmp_path):
    put(tmp_path, day("2024-01-15"), "monday.csv")
    put(tmp_path, day("2024-01-16", 2), "tuesday.csv")
    assert put(tmp_path, day("2024-01-16", 2), "tuesday.csv").unchanged == 24
    put(tmp_path, day("2024-01-16", 3), "neighbour.csv")
    assert stored(tmp_path).sum().to_dict() == {"monday": 72, "neighbour": 72}


def test_files_that_would_overwrite_each_other_are_refused(tmp_path):
    archive = zipped({f"{name}.csv": day("2024-01-15", value, "time,Hauptmessung") for value, name in enumerate("ab")})
    with pytest.raises(InputError, match=r"--meter '\{file\}'"):
        put(tmp_path, archive, "in.zip")
    put(tmp_path, archive, "in.zip", meter="{file}")
    assert stored(tmp_path).sum().to_dict() == {"a": 0, "b": 24}


def test_a_workbook_with_a_cover_sheet_and_real_dates_and_times(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Prepared for", "A Customer"])
    for title, scale in (("North", 1), ("South", 2)):
        sheet = book.create_sheet(title)
        for row in (["Half-hourly report"], [], [None, "Date", "Time", "kWh"]):
            sheet.append(row)
        for end, value in ((time(23), 0.5), (time(23, 30), 1.5), (timedelta(hours=24), 2.5)):
            sheet.append([None, datetime(2024, 1, 15), end, value * scale])
        sheet.append([None, "Total", None, 4.5 * scale])
    book.save(tmp_path / "in.xlsx")
    assert "no table of readings" in said(ingest(tmp_path / "in.xlsx", tmp_path / "s.zarr"))
    assert stored(tmp_path).loc["2024-01-15 23:30"].to_dict() == {"North": 2.5, "South": 5}


def test_attributes_are_read_from_a_spreadsheets_export_too(tmp_path):
    put(tmp_path, "Customers\n\nRegion;Meter ID;Tarif\nSüd;007;A\nSüd;008;B\n;;\n".encode("cp1252"), role="meters")
    assert inspect(tmp_path / "s.zarr").attributes == {"Region": 1, "Tarif": 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (day("2024-01-15") + "9999-12-31 00:00,1\n", "'9999-12-31 00:00.*' in 'time' is not a time between"),
        (day("2024-01-15") + "1970-01-01 00:00,1\n", "limit of 50 years"),
        ("time" + ",a" * limits.COLUMNS, "100,001 columns"),
        (gzip.compress(b"a" * (limits.LINE_BYTES + 2**20), 1), "line longer"),
        (zipped({"a.csv": day("2024-01-15") + "\n" * 2**21}), "times its size"),
        (gzip.compress((day("2024-01-15") + "\n" * 2**21).encode()), "times its size"),
        (gzip.compress(day("2024-01-15").encode())[:-20], "cannot be read"),
        (zipped({"a.csv": day("2024-01-15")})[:-20], "damaged"),
        (zipped({"xl/workbook.xml": "?"}), "as a workbook"),
        (b"PAR1 cut short", "as Parquet"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old or password-protected Excel"),
        ('<?xml version="1.0"?>\n<feed>', "XML"),
        (bytes(range(256)) * 4, "not text"),
        ("100,NEM12,1,A,B\n200,N,E1,1,E1,N1,S,kWh,30,\n300,20240115,1,2,A,,,\n900\n", "Record 3"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_damaged_foreign_and_outsize_files_are_refused_and_leave_no_store(tmp_path, monkeypatch, content, message):
    if "its size" in message:
        monkeypatch.setattr(limits, "PACKING_RATIO_FROM", 2**20)
    with pytest.raises(InputError, match=message):
        put(tmp_path, content)
    assert not (tmp_path / "s.zarr").exists()


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2_is_read_at_any_level(tmp_path, level):
    assert put(tmp_path, bz2.compress(day("2024-01-15").encode(), level), "a.csv.bz2").added == 24
