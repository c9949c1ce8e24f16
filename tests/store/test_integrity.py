import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dkernel
from dkernel import InputError, open_store, remove, rollback, undo, verify
from dkernel.cluster.runner import Runner
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import fleet_for, publish
from dkernel.engine.window import forecast_window, training_window
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.covariates import cache
from dkernel.store.files.lock import locked
from dkernel.store.reader import Store
from dkernel.store.versions import Versions
from dkernel.workflows.forecast import write_forecast
from tests.helpers import ROOT, make_job, make_store, run_cli
from tests.store.test_store import frame

FLEET = generate_fleet(3, "2024-04-20", "2024-05-22")
LOADS = FLEET.loads.resample("1h").sum()[:"2024-05-20"]


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


HARMS = {
    "emptied": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "flipped": lambda data: flipped(data, len(data) // 2),
    "flipped at the start": lambda data: flipped(data, 4),
    "flipped at the end": lambda data: flipped(data, len(data) - 9),
    "deleted": lambda data: None,
}


def train(job, work):
    fleet = Fleet(dkernel.load_job(job))
    with locked(fleet.job.output, "train"):
        publish(fleet, fit_fleet(fleet, training_window(fleet, fleet.end), work, Runner()))


def forecast(job):
    job = dkernel.load_job(job)
    fleet = fleet_for(job, version := Versions(job.output).current())
    window, target = forecast_window(fleet, [fleet.end]), job.output / "again.parquet"
    return write_forecast(fleet, version, window, Runner(), fleet.end, target, is_look_back=True)[0].read()


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    make_store(folder, LOADS[:-24], FLEET.weather, FLEET.meters)
    make_store(folder, LOADS[-24:])
    job = make_job(folder, '[data]\ncovariates = ["temperature"]\ntotal = true\n')
    train(job, folder / "work")
    shutil.rmtree(folder / "work")
    return folder


@pytest.mark.parametrize(
    "harm", ["flipped", *(pytest.param(h, marks=pytest.mark.slow) for h in HARMS if h != "flipped")]
)
def test_any_damaged_file_is_found_and_never_changes_an_answer(whole, tmp_path, harm):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    job, store = tmp_path / "job.toml", tmp_path / "fleet.zarr"
    answers = {
        "readings": lambda: open_store(store).to_dataframe(),
        "log": lambda: pd.DataFrame(dkernel.log(store)),
        "forecast": lambda: forecast(job),
    }
    right, refusals = {name: answer() for name, answer in answers.items()}, Counter()
    assert verify(job) == []
    files = [path for folder in (store, tmp_path / "run-job/models") for path in folder.rglob("*") if path.is_file()]
    for path in files:
        data = path.read_bytes()
        path.unlink()
        if (harmed := HARMS[harm](data)) is not None:
            path.write_bytes(harmed)
        cache._arrays.clear()
        assert any(path.is_relative_to(damage.path) for damage in verify(job)), path
        for name, answer in answers.items():
            try:
                assert answer().equals(right[name]), (path, name)
            except InputError:
                refusals[name] += 1
        path.write_bytes(data)
    assert len(files) > 25 and refusals.keys() == answers.keys()


@pytest.mark.parametrize("fixture", [None, "store1-model2.zip"])
def test_no_changed_character_of_an_arrays_metadata_changes_the_readings(whole, tmp_path, fixture):
    if fixture:
        shutil.unpack_archive(ROOT / "tests/formats" / fixture, tmp_path)
    store = tmp_path / "fleet/fleet.zarr" if fixture else shutil.copytree(whole / "fleet.zarr", tmp_path / "fleet.zarr")
    opened = Store(store)
    (loads,), path = opened.slices(256), store / next(iter(opened.manifest.tiles.values())) / "zarr.json"
    right, data, refused = loads.read(opened.first, opened.stop), path.read_bytes(), 0
    for at in [at for at, byte in enumerate(data) if chr(byte).isdigit()]:
        path.write_bytes(flipped(data, at))
        try:
            assert_array_equal(loads.read(opened.first, opened.stop), right)
        except InputError:
            refused += 1
    assert refused > 10


def test_an_emptied_tile_stops_the_next_ingest_and_the_cure_that_verify_names_works(tmp_path):
    history, day = frame("2024-01-01", 30, ["a", "b"]), frame("2024-01-31", 1, ["a", "b"])
    store = make_store(tmp_path, history)
    next(store.glob("load/0.617.*/c.0.0")).write_bytes(b"")
    with pytest.raises(InputError, match="is damaged"):
        make_store(tmp_path, day)
    (damage,) = verify(store)
    assert (damage.meters, damage.start[:10], damage.end[:10]) == (["a", "b"], "2024-01-22", "2024-01-31")
    done = run_cli("verify", store)
    assert done.returncode == 1 and "--damaged" in done.stdout and "readings of 'a', 'b'" in done.stdout
    remove(store, damaged=True)
    make_store(tmp_path, history)
    assert_array_equal(open_store(store)["load"].T, history)
    assert verify(store) == []


def test_undo_cures_the_latest_tile_and_a_damaged_manifest(tmp_path):
    table = frame("2024-01-01", 3, ["a"])
    before = set(make_store(tmp_path, table[:48]).glob("load/0.*"))
    (tile,) = set((store := make_store(tmp_path, table[48:])).glob("load/0.*")) - before
    (tile / "c.0.0").write_bytes(b"rot")
    assert "dkernel undo" in verify(store)[0].cure
    undo(store)
    with pytest.raises(InputError, match="would bring back damaged data"):
        undo(store)
    make_store(tmp_path, table[48:])
    (store / "zarr.json").unlink()
    assert "dkernel undo" in verify(store)[0].cure
    assert "restored" in undo(store).summary
    assert verify(store) == [] and np.array_equal(open_store(store)["load"].T, table)


@pytest.mark.parametrize("part", ["zarr.json", "v0002/meters-0/c.0"])
def test_the_rollback_that_verify_names_cures_a_damaged_version(whole, tmp_path, part):
    shutil.copytree(whole, tmp_path, dirs_exist_ok=True)
    right = forecast(job := tmp_path / "job.toml")
    train(job, tmp_path / "work")
    (tmp_path / "run-job/models" / part).write_bytes(b"")
    name = verify(job)[0].cure.split("`")[1].split()[-1]
    assert any("damaged" in problem for problem in dkernel.status(job).problems)
    assert rollback(job, name) == name
    assert part == "zarr.json" or forecast(job).equals(right)
    assert not any("damaged" in problem for problem in dkernel.status(job).problems)
