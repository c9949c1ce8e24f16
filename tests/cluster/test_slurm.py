"""With a real SLURM. These submit jobs to the default partition."""

import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import psutil
import pytest
from threadpoolctl import threadpool_info

from dkernel import InputError, status, submit, train
from dkernel.cluster.kinds import pool
from dkernel.engine.connect import running
from dkernel.errors import RunError
from tests.cluster.faults import SMALL, cluster_file, forecasts, held, same, slurm, small_job, until
from tests.helpers import ROOT, make_job, run_cli

pytestmark = pytest.mark.slow

SINGLE_NODE = ROOT / "cluster_configs" / "slurm-single-node.toml"
WORKERS = 'kind = "slurm"\n{}\n[jobqueue]\ncores = {}\nmemory = "4GB"\n'
EARLIER = set()
NEVER_STARTS = WORKERS.format('timeout = "{}"', 1) + 'job_extra_directives = ["--hold"]'


def ours(field="%i", states="PD,R"):
    """One field of each job in the queue that these tests made."""
    rows = (row.split("|") for row in slurm("squeue", "-h", "--me", f"--states={states}", f"--format=%i|{field}"))
    return [value for job, value in rows if job not in EARLIER]


@pytest.fixture(scope="module", autouse=True)
def real_slurm():
    if not shutil.which("sbatch") or "SLURM_CONF" not in os.environ:
        pytest.skip("needs a SLURM to submit jobs to: install one, and name its slurm.conf in SLURM_CONF")


@pytest.fixture(autouse=True)
def no_job_left_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr(pool, "_POLL_SECONDS", 0.5)
    EARLIER.update(slurm("squeue", "-h", "--me", "--format=%i"))
    yield
    if left := ours():
        slurm("scancel", *left)
    assert not left, "jobs were left behind"


@pytest.fixture(scope="module")
def trained(tmp_path_factory, client):
    job = small_job(tmp_path_factory.mktemp("local"))
    train(job, client=client)
    return job.parent / "fleet.zarr", forecasts(job, client)


