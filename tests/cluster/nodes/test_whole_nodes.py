"""Runs in which no node is lost."""

import re
import socket
import ssl
import subprocess

import pytest
from distributed import Client, Security

from tests.cluster.faults import slurm, until
from tests.cluster.nodes.runs import MODES, NODES, Run


def listeners(node):
    """The addresses beyond loopback at which Python processes listen on a node."""
    lines = subprocess.check_output(["slurm-nodes", "on", node, "ss", "-Hlntup"], text=True).splitlines()
    addresses = [line.split()[4] for line in lines if not re.search(r'"(slurm\w+|srun)"', line)]
    return [address for address in addresses if not address.startswith(("127.", "[::1]"))]


def assert_requires_a_certificate(address):
    context = ssl.create_default_context()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    host, port = address.split(":")
    with context.wrap_socket(socket.create_connection((host, int(port)), timeout=120)) as link:
        assert link.getpeercert(binary_form=True)
        # Dask greets whomever it lets in.
        try:
            assert link.recv(1) == b""
        except (ssl.SSLError, ConnectionResetError):
            return


@pytest.mark.parametrize("mode", MODES)
def test_an_undisturbed_run_equals_a_local_one_and_lets_in_nobody_else(local, tmp_path, mode):
    run = Run(tmp_path, local, mode)
    run.stalled()
    for node in NODES:
        addresses = listeners(node)
        assert {address.rpartition(":")[0] for address in addresses} == {socket.gethostbyname(node)}
        for address in addresses:
            assert_requires_a_certificate(address)
    with pytest.raises((OSError, RuntimeError)):
        Client(f"tls://{addresses[0]}", security=Security.temporary(), timeout=2, set_as_default=False)
    run.finish()
    assert not re.search("workers (asked for|were lost)", run.log)
    assert not list((tmp_path / ".cache" / "dkernel").iterdir())


def test_slurms_own_wall_time_signal_requeues_a_run_that_then_resumes(local, tmp_path):
    """Both modes run side by side, since most of the time goes in waiting for SLURM."""
    slurm("scontrol", "create", "PartitionName=shared", "Nodes=ALL", "OverSubscribe=FORCE:4", "LLN=yes", "Default=yes")
    try:
        runs = [Run(tmp_path / mode, local, mode, "/model/groups-") for mode in MODES]
        finished = []
        for run in runs:
            run.stalled(1)
            finished.append(inodes(run, "work/*/model"))
        for run in runs:
            # The signal comes three minutes before the end, which is brought forward to that.
            slurm("scontrol", "update", f"JobId={run.submission.job_id}", "EndTime=now+180")
        for run in runs:
            until(lambda run=run: run.field("Restarts") != "0")
            slurm("scontrol", "update", f"JobId={run.submission.job_id}", "TimeLimit=30")
        for run in runs:
            until(lambda run=run: run.outcomes[0] == "interrupted")
            run.gate.touch()
        for run, before in zip(runs, finished, strict=True):
            run.finish()
            assert run.outcomes == ["interrupted", "done"]
            assert len(before) == 12 and inodes(run, "models/v0001") == before
    finally:
        slurm("scontrol", "update", "PartitionName=nodes", "Default=yes")


def inodes(run, folder):
    return {path.stat().st_ino for path in run.job.parent.glob(f"run-job/{folder}/meters-*/zarr.json")}
