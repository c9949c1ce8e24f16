"""SLURM as sites configure it."""

import json
import logging
import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from dkernel import InputError, submit
from dkernel.cluster.kinds import pool
from dkernel.cluster.schedule import schedules
from dkernel.engine.connect import running
from dkernel.errors import RunError
from tests.cluster.faults import cluster_file, slurm, until
from tests.helpers import make_job, run_cli

WORKERS = 'kind = "slurm"\n{}\n[jobqueue]\ncores = 1\nmemory = "4GB"\n'
CENSUS = """
import json, sys
from dkernel.engine.connect import running
with running(None, sys.argv[1], None, None) as runner:
    runner.client.wait_for_workers(2, timeout=240)
    workers = runner.client.scheduler_info()["workers"].values()
    print(json.dumps({worker["host"]: worker["memory_limit"] for worker in workers}))
"""


def field(job, code):
    return slurm("squeue", "-h", "--all", "--states=all", f"--jobs={job}", f"--format={code}")[0]


@contextmanager
def resuming(node):
    try:
        yield
    finally:
        subprocess.run(["scontrol", "update", f"NodeName={node}", "State=RESUME"], check=False)


@pytest.fixture
def name_is_loopback():
    """On n1, as Debian sets a host up. Each node's /etc/hosts is its own."""
    hosts = Path("/etc/hosts").read_text()
    write = ["slurm-nodes", "on", "n1", "sh", "-c", "cat >/etc/hosts"]
    subprocess.run(write, input=re.sub(r"\S+ n1\n", "127.0.1.1 n1\n", hosts), text=True, check=True)
    yield
    subprocess.run(write, input=hosts, text=True, check=True)


def test_inside_an_interactive_srun_on_a_host_named_loopback_all_workers_come(name_is_loopback, tmp_path):
    cluster = cluster_file(tmp_path, 'kind = "allocation"\nnodes = 2\ncpus = 1')
    shell = 'if ((SLURM_PROCID == 0)); then exec "$@"; fi'
    srun = ["srun", "--nodelist=n1,n2", "--ntasks-per-node=1", "--wait=0", "bash", "-c", shell, "shell"]
    done = subprocess.run([*srun, sys.executable, "-c", CENSUS, cluster], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout).keys() == {"192.0.2.1", "192.0.2.2"}


def test_an_allocation_shares_out_its_memory_and_is_replaced_without_the_node_that_it_lost(tmp_path):
    cluster = cluster_file(tmp_path, 'kind = "allocation"\nnodes = 3\ncpus = 1\n[sbatch]\nmem = "700M"')
    with running(None, cluster, None, None) as runner, resuming("n3"):

        def workers_of(job):
            runner.supplier.tend(3)
            workers = runner.client.scheduler_info()["workers"].values()
            return [worker["memory_limit"] for worker in workers if worker["name"].startswith(f"{job}-")]

        runner.supplier.tend(3)
        [first] = slurm("squeue", "-h", "--format=%i")
        until(lambda: len(workers_of(first)) == 3 and runner.supplier._hosts)  # The pool has seen it running.
        assert workers_of(first) == [700 * 2**20] * 3
        slurm("scontrol", "update", "NodeName=n3", "State=DRAIN", "Reason=test")
        slurm("scancel", first)
        until(lambda: slurm("sinfo", "-h", "--nodes=n3", "--format=%T") == ["drained"])
        until(lambda: not workers_of(first) and slurm("squeue", "-h", "--states=RUNNING", "--format=%i"))
        [second] = slurm("squeue", "-h", "--states=RUNNING", "--format=%i")
        until(lambda: len(workers_of(second)) == 2)
        assert field(second, "%N") == "n[1-2]"


def test_a_run_with_fewer_workers_than_it_asked_for_says_so_and_keeps_their_logs(tmp_path, caplog):
    text = WORKERS.format("jobs = 2") + 'job_extra_directives = ["--dependency=singleton"]'
    with running(None, cluster_file(tmp_path, text), None, None) as runner:
        caplog.set_level(logging.WARNING)  # Dask has silenced pytest's handler along with its own.
        assert runner.run("s", abs, [-1]) == [1]
    folder = re.search(r"Only 1 of the 2 workers asked for came. .* kept in (.*)\.", caplog.text)[1]
    assert {path.suffix for path in Path(folder).iterdir()} == {".log"}


