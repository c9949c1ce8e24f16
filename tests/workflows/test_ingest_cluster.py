"""An ingest on a cluster stores, says and refuses exactly what one in a single process does."""

import zipfile
from collections import Counter
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel import InputError, ingest, load_job, open_store
from dkernel.cluster.runner import Runner
from dkernel.errors import RunError
from dkernel.readers.containers import delimited, parquet
from dkernel.store import overlay
from dkernel.store.manifest import Manifest
from dkernel.workflows.ingest import ahead, reading
from dkernel.workflows.nightly import inbox
from tests.helpers import snapshot

ZONE = "Europe/London"


def loads(meters, start="2024-10-26", days=3, seed=0):
    """On the local clock, by default across the night on which it goes back."""
    index = pd.date_range(start, periods=48 * days, freq="30min", tz=ZONE, name="time").tz_localize(None)
    return pd.DataFrame(np.random.default_rng(seed).random((len(index), len(meters))).round(3), index, meters)


def long(frame):
    return frame.reset_index().melt("time", var_name="meter", value_name="load")


@pytest.fixture
def both(tmp_path, client, monkeypatch):
    """Ingests the folder `in` here and on the cluster, and returns the one outcome and what the cluster did."""
    (tmp_path / "in").mkdir()
    work, read_loads = Counter(), reading.Reader.read_loads

    def counted(*arguments):
        work["tables on the driver"] += 1
        return read_loads(*arguments)

    def note(stage, done, total):
        work[stage] += done > 0

    def outcome(name, **options):
        work.clear()
        try:
            result = ingest(tmp_path / "in", tmp_path / name, timezone=ZONE, progress=note, **options)
        except InputError as error:
            return str(error), None
        shown = [
            (label, notes, result.first_rows.get(label, pd.DataFrame()).to_csv())
            for label, notes in result.notes.items()
        ]
        return result, (shown, asdict(Manifest.read(tmp_path / name)))

    def run(**options):
        expected, found = outcome("here", **options), outcome("there", client=client, **options)
        assert found == expected
        assert not list(tmp_path.glob("there/.draft*"))
        return found[0], work

    monkeypatch.setattr(reading.Reader, "read_loads", counted)
    return run


def test_later_files_replace_earlier_ones_in_one_change(tmp_path, both):
    ids = [f"m{i:03d}" for i in range(300)]
    parts = [loads(ids[:200]), loads(ids[150:], seed=1), loads(ids[::-7], seed=2), loads(ids[::-7], seed=2)]
    parts.append(loads(ids[250:260], "2024-03-30", seed=3))
    for number, part in enumerate(parts):
        long(part).to_csv(tmp_path / f"in/{number}.csv", index=False)
    result, work = both()
    assert work["tables on the driver"] == 1
    assert result.added == 310 * 144
    assert result.unchanged >= 43 * 144
    assert result.corrected + result.unchanged == (50 + 2 * 43) * 144
    assert Manifest.read(tmp_path / "there").change == 1
    stored = open_store(tmp_path / "there")["load"]
    assert_array_equal(
        stored.sel(meter=["m000", "m151", "m299"])[:, -144:], [parts[0].m000, parts[1].m151, parts[2].m299]
    )


def test_each_file_may_be_a_meter_or_have_its_own_columns(tmp_path, both, monkeypatch):
    monkeypatch.setattr(ahead, "_MOST_FILES", 3)
    for number in range(5):
        loads(["kWh"], seed=number).to_csv(tmp_path / f"in/home{number}.csv")
    for number in range(3):
        loads([f"site {number}{letter}" for letter in "abc"]).to_parquet(tmp_path / f"in/wide{number}.parquet")
    result, work = both()
    assert work["tables on the driver"] == 2
    assert result.added == 14 * 144


def test_what_a_file_shows_decides_for_the_next_that_was_read_without_it(tmp_path, both):
    for number, (start, pattern) in enumerate([("01-01", "%Y-%m-%d"), ("01-13", "%d/%m/%Y"), ("02-03", "%d/%m/%Y")]):
        loads(["a", "b"], f"2024-{start}", 1).to_csv(tmp_path / f"in/{number}.csv", date_format=f"{pattern} %H:%M")
    _, work = both()
    assert work["tables on the driver"] == 2
    assert open_store(tmp_path / "there")["time"][-1] == np.datetime64("2024-02-03T23:30")


def test_running_totals_carry_on_from_file_to_file(tmp_path, both):
    totals = loads(["a", "b"], "2024-01-01", 8).cumsum() + 5000
    for number in range(4):
        totals.iloc[96 * number : 96 * (number + 1)].to_csv(tmp_path / f"in/{number}.csv")
    assert both()[0].added == 2 * (len(totals) - 1)


def test_archives_prose_and_weather_take_their_turn_among_the_loads(tmp_path, both):
    weather = loads(["temperature"], "2024-01-01")
    for store in ("here", "there"):
        ingest(loads(["a", "b"], "2024-01-01", 1), tmp_path / store, timezone=ZONE)
        weather.to_csv(tmp_path / "weather.csv")
        ingest(tmp_path / "weather.csv", tmp_path / store, role="covariates")
    loads(["a", "b"], "2024-01-02", 1).to_csv(tmp_path / "in/a.csv")
    with zipfile.ZipFile(tmp_path / "in/b.zip", "w") as archive:
        archive.writestr("1.csv", loads(["a", "b"], "2024-01-03", 1).to_csv())
        archive.writestr("2.txt", "Readings of two homes.\n")
        archive.writestr("3.csv", loads(["a", "b"], "2024-01-04", 1).to_csv())
    (weather + 1).to_csv(tmp_path / "in/weather.csv")
    loads(["a", "b"], "2024-01-05", 1).to_csv(tmp_path / "in/z.csv")
    result, work = both()
    assert work["tables on the driver"] < 4
    assert (result.added, len(result.notes)) == (4 * 96, 6)


