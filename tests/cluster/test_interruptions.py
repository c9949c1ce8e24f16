import errno
import itertools
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import dkernel
from dkernel import InputError, backtest, ingest, nightly, open_store, status, train
from dkernel.store.files.lock import is_lock, locked
from tests.cluster.faults import SMALL, forecasts, same, small_fleet, small_job
from tests.helpers import ROOT, make_job, make_store, snapshot

FAULTS = {"kill": -signal.SIGKILL, "full disk": errno.ENOSPC}


@pytest.fixture(scope="module")
def sabotage():
    """Runs a command with the fault at one point after another, and yields after each run that it stopped."""
    program = [sys.executable, "-m", "tests.cluster.saboteur"]
    with subprocess.Popen(program, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def points(folder, fault, stride, command, *arguments, within=""):
            pristine = shutil.copytree(folder, folder.with_name(f"{folder.name}-pristine"))
            for at in itertools.count(1, stride):
                shutil.rmtree(folder)
                shutil.copytree(pristine, folder)
                order = {"folder": str(folder / within), "command": command, "arguments": list(map(str, arguments))}
                print(json.dumps(order | {"fault": fault, "at": at}), file=process.stdin, flush=True)
                if not (code := int(process.stdout.readline())):
                    assert at > 4 * stride, "the fault hardly ever struck"
                    return
                assert code == FAULTS[fault]
                yield at

        yield points


def stop_after(stage, count):
    def progress(name, done, total):
        if (name, done) == (stage, count):
            raise KeyboardInterrupt

    return progress


def finished_batches(job):
    return {path: path.stat().st_ino for path in job.parent.glob("run-job/work/*/**/model/meters-*/zarr.json")}


def test_an_interrupted_train_keeps_its_finished_batches(client, tmp_path):
    job = small_job(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        train(job, client=client, progress=stop_after("fit meters", 3))
    assert [run["outcome"] for run in status(job).runs] == ["interrupted"]
    finished = finished_batches(job)
    version = train(job, client=client).path
    assert {path.stat().st_ino for path in version.glob("meters-*/zarr.json")} == set(finished.values())
    assert not list((tmp_path / "run-job" / "work").iterdir())


def test_an_interrupted_backtest_keeps_its_finished_batches(client, tmp_path):
    job, later = small_job(tmp_path), []
    with pytest.raises(KeyboardInterrupt):
        backtest(job, client=client, progress=stop_after("forecast meters", 3))
    finished = finished_batches(job)
    resumed = backtest(job, client=client, progress=lambda *_: later.append(finished_batches(job))).read()
    assert len(finished) == 3 and later[-1] == finished
    assert_frame_equal(resumed, backtest(job, client=client).read())


@pytest.mark.parametrize("change", ["readings", "settings"])
def test_work_made_from_other_data_or_settings_is_not_reused(client, tmp_path, change):
    job = small_job(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        train(job, client=client, progress=stop_after("fit groups", 1))
    if change == "readings":
        make_store(tmp_path, small_fleet().loads.iloc[200:500] * 2)
    text = SMALL if change == "readings" else "seed = 1\n" + SMALL
    job, fresh = make_job(tmp_path, text), make_job(tmp_path, text, name="fresh")
    assert train(job, client=client).version == train(fresh, client=client).version
    assert same(forecasts(job, client), forecasts(fresh, client))


@pytest.mark.parametrize("command", ["train", "backtest", "nightly"])
def test_a_second_writer_to_an_output_is_refused(client, tmp_path, command):
    job = small_job(tmp_path)
    with locked(tmp_path / "run-job", "train"):
        with pytest.raises(InputError, match="is being written by `dkernel train`"):
            getattr(dkernel, command)(job, client=client)
        assert "dkernel train" in status(job).running


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_an_ingest_that_dies_anywhere_leaves_the_old_store_or_the_new(sabotage, tmp_path, fault):
    loads, folder = small_fleet().loads, tmp_path / "site"
    store, file = make_store(folder, loads.iloc[:500, :2]), tmp_path / "more.parquet"
    loads.iloc[400:].mul(2).to_parquet(file)
    old, whole = open_store(store).load(), shutil.copytree(store, tmp_path / "whole")
    ingest(file, whole)
    new = open_store(whole).load()
    for _ in sabotage(folder, fault, 2 if fault == "kill" else 1, "ingest", file, store):
        assert any(open_store(store).load().equals(state) for state in (old, new))
        ingest(file, store)
        found, expected = snapshot(store), snapshot(whole)
        change = Path("history/000002/zarr.json")  # It holds the time of day.
        assert found.pop(change) and expected.pop(change) and found == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "stride", "within"), [("kill", 11, ""), ("kill", 1, "run-job/models"), ("full disk", 5, "")]
)
def test_a_train_that_dies_anywhere_leaves_a_whole_version(sabotage, client, tmp_path, fault, stride, within):
    job = small_job(tmp_path / "site", 2)
    train(job, origin="2024-05-15", client=client)
    whole = shutil.copytree(job.parent, tmp_path / "whole") / job.name
    train(whole, client=client)
    expected = {"v0001": forecasts(job, client), "v0002": forecasts(whole, client)}
    assert not same(*expected.values())
    for _ in sabotage(job.parent, fault, stride, "train", job, within=within):
        state = status(job)
        assert state.running is None and state.versions[-1]["name"] == state.current
        assert same(forecasts(job, client), expected[state.current])
        train(job, client=client)
        assert same(forecasts(job, client), expected["v0002"])


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "stride"), [("kill", 11), ("full disk", 9)])
def test_a_night_that_dies_anywhere_ends_the_same_when_run_again(sabotage, client, tmp_path, fault, stride):
    loads, folder = small_fleet(2).loads, tmp_path / "site"
    make_store(folder, loads[:"2024-05-19"])
    job = make_job(folder, SMALL + "[nightly]\nreport = false\n")
    nightly(job, client=client)
    (folder / "inbox").mkdir()
    loads["2024-05-20":].to_parquet(folder / "inbox" / "day.parquet")
    (folder / "inbox" / "bad.csv").write_text("nothing to read")

    def outcome(job):
        summary = nightly(job, client=client).summary
        files = sorted((file["file"], "reason" in file) for file in summary["files"])
        table = (job.parent / "run-job" / "forecasts" / "20240520T2300Z.parquet").read_bytes()
        inbox = {path for path in snapshot(job.parent / "inbox") if not is_lock(path)}
        return summary["version"], summary["scores"], files, table, inbox

    expected = outcome(shutil.copytree(folder, tmp_path / "whole") / job.name)
    for _ in sabotage(folder, fault, stride, "nightly", job):
        assert outcome(job) == expected


