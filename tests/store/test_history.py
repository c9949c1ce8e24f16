import ast
import shutil
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel import InputError, ingest, log, open_store, remove, rename, undo, verify
from dkernel.store import history
from dkernel.store.reader import Store
from tests.helpers import ROOT, make_store, run_cli, snapshot
from tests.store.test_store import frame


def loads(store):
    return open_store(store)["load"].to_pandas().T.tz_localize("UTC")


def written(before, after):
    return {path.parts[1] for path in after.keys() - before.keys() if path.parts[0] == "load"}


@pytest.mark.parametrize("kills", [25, pytest.param(1000, marks=pytest.mark.slow)])
def test_killed_changes_leave_the_state_of_a_twin_before_or_after_them(tmp_path, kills):
    command = [sys.executable, "-m", "tests.store.twin", tmp_path, str(kills), str(kills)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    tally = ast.literal_eval(done.stdout)
    assert tally["kills"] == kills > tally["after_publishing"] > 0
    assert kills < 1000 or min(tally[command] for command in ("ingest", "undo", "remove", "rename")) > 20


def test_a_wrong_file_is_undone_without_writing_readings_and_the_undo_can_be_undone(tmp_path):
    good, wrong = frame("2024-01-01", 40, ["a", "b"]), frame("2024-02-08", 5, ["b", "typo"], seed=1)
    make_store(tmp_path, good)
    store = make_store(tmp_path, wrong)
    both, before = loads(store), snapshot(store)
    assert "took back change 2, ingest: 'load.parquet': 192 added, 48 corrected" in undo(store).summary
    assert_array_equal(loads(store), good)
    assert not written(before, snapshot(store))
    undo(store)
    assert loads(store).equals(both)
    assert [(change.number, change.command) for change in log(store)][:3] == [(4, "undo"), (3, "undo"), (2, "ingest")]
    undo(store, to=1)
    assert_array_equal(loads(store), good)
    with pytest.raises(InputError, match="--to must be from 0 to 4"):
        undo(store, to=9)


def test_removing_and_renaming_rewrite_only_what_they_touch(tmp_path):
    ids = [f"{i:03d}" for i in range(600)]
    store = make_store(tmp_path, table := frame("2024-01-20", 4, ids))
    steps = [
        (lambda: rename(store, {"300": "x"}), 0),
        (lambda: remove(store, meters="x", start="2024-01-23"), 1),
        (lambda: remove(store, meters=["x"]), 4),  # Its block and the last one, in two periods.
    ]
    for step, tiles in steps:
        before = snapshot(store)
        step()
        assert len(written(before, snapshot(store))) == tiles
    assert_array_equal(loads(store).sort_index(axis=1), table.drop(columns="300"))


def test_removing_a_span_moves_the_ends_and_removing_all_frees_the_grid(tmp_path):
    store = make_store(tmp_path, table := frame("2024-01-01", 60, ["a", "b"]), frame("2024-01-01", 60, ["wind", "sun"]))
    assert "of all meters from 2024-01-10" in remove(store, start="2024-01-10", dry_run=True).summary
    assert len(loads(store)) == len(table)
    remove(store, start="2024-01-10")
    remove(store, end="2024-01-03")
    assert_array_equal(loads(store), table["2024-01-03":"2024-01-09"])
    remove(store, covariates="wind", start="2024-01-05")
    remove(store, covariates="sun")
    assert set(open_store(store).data_vars) == {"load", "wind"}
    assert Store(store).history("wind").shape == (2, 4 * 24)
    remove(store, meters=["a", "b"])
    make_store(tmp_path, table.resample("30min").ffill())
    assert open_store(store).attrs["step"] == "30min"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda store: remove(store), "Say what to remove"),
        (lambda store: remove(store, meters="aa"), "no meter 'aa'. Did you mean 'a'"),
        (lambda store: remove(store, start="2024-01-02", end="2024-01-01"), "is empty"),
        (lambda store: rename(store, {"a": "b"}), "add --merge"),
        (lambda store: rename(store, {"a": " "}), "not empty"),
        (lambda store: rename(store, {"wind": "load"}), "the store uses that name"),
        (lambda store: rename(store, {"b": "c"}), "Say which with --as"),
        (lambda store: remove(store.with_name("typo"), meters="a"), "does not exist"),
    ],
)
def test_a_mistaken_change_is_refused_and_changes_nothing(tmp_path, change, message):
    store = make_store(tmp_path, frame("2024-01-01", 2, ["a", "b"]), frame("2024-01-01", 2, ["wind", "b"]))
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=message):
        change(store)
    assert snapshot(tmp_path) == before


