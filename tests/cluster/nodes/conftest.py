"""These tests run on the login host of a private SLURM of three nodes, which they reconfigure and break.

`slurm-nodes run CMD` starts one; `slurm-nodes kill|boot|on NODE` must be on the PATH.
"""

import os
import shutil

import pytest

from dkernel import train
from dkernel.cluster.kinds.local import Local
from tests.cluster.faults import forecasts, slurm, small_job, until
from tests.cluster.nodes.runs import CUT_OFF, NODES
from tests.helpers import ROOT


@pytest.fixture(scope="session")
def private_slurm():
    if "SLURM_NODES_DIR" not in os.environ or not shutil.which("slurm-nodes"):
        pytest.skip("needs a private SLURM of three nodes: run it under `slurm-nodes run`, as .ci/run does")
    slurm("scontrol", "update", "PartitionName=nodes", "LLN=yes")  # Small jobs go to different nodes.


@pytest.fixture(autouse=True)
def idle_nodes(private_slurm, tmp_path, monkeypatch):
    """Each test starts with an empty queue and every node up, whatever the last one left."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    while CUT_OFF:
        slurm("slurm-nodes", "boot", CUT_OFF.pop())
    if jobs := slurm("squeue", "-h", "--all", "--format=%i"):
        slurm("scancel", "--quiet", *jobs)
    until(lambda: slurm("sinfo", "-h", "--Node", "--partition=nodes", "--format=%t") == ["idle"] * len(NODES))


@pytest.fixture(scope="session")
def local(private_slurm, tmp_path_factory):
    """A store, the forecasts of a model that was trained without SLURM, and the client that did so."""
    job = small_job(tmp_path_factory.mktemp("local"), n_meters=12)
    with Local(workers=1).start() as client:
        train(job, client=client)
        yield job.parent / "fleet.zarr", forecasts(job, client), client