def test_a_submitted_job_with_awkward_paths_gives_the_local_forecasts(trained, client, tmp_path):
    job = make_job(tmp_path / 'it\'s "50%j" $(touch pwned)\n#SBATCH -N 9', SMALL, trained[0], name="a b")
    done = run_cli("submit", "train", job, "--cluster", SINGLE_NODE, "--wait", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    number = re.match(r"Submitted job (\d+)\nLog: .*/train-\1.log\n", done.stdout)[1]
    assert "Published version v0001" in (job.parent / "run-a b" / "logs" / f"train-{number}.log").read_text()
    assert same(forecasts(job, client), trained[1])
    assert not list(tmp_path.rglob("pwned"))


def test_waiting_returns_the_jobs_status_and_an_oversized_job_is_refused(tmp_path):
    job = make_job(tmp_path / "back\\slash 5%j")
    submission = submit("rollback", job, cluster=SINGLE_NODE, arguments=["v7"])
    assert submission.wait() == 2 and "no model" in submission.log.read_text()
    with pytest.raises(InputError, match="SLURM does not accept the job"):
        submit("train", job, cluster=cluster_file(tmp_path, 'kind = "allocation"\ncpus = 60000'))


def test_an_allocation_asked_for_from_outside_gives_the_local_forecasts(trained, client, tmp_path):
    job = make_job(tmp_path, SMALL, trained[0])
    train(job, cluster=SINGLE_NODE)
    assert same(forecasts(job, client), trained[1])
    assert not list(tmp_path.rglob("*.pem"))


def test_workers_as_a_step_of_an_allocation_give_the_local_forecasts(trained, client, tmp_path):
    """This is the path of a job with several nodes: srun, and TLS."""
    job, cluster = make_job(tmp_path, SMALL, trained[0]), cluster_file(tmp_path, 'kind = "allocation"\ncpus = 1')
    slurm("salloc", "--nodes=1", sys.executable, "-m", "dkernel", "train", job, "--cluster", cluster)
    assert same(forecasts(job, client), trained[1])
    until(lambda: not ours())


def test_a_cancelled_worker_job_is_replaced_and_the_forecasts_are_the_local_ones(trained, client, tmp_path):
    job, cancelled = make_job(tmp_path, SMALL, trained[0]), []

    def cancel_once(stage, done, total):
        if done and not cancelled:
            cancelled.extend(ours())
            slurm("scancel", *cancelled)
            until(lambda: not ours(states="R,CG"))

    train(job, cluster=cluster_file(tmp_path, WORKERS.format("", 2)), progress=cancel_once)
    assert len(cancelled) == 1 and same(forecasts(job, client), trained[1])


def test_workers_are_safe_adapt_to_the_work_and_are_relieved_before_their_wall_time(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    cluster = cluster_file(tmp_path, WORKERS.format("min_jobs = 0\njobs = 2", 1))
    gate, last_gate = tmp_path / "gate", tmp_path / "last"

    def look(_):
        listening = [link.laddr for link in psutil.Process().net_connections() if link.status == "LISTEN"]
        return {pool["num_threads"] for pool in threadpool_info()}, {address.ip for address in listening}

    with running(None, cluster, None, None) as runner, ThreadPoolExecutor() as threads:
        assert not ours()
        [(blas_threads, hosts)] = runner.run("s", look, [0])
        assert blas_threads == {1} and not hosts & {"0.0.0.0", "::"}
        assert all(address.startswith("tls://") for address in runner.client.nthreads())
        [first] = ours()
        results = threads.submit(runner.run, "s", partial(held, gate), range(5))
        try:
            until(lambda: len(ours()) == 2)
            assert runner.supplier.relief == 20 * 60
            runner.supplier.relief = 1
            until(lambda: len(ours()) > 2)
            runner.supplier.relief = 20 * 60
            assert first in ours()
            gate.touch()
            assert results.result() == list(range(5))
            results = threads.submit(runner.run, "s", partial(held, last_gate), [0])
            until(lambda: len(ours()) == 1)
        finally:
            gate.touch()
            last_gate.touch()
        assert results.result() == [0]


def test_the_wall_time_signal_requeues_a_run_that_then_resumes(trained, client, tmp_path):
    # On its first start the run stalls on the group, with the meters finished.
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys, time\n"
        "def stall(event, args):\n"
        "    if event == 'os.rename' and '/groups-0' in str(args[1]):\n"
        f"        open({str(tmp_path / 'stalled')!r}, 'w').close()\n"
        "        time.sleep(600)\n"
        "if 'SLURM_RESTART_COUNT' not in os.environ:\n"
        "    sys.addaudithook(stall)\n"
    )
    text = f'kind = "allocation"\ncpus = 1\nprologue = ["export PYTHONPATH=$PYTHONPATH:{tmp_path}"]\n'
    job = make_job(tmp_path, SMALL, trained[0])
    submission = submit("train", job, cluster=cluster_file(tmp_path, text + '[sbatch]\ntime = "30:00"'))
    assert "#SBATCH --signal=B:USR1@180" in submission.script
    until((tmp_path / "stalled").exists)
    finished = {path.stat().st_ino for path in tmp_path.glob("run-job/work/*/model/meters-*/zarr.json")}
    slurm("scancel", "--batch", "--signal=USR1", submission.job_id)
    assert submission.wait() == 0, submission.log.read_text()
    assert [run["outcome"] for run in status(job).runs] == ["interrupted", "done"]
    assert {path.stat().st_ino for path in tmp_path.glob("run-job/models/v0001/meters-*/zarr.json")} == finished
    assert same(forecasts(job, client), trained[1])


def test_a_daily_job_books_its_next_run_even_when_it_fails_and_is_scheduled_once(tmp_path):
    job = make_job(tmp_path)
    first = submit("rollback", job, cluster=SINGLE_NODE, daily=slurm("date", "-d", "-3 hours", "+%H:%M")[0])
    with pytest.raises(InputError, match="already runs daily"):
        submit("rollback", job, cluster=SINGLE_NODE, daily="04:00")
    [begin] = ours("%S")
    slurm("scontrol", "update", f"job={first.job_id}", "StartTime=now")
    assert first.wait() == 2
    assert ours("%j") == [first.name]
    until(lambda: ours("%S") == [begin])
    slurm("scancel", f"--name={first.name}")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_no_job_certificate_or_lock(trained, tmp_path, number):
    job, cluster = make_job(tmp_path, SMALL, trained[0]), cluster_file(tmp_path, NEVER_STARTS.format("1h"))
    command = [sys.executable, "-m", "dkernel", "train", job, "--cluster", cluster]
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        until(ours)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + number
    assert not [*tmp_path.rglob("*.pem"), *tmp_path.rglob(".lock-*")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NEVER_STARTS.format("3s"), "no worker for 3s.*JobHeldUser"),
        (WORKERS.format("jobs = 5", 1) + 'python = "no-such-python"', "before their workers connected.*no-such-python"),
    ],
    ids=["held", "broken"],
)
def test_workers_that_never_come_are_a_clear_error(tmp_path, text, message):
    with pytest.raises(RunError, match=message), running(None, cluster_file(tmp_path, text), None, None) as runner:
        runner.run("s", abs, [1])