def test_history_is_pruned_by_age_and_by_count_with_its_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "MOST_KEPT", 3)
    for day in range(1, 7):
        store = make_store(tmp_path, frame(f"2024-01-0{day}", 1, ["a"]))
    assert [change.number for change in log(store)] == [6, 5, 4]
    assert len(list(store.glob("load/0.*"))) == 4

    class Later(history.datetime):
        @classmethod
        def now(cls, zone):
            return super().now(zone) + timedelta(days=history.KEPT_DAYS + 1)

    monkeypatch.setattr(history, "datetime", Later)
    make_store(tmp_path, frame("2024-01-07", 1, ["a"]))
    assert [change.number for change in log(store)] == [7]
    assert len(list(store.glob("load/0.*"))) == 2
    remove(store, history=True)
    assert (log(store), len(list(store.glob("load/0.*"))), len(loads(store)), verify(store)) == ([], 1, 7 * 24, [])


def test_a_released_store_gains_a_history_in_place(tmp_path):
    shutil.unpack_archive(ROOT / "tests/formats/store1-model1.zip", tmp_path)
    before = loads(store := tmp_path / "fleet/fleet.zarr")
    assert log(store) == verify(store) == []
    with pytest.raises(InputError, match="no change to undo"):
        undo(store)
    remove(store, meters="0001")
    assert "0001" not in loads(store)
    undo(store)
    assert loads(store).equals(before)


def test_thinning_keeps_what_an_origin_at_midnight_saw(tmp_path):
    store = make_store(tmp_path, frame("2024-01-01", 2, ["a"]))
    issued = pd.date_range("2024-01-01T06:00", periods=12, freq="6h", tz="UTC")
    rows = [(at, at + pd.Timedelta(hours=h), float(n)) for n, at in enumerate(issued) for h in range(1, 31)]
    ingest(pd.DataFrame(rows, columns=["issued", "time", "wind"]), store, role="covariates", issued_column="issued")
    remove(store, thin="1d", thin_at="10:00", end="2024-01-02T10:00")
    assert np.count_nonzero(Store(store).issues("wind")[2] == 0) == 30
    undo(store)
    remove(store, thin="1d", end="2024-01-03T00:01")
    table = pd.DataFrame(Store(store).issues("wind").T, columns=["issued", "time", "value"])
    assert table.groupby("value").size().to_dict() == dict(enumerate([6, 6, 6, 30] * 2 + [30] * 4))
    remove(store, issues=True, end="2024-01-03T00:01")
    assert np.unique(Store(store).issues("wind")[2]).tolist() == [8, 9, 10, 11]


def test_the_commands_say_what_they_did(tmp_path):
    store = make_store(tmp_path, frame("2024-01-01", 2, ["a", "007", "c"]))
    (tmp_path / "ids.csv").write_text("old;new\n007;0007\n")
    assert "Renamed the meter '007' to '0007'" in run_cli("rename", store, "--file", tmp_path / "ids.csv").stdout
    assert "2 meters ('a', 'c') with 96 readings" in run_cli("remove", store, "--meter", "a", "--meter", "c").stdout
    assert "This is change 4" in run_cli("undo", store).stdout
    assert [line.split()[2] for line in run_cli("log", store).stdout.splitlines()] == [
        "undo",
        "remove",
        "rename",
        "ingest",
    ]