@pytest.mark.parametrize(
    ("overwrites", "message"), [(False, "3.csv: 'x' in data row 5 "), (True, "2.csv: It gives 'a'")]
)
def test_the_first_bad_file_is_refused_and_nothing_is_stored(tmp_path, both, overwrites, message):
    for store in ("here", "there"):
        ingest(loads(["c"]), tmp_path / store, timezone=ZONE)
    before = snapshot(tmp_path / "there")
    for number in range(5):
        frame = loads(["a", "b"], seed=int(overwrites and number == 2)).astype(object)
        frame.iloc[number + 1, 0] = "x" if number >= 3 else frame.iloc[number + 1, 0]
        frame.to_csv(tmp_path / f"in/{number}.csv")
    assert message in both()[0]
    assert snapshot(tmp_path / "there") == before


@pytest.mark.parametrize("bad_rows", [[], [700, 1300]])
def test_one_csv_file_is_cut_outside_its_quotes(tmp_path, both, monkeypatch, bad_rows):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 6000)
    frame = loads([f"m{i}" for i in range(10)])
    table = long(frame).astype({"load": object}).assign(remark='read\nby "hand"\n')
    table.loc[bad_rows, "load"] = "broken"
    table.loc[1400, "remark"] = "café"
    (tmp_path / "in/long.csv").write_bytes(b"\xef\xbb\xbfExport\n" + table.to_csv(index=False).encode("cp1252"))
    result, work = both()
    assert work["read parts"] > 10
    if bad_rows:
        assert "'broken' in data row 701 " in result
    else:
        assert_array_equal(open_store(tmp_path / "there")["load"].T, frame)


@pytest.mark.parametrize("is_wide", [False, True])
def test_one_parquet_file_is_cut_by_row_groups_and_columns(tmp_path, both, monkeypatch, is_wide):
    monkeypatch.setattr(parquet, "PART_CELLS", 4000)
    frame = loads([f"m{i:03d}" for i in range(260 if is_wide else 30)])
    (frame if is_wide else long(frame)).to_parquet(tmp_path / "in/all.parquet", row_group_size=50)
    assert both()[1]["read parts"] == 4
    assert_array_equal(open_store(tmp_path / "there")["load"].T, frame)


def test_an_inbox_asks_for_the_nights_workers_only_for_a_large_file(tmp_path, client, monkeypatch):
    monkeypatch.setattr(inbox, "_LARGE_BYTES", 10_000)
    job, stages = (
        load_job({"store": tmp_path / "s.zarr", "output": tmp_path / "run", "nightly": {"inbox": tmp_path / "in"}}),
        [],
    )
    runner = Runner(client, lambda stage, done, total: stages.append(stage))
    (tmp_path / "in").mkdir()
    for name, days, expected in (("small.csv", 1, set()), ("large.csv", 20, {"write tiles"})):
        loads(["a", "b"], "2024-01-01", days).to_csv(tmp_path / "in" / name)
        inbox.take_in(job, [tmp_path / "in" / name], tmp_path / "journal.json", lambda: runner)
        assert set(stages) == expected
    assert open_store(tmp_path / "s.zarr")["load"].count() == 2 * 20 * 48


class Meddling:
    """Two workers in this process, with something done before and after each of their tasks."""

    count = 2

    def __init__(self, before, after=lambda: None):
        self.before, self.after = before, after

    def results(self, task, items, on_loss):
        for index, item in enumerate(items):
            self.before()
            result = task(item)
            self.after()
            yield index, result


@pytest.fixture
def large(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2**12)
    long(loads(["a", "b", "c"], "2024-01-01")).to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def test_a_file_that_is_replaced_while_its_parts_are_read_is_refused(large, tmp_path):
    longer = large.read_text().replace(",a,", ",a,000", 1)
    with pytest.raises(InputError, match="changed while it was read"):
        ingest(large, tmp_path / "s", client=Runner(forked=Meddling(lambda: large.write_text(longer))))


def test_the_driver_reads_a_file_that_the_workers_cannot_see(large, tmp_path):
    workers = Meddling(lambda: large.rename(tmp_path / "hidden"), lambda: (tmp_path / "hidden").rename(large))
    assert ingest(large, tmp_path / "s", client=Runner(forked=workers)).added == 3 * 3 * 48


def test_a_task_that_outlives_a_first_ingest_leaves_nothing_in_the_way(tmp_path):
    with pytest.raises(RunError, match="was removed"):
        overlay.put(tmp_path / "s", "load/0.0", np.ones((1, 1)))
    assert not (tmp_path / "s").exists()


def test_a_block_of_blank_lines_in_a_table_with_a_day_in_each_row(tmp_path, monkeypatch):
    slots = pd.date_range("2024-01-01", periods=288, freq="5min").strftime("%H:%M")
    days = pd.date_range("2024-01-01", periods=6, name="date")
    frame = pd.DataFrame(np.random.default_rng(0).random((6, 288)).round(3), days, slots)
    (tmp_path / "in.csv").write_text(frame.to_csv() + "\n" * 9000)
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2**12)
    assert ingest(tmp_path / "in.csv", tmp_path / "s").added == frame.size