ON_A_SMALL_DISK = """
mount -t tmpfs -o size=4m none "$1/run-job" || exit 77
cp -r "$1/saved/." "$1/run-job"
head -c $(($(df --output=avail -B1 "$1/run-job" | tail -1) - 32768)) /dev/zero >"$1/run-job/ballast"
"$0" -m dkernel train "$1/job.toml" --workers 1
status=$?
rm -r "$1/run-job/ballast" "$1/saved" && cp -r "$1/run-job" "$1/saved"
exit $status
"""


@pytest.mark.slow
def test_a_disk_that_really_fills_gives_one_message_and_loses_nothing(client, tmp_path):
    if not shutil.which("unshare") or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("needs the right to mount a small disk in a namespace of its own")
    job, output, saved = small_job(tmp_path), tmp_path / "run-job", tmp_path / "saved"
    train(job, client=client)
    expected = forecasts(job, client)
    output.rename(saved)
    output.mkdir()
    command = ["unshare", "--mount", "bash", "-c", ON_A_SMALL_DISK, sys.executable, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip("needs the right to mount a small disk")
    assert done.returncode == 1 and "No space left on device" in done.stderr and "Traceback" not in done.stderr
    saved.rename(output)
    assert status(job).current == "v0001" and same(forecasts(job, client), expected)
    assert train(job, client=client).version == "v0002" and same(forecasts(job, client), expected)
