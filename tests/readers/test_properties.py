"""Any fleet, written in any form, reads back the same."""

import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel import export, ingest
from dkernel.readers.containers import delimited
from dkernel.readers.values import placing
from tests.readers.reading import stored

# Days before a change of the clocks, and an ordinary one.
STARTS = [
    ("Europe/Berlin", "2024-10-26"),
    ("Europe/London", "2024-03-30"),
    ("America/New_York", "2023-11-04"),
    ("America/New_York", "2024-03-09"),
    ("Australia/Adelaide", "2024-04-06"),
    ("Asia/Kolkata", "2024-02-28"),
]
LAYOUTS = ["long", "wide", "a file a meter", "a day a row"]
IDS = ["007", "NA", "Zürich Süd", "a,b;c", "1e5", 'the "Mill"', "MT_9"]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d %b %Y", "%Y/%m/%d"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_fleet(rng, ids):
    zone, start = pick(rng, STARTS)
    days = pd.date_range(start, periods=4, tz=zone)
    index = pd.date_range(days[0], days[-1], freq=pick(rng, ["15min", "30min", "1h"]), inclusive="left")
    names = rng.choice(ids, rng.integers(2, 5), replace=False).tolist()
    values = (rng.normal(1, 1, (len(index), len(names))) * pick(rng, [1, 2000])).round(2)
    values[1:-1][rng.random(values[1:-1].shape) < 0.05] = np.nan
    return pd.DataFrame(values, index, names)


def time_columns(rng, index):
    """The headings, each interval's cells, the flags, and whether the rows may come in any order."""
    date, step = pick(rng, DATES), index[1] - index[0]
    local, ends = (times.strftime(f"{date} %H:%M") for times in (index, index + step))
    match pick(rng, ["local", "split", "ends", "24:00", "pair", "range", "offsets", "epoch"]):
        case "split":
            return ["Datum", "Uhrzeit"], [index.strftime(date), index.strftime("%I:%M %p")], {}, False
        case "ends":
            return ["time"], [ends], {"stamps": "end"}, False
        case "24:00":
            minutes = index.hour * 60 + index.minute + step.seconds // 60
            return ["date", "time"], [index.strftime(date), [f"{m // 60:02d}:{m % 60:02d}" for m in minutes]], {}, False
        case "pair":
            return ["From", "To"], [local, ends], {}, False
        case "range":
            return ["Interval"], [local + " - " + ends], {}, False
        case "offsets":
            zones = rng.choice(["UTC", "Asia/Kathmandu", "America/Denver"], len(index)).tolist()
            return ["time"], [[t.tz_convert(zone).isoformat() for t, zone in zip(index, zones, strict=True)]], {}, True
        case "epoch":
            return ["timestamp"], [index.as_unit(pick(rng, ["s", "ms"])).asi8.astype(str).tolist()], {}, True
    return [" TIME "], [local], {}, False


def lay_out(rng, fleet, layout):
    """Each file's name and rows, and the flags."""
    if layout == "a day a row":
        step, date = fleet.index[1] - fleet.index[0], pick(rng, DATES)
        slots = pd.Timedelta("25h") // step
        rows = [
            [meter, day.strftime(date), *values, *[np.nan] * (slots - len(values))]
            for meter in fleet
            for day, values in fleet[meter].groupby(fleet.index.date)
        ]
        return {"fleet": [["Meter ID", "Date", *(f"p{slot + 1}" for slot in range(slots))], *rows]}, {}
    heads, columns, options, any_order = time_columns(rng, fleet.index)
    order = rng.permutation(len(fleet)) if any_order else np.arange(len(fleet))[:: pick(rng, [1, -1])]
    rows = [([column[i] for column in columns], fleet.iloc[i]) for i in order]
    if layout == "wide":
        return {"fleet": [[*heads, *fleet], *([*time, *values] for time, values in rows)]}, options
    if layout == "long":
        body = [[meter, *time, values[meter], "ok", 0.5] for time, values in rows for meter in fleet]
        body = sorted(body, key=lambda row: row[0]) if pick(rng, [True, False]) else body
        return {"fleet": [[pick(rng, ["meter", "MPAN", "Zählpunkt"]), *heads, "kWh", "Status", "Cost"], *body]}, options
    return {m: [[*heads, "Verbrauch"], *([*time, values[m]] for time, values in rows)] for m in fleet}, options


def as_text(rng, rows):
    separator, missing = pick(rng, ",;\t|"), pick(rng, ["", "Null", "-", "n/e", "#N/A"])
    marks, form = str.maketrans(",.", pick(rng, [",.", ".,", " ,", "'."])), pick(rng, [",.2f", ".2f"])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=pick(rng, ["\n", "\r\n"]), quoting=pick(rng, [0, 1]))
    writer.writerows(pick(rng, [[], [["Load report"], ["Created", "2024-12-01"], []]]))
    for row in [*rows, *pick(rng, [[], [[], ["Total", *[""] * (len(rows[0]) - 2), 1.25]]])]:
        writer.writerow(
            [c if isinstance(c, str) else missing if c != c else format(c, form).translate(marks) for c in row]
        )
    return text.getvalue().encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def write(rng, folder, name, rows):
    match pick(rng, ["csv", "csv", "gzip", "zip", "xlsx", "parquet"]):
        case "csv":
            (folder / f"{name}.csv").write_bytes(as_text(rng, rows))
        case "gzip":
            (folder / f"{name}.csv.gz").write_bytes(gzip.compress(as_text(rng, rows)))
        case "zip":
            with zipfile.ZipFile(folder / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr(f"{name}.csv", as_text(rng, rows))
                archive.writestr("readme.txt", "Your data, as requested.\nThank you.\n")
        case "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append([None if cell != cell else cell for cell in row])
            book.save(folder / f"{name}.xlsx")
        case "parquet":
            pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(folder / f"{name}.parquet")


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 60))])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_fleet_in_any_form_reads_back_the_same(tmp_path, monkeypatch, layout, seed):
    rng = np.random.default_rng([seed, LAYOUTS.index(layout)])
    if seed % 2:  # As a file too large for memory is read.
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 3000)
        monkeypatch.setattr(placing, "BAND_CELLS", 200)
    fleet = random_fleet(rng, IDS)
    files, options = lay_out(rng, fleet, layout)
    (tmp_path / "in").mkdir()
    for name, rows in files.items():
        write(rng, tmp_path / "in", name, rows)
    result = ingest(tmp_path / pick(rng, ["in", "in/*"]), tmp_path / "s.zarr", timezone=str(fleet.index.tz), **options)
    found = stored(tmp_path)
    assert sorted(found) == sorted(fleet)
    assert found.index.tolist() == fleet.index.tz_convert(None).tolist()
    assert_array_equal(found[list(fleet)], fleet)
    assert (result.added, result.corrected, result.conflicts) == (fleet.count().sum(), 0, 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_an_export_ingests_to_the_same_loads_and_ids(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    ids = ["=1+1", "'=x", '="7"', "@a", "-x", "+44", "-", "two\nlines", *IDS]
    fleet = random_fleet(rng, IDS).iloc[:, [0] * len(ids)].set_axis(ids, axis=1) / np.arange(3, 3 + len(ids))
    fleet.to_parquet(tmp_path / "in.parquet")
    ingest(tmp_path / "in.parquet", tmp_path / "first.zarr")
    export(tmp_path / "first.zarr", tmp_path / f"out{suffix}")
    ingest(tmp_path / f"out{suffix}", tmp_path / "s.zarr")
    assert list(stored(tmp_path)) == ids
    assert_array_equal(stored(tmp_path), fleet)