@pytest.mark.parametrize("squeue", ["honest", "blind"])
def test_an_ordinary_user_on_a_hidden_partition_gets_one_job_and_polls_ever_less(tmp_path, monkeypatch, squeue):
    slurm("scontrol", "create", f"PartitionName={squeue}", "Nodes=ALL", "Hidden=yes")
    calls, commands = tmp_path / "calls", tmp_path / "bin"
    commands.mkdir()
    # Root sees every partition. Only SLURM's commands run as nobody, who may not be able to read this Python.
    for name in ("sbatch", "squeue", "scancel", "scontrol"):
        real = f'cd /; exec setpriv --reuid=nobody --regid=nogroup --clear-groups {shutil.which(name)} "$@"'
        is_blind = (name, squeue) == ("squeue", "blind")
        (commands / name).write_text(f"#!/bin/sh\necho {name} >>{calls}\n{'' if is_blind else real}\n")
        (commands / name).chmod(0o755)
    text = WORKERS.format('timeout = "8s"') + f'queue = "{squeue}"\njob_extra_directives = ["--hold"]'
    with monkeypatch.context() as patch, pytest.raises(RunError, match="no worker for 8s"):
        patch.setenv("PATH", f"{commands}:{os.environ['PATH']}")
        patch.setenv("LOGNAME", "nobody")
        patch.setattr(pool, "_POLL_SECONDS", 0.5)
        with running(None, cluster_file(tmp_path, text), None, None) as runner:
            runner.run("s", abs, [1])
    jobs = slurm("squeue", "-h", "--all", "--states=all", f"--partition={squeue}", "--format=%u:%T")
    assert jobs == ["nobody:CANCELLED"]
    assert calls.read_text().count("squeue") <= 6


def test_the_cluster_file_beats_sbatch_variables_which_fill_in_the_rest(tmp_path, monkeypatch):
    variables = {"TIMELIMIT": "7", "JOB_NAME": "other", "ACCOUNT": "site", "ARRAY_INX": "1-3", "OUTPUT": "/dev/null"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    submission = submit(
        "status", make_job(tmp_path), cluster=cluster_file(tmp_path, "[sbatch]\ntime = 20\nhold = true")
    )
    assert field(submission.job_id, "%l|%j|%a|%K") == f"20:00|{submission.name}|site|N/A"
    assert f"StdOut={submission.log}" in slurm("scontrol", "show", "job", submission.job_id)

    text = WORKERS.format("") + 'walltime = "00:25:00"\njob_extra_directives = ["--hold"]'
    with running(None, cluster_file(tmp_path, text), None, None) as runner:
        runner.supplier.tend(1)
        assert slurm("squeue", "-h", f"--name={runner.supplier.name}", "--format=%l") == ["25:00"]


def test_waiting_ends_when_the_job_is_preempted(tmp_path):
    if "preempt/partition_prio" not in slurm("scontrol", "show", "config"):
        pytest.skip("needs PreemptType=preempt/partition_prio and PreemptMode=CANCEL in SLURM_NODES_CONF")
    slurm("scontrol", "create", "PartitionName=urgent", "Nodes=ALL", "PriorityTier=9")
    cluster = cluster_file(tmp_path, 'prologue = ["sleep 900"]\n[sbatch]\nnodelist = "n1"')
    submission = submit("status", make_job(tmp_path), cluster=cluster)
    until(lambda: field(submission.job_id, "%T") == "RUNNING")
    slurm("sbatch", "--partition=urgent", "--nodelist=n1", "--exclusive", "--output=/dev/null", "--wrap=true")
    until(lambda: field(submission.job_id, "%T") == "PREEMPTED")
    program = f"from dkernel.cluster.slurm import wait; print(wait('{submission.job_id}'))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120) == "1\n"


@pytest.mark.parametrize("trouble", ["deleted", "unwritable"])
def test_a_schedule_outlives_the_loss_of_its_logs(tmp_path, monkeypatch, trouble):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    job, logs = make_job(tmp_path), tmp_path / "run-job" / "logs"
    daily = f"{datetime.now() + timedelta(hours=5):%H:%M}"
    first = submit("rollback", job, cluster=cluster_file(tmp_path, ""), daily=daily)
    shutil.rmtree(logs)
    if trouble == "unwritable":
        logs.touch()
    slurm("scontrol", "update", f"job={first.job_id}", "StartTime=now")
    first.wait()
    until(lambda: slurm("squeue", "-h", f"--name={first.name}", "--format=%r") == ["BeginTime"], 120)
    assert slurm("squeue", "-h", f"--name={first.name}", "--format=%S")[0].endswith(f"T{daily}:00")
    [log] = [first.log] if trouble == "deleted" else tmp_path.glob("dkernel-*.log")
    assert "no model" in log.read_text()


def test_a_schedule_tells_its_next_run_or_that_it_has_none(tmp_path, monkeypatch):
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    job, output, cluster = make_job(tmp_path), tmp_path / "run-job", cluster_file(tmp_path, "")
    soon = subprocess.check_output(["date", "--date=5 hours", "+%FT%H:%M:00%:z"], text=True).strip()
    number = run_cli("submit", "status", job, "--cluster", cluster, "--daily", soon[11:16]).stdout.split()[2]
    monkeypatch.delenv("TZ")
    assert [(each.next_run, each.has_ended) for each in schedules(output)] == [(soon, False)]
    with pytest.raises(InputError, match="already runs daily"):
        submit("status", job, cluster=cluster, daily="04:00")
    slurm("scontrol", "hold", number)
    assert [(each.state, each.has_ended) for each in schedules(output)] == [("stuck", True)]
    slurm("scancel", number)
    [ended] = schedules(output)
    assert (ended.state, ended.next_run, ended.has_ended) == ("missing", None, True)
    assert "schedules/status.json" in ended.message
