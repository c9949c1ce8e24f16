"""Things that go wrong on purpose, and a small job for them to go wrong in."""

import os
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dkernel import forecast
from dkernel.forecasting.kinds.lssvr import FixedSize
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store

SMALL = '[data]\ntotal = true\n[model]\nkind = "fixed_size"\nn_landmarks = 16\n'
POISON = 12345.0


@dataclass(frozen=True, kw_only=True)
class Faulty(FixedSize):
    """Kills its process on a reading of POISON, and raises on one of -POISON."""

    def fit(self, load, *args):
        if (load == POISON).any():
            os.kill(os.getpid(), signal.SIGKILL)
        if (load == -POISON).any():
            raise ArithmeticError("poisoned")
        return super().fit(load, *args)

    def predict(self, state, load, *args, **options):
        if (load == POISON).any():
            os.kill(os.getpid(), signal.SIGKILL)
        return super().predict(state, load, *args, **options)


def small_fleet(n_meters=3):
    return generate_fleet(n_meters, "2024-05-01", "2024-05-21")


def small_job(folder, n_meters=3):
    make_store(folder, small_fleet(n_meters).loads)
    return make_job(folder, SMALL)


def cluster_file(folder, text):
    (folder / "cluster.toml").write_text(text)
    return folder / "cluster.toml"


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def forecasts(job, client):
    return forecast(job, client=client).read().pivot(index="time", columns="meter", values="forecast")


def same(left, right):
    return left.shape == right.shape and np.allclose(left, right, rtol=1e-9, atol=1e-12)


def until(condition, seconds=300):
    """The first true value of `condition`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.1)
    return value


def held(gate, item):
    """A task that says where it runs, and goes on once the file `gate` exists."""
    Path(f"{gate}-{os.environ.get('SLURM_JOB_ID', 0)}-{os.getpid()}").touch()
    until(Path(gate).exists)
    return item
