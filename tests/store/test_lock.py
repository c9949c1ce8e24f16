import subprocess
import sys

import pytest

from dkernel.errors import InputError
from dkernel.store.lock import locked

HOLD = """
import pathlib, sys
from dkernel.store.lock import locked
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
