import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from dkernel.errors import InputError, RunError
from dkernel.store.files.lock import check_held, holder, locked

HOLD = """
import pathlib, sys
from dkernel.store.files.lock import locked
with locked(pathlib.Path(sys.argv[1]), "train"):
    print("held", flush=True)
    sys.stdin.read()
"""


def test_a_live_writer_refuses_the_next_and_a_killed_one_does_not(tmp_path):
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == b"held\n"
        with pytest.raises(InputError, match=f"dkernel train. .process {run.pid}"), locked(tmp_path, "ingest"):
            pass
        run.kill()
    with locked(tmp_path, "ingest"):
        assert len(list(tmp_path.iterdir())) == 1
    assert not list(tmp_path.iterdir())


def claim_from_elsewhere(folder, silence=0, **owner):
    known = {"purpose": "train", "host": "other", "namespace": None, "pid": 1, "started": 0, "job": None, "restarts": 0}
    claim = folder / ".lock-other"
    claim.write_text(json.dumps(known | owner))
    os.utime(claim, (time.time() - silence,) * 2)
    return claim


@pytest.mark.parametrize("owner", [{}, {"host": socket.gethostname(), "namespace": "another container's"}])
def test_a_writer_that_cannot_be_seen_is_trusted_until_its_heartbeat_stops(tmp_path, owner):
    claim_from_elsewhere(tmp_path, **owner)
    with pytest.raises(InputError, match="is being written"), locked(tmp_path, "ingest"):
        pass
    claim = claim_from_elsewhere(tmp_path, silence=600, **owner)
    assert holder(tmp_path) is None and claim.exists()
    with locked(tmp_path, "ingest"):
        assert not claim.exists()


def test_a_requeued_job_clears_its_own_earlier_lock_on_another_node(tmp_path, monkeypatch):
    claim_from_elsewhere(tmp_path, job="7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    assert holder(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert holder(tmp_path) is None


def test_a_run_whose_lock_was_cleared_may_not_publish(tmp_path):
    with locked(tmp_path, "train"):
        check_held(tmp_path)
        next(tmp_path.iterdir()).unlink()
        claim_from_elsewhere(tmp_path)
        with pytest.raises(RunError, match="lost its lock"):
            check_held(tmp_path)


def test_writers_that_arrive_together_never_overlap(tmp_path):
    def write(_):
        with suppress(InputError), locked(tmp_path, "train"):
            (tmp_path / "inside").touch(exist_ok=False)
            time.sleep(0.005)
            (tmp_path / "inside").unlink()
            return True

    with ThreadPoolExecutor(6) as pool:
        assert any(list(pool.map(write, range(24))))
