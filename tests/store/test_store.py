import json
import shutil
from dataclasses import dataclass

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_array_equal

from dkernel import InputError, ingest, open_store
from dkernel.store.covariates.resampling import onto_grid
from dkernel.store.manifest import Manifest
from dkernel.workflows.ingest import run
from tests.helpers import make_store, snapshot


def frame(start, days, meters, seed=0):
    index = pd.date_range(start, periods=24 * days, freq="1h", tz="UTC", name="time")
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(len(index), len(meters))), index, meters)


def test_days_meters_and_corrections_in_any_order_equal_one_overlaid_table(tmp_path):
    ids, expected = [f"{i:03d}" for i in range(300)], pd.DataFrame()
    steps = [("2024-03-01", 40, ids[:20]), ("2024-04-05", 9, ids[::-1]), ("2023-12-01", 3, ["a long new id", "007"])]
    for seed, step in enumerate(steps):
        part = frame(*step, seed).mask(lambda table: table > 1)
        store, expected = make_store(tmp_path, part), part.combine_first(expected) if seed else part
    load = open_store(store)["load"]
    assert isinstance(load.data, dask.array.Array)
    assert load.dims == ("meter", "time")
    assert_array_equal(load.sel(meter=list(expected)).T, expected.asfreq("1h"))
    assert load.time[0] == np.datetime64("2023-12-01")


def test_adding_a_day_writes_one_tile_and_repeating_it_writes_nothing(tmp_path):
    store = make_store(tmp_path, frame("2023-01-01", 400, ["a", "b"]))
    before = snapshot(store)
    make_store(tmp_path, frame("2024-02-05", 1, ["a", "b"]))
    after = snapshot(store)
    assert (
        len({path.parent for path in after if after[path] != before.get(path) and path.parts[0] != "history"}) == 2
    )  # and the manifest
    make_store(tmp_path, frame("2024-02-05", 1, ["a", "b"]))
    assert snapshot(store) == after


def test_a_reader_outlives_an_ingest_that_replaces_its_tiles(tmp_path):
    opened = open_store(make_store(tmp_path, frame("2024-01-01", 2, ["a"])))
    make_store(tmp_path, frame("2024-01-03", 1, ["a", "b"]))
    assert_array_equal(opened["load"].T, frame("2024-01-01", 2, ["a"]))


def test_zarr_itself_opens_every_array(tmp_path):
    root = zarr.open_group(make_store(tmp_path, frame("2024-01-01", 2, ["a"])), mode="r")
    (tile,) = root.attrs["tiles"].values()
    assert np.nansum(root[tile][:]) == pytest.approx(frame("2024-01-01", 2, ["a"])["a"].sum())


@pytest.mark.parametrize(
    "damage",
    [
        lambda store: next(store.glob("load/*/c.0.0")).unlink(),
        lambda store: next(store.glob("load/*/c.0.0")).write_bytes(b"rot"),
        lambda store: shutil.rmtree(store / "load"),
        lambda store: (store / "zarr.json").write_text("{"),
    ],
)
def test_damage_is_reported_and_never_read_as_gaps(tmp_path, damage):
    damage(make_store(tmp_path, frame("2024-01-01", 2, ["a"])))
    with pytest.raises(InputError, match="is damaged"):
        open_store(tmp_path / "fleet.zarr")["load"].compute()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    path = make_store(tmp_path, frame("2024-01-01", 2, ["a"])) / "zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"]["format_version"] += 1
    path.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade dkernel"):
        open_store(path.parent)


@pytest.mark.parametrize(("fill", "start"), [("linear", [0, 1, 2, 3, 4, 5, 6, 6]), ("hold", [0, 0, 2, 2, 2, 2, 6, 6])])
def test_hourly_covariates_fill_short_holes_but_not_long_ones(fill, start):
    times, values = 3600.0 * np.array([0, 1, 3, 12]), np.array([0.0, 2, 6, 9])
    found = onto_grid(times, values, 1800 * np.arange(-1, 27), step=1800, own_step=3600, fill=fill)
    assert_array_equal(found, [np.nan, *start, *[np.nan] * 16, 9, 9, np.nan])


def test_finer_covariates_are_averaged():
    found = onto_grid(600.0 * np.arange(6), np.arange(6.0), np.array([0, 1800]), step=1800, own_step=600, fill="linear")
    assert found.tolist() == [1, 4]


@pytest.mark.parametrize("held_bytes", [0, 2**28])
def test_files_of_one_ingest_overlay_each_other_whether_tiles_wait_or_are_written(tmp_path, monkeypatch, held_bytes):
    monkeypatch.setattr(run, "_STAGED_BYTES", held_bytes)
    ids = [f"{i:03d}" for i in range(260)]
    parts = [frame("2024-01-01", 2, ids), frame("2024-01-02", 2, ids[::-50], 1), frame("2023-12-31", 2, ids[5:9], 2)]
    for number, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{number}.parquet")
    ingest(tmp_path / "*.parquet", tmp_path / "s.zarr")
    expected = parts[2].combine_first(parts[1]).combine_first(parts[0])
    assert_array_equal(open_store(tmp_path / "s.zarr")["load"].T, expected[ids])


def test_a_manifest_that_lacks_a_newer_field_opens_and_one_that_lacks_an_old_one_is_damaged(tmp_path):
    @dataclass
    class Newer(Manifest):
        sites: str | None = None

    Manifest(step=1800).write(tmp_path)
    assert Newer.read(tmp_path) == Newer(step=1800)
    content = json.loads((tmp_path / "zarr.json").read_text())
    del content["attributes"]["tiles"]
    (tmp_path / "zarr.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="is damaged"):
        Manifest.read(tmp_path)
