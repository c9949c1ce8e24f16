"""Cluster files and batch scripts, as far as they can be tested without SLURM."""

import json
import signal
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, Security

from dkernel import InputError, submit, train
from dkernel.cluster import slurm
from dkernel.cluster.hub import hub
from dkernel.cluster.script import command_script
from dkernel.engine.cluster_file import load_cluster
from dkernel.engine.connect import running
from dkernel.errors import RunError
from tests.cluster.faults import cluster_file, small_job
from tests.helpers import ROOT, make_job

SLURM = 'kind = "slurm"\n[jobqueue]\ncores = 2\nmemory = "2GB"\n'
AWKWARD = "a b'c\"d$(touch pwned)`touch pwned`;\n#SBATCH --nodes=9\ntouch pwned"


@pytest.mark.parametrize("path", sorted((ROOT / "cluster_configs").iterdir()), ids=lambda path: path.name)
def test_every_shipped_cluster_file_gives_a_sound_script_and_a_dry_run_writes_nothing(path, tmp_path):
    script = submit("nightly", make_job(tmp_path), cluster=path, daily="2:30", dry_run=True).script
    assert "#SBATCH --begin=02:30\n#SBATCH --dependency=singleton" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    assert [file.name for file in tmp_path.iterdir()] == ["job.toml"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "slurn"', "Did you mean 'slurm'"),
        ('kind = "allocation"\nnode = 2', "Did you mean 'nodes'"),
        ("cpus = 8", 'It goes with kind = "allocation"'),
        ('kind = "allocation"\npartition = "short"', r"It belongs under \[sbatch\]"),
        ('kind = "slurm"\ncores = 8', r"It belongs under \[jobqueue\]"),
        ('kind = "allocation"\ncpus = 0', "cpus must be at least 1"),
        ('kind = "allocation"\n[sbatch]\nntasks = 4', "follows from nodes and cpus"),
        ('[sbatch]\noutput = "x"', "Remove it"),
        ('[sbatch]\n"a b" = "x"', "not a long option"),
        ('timeout = "soon"', "not a length of time"),
        ('memory_limit = "lots"', "a size such as"),
        ('kind = "scheduler"', "address or its scheduler_file"),
        ('kind = "slurm"', "jobqueue.cores is missing"),
        (SLURM + 'wall_time = "1:00:00"', "Did you mean 'walltime'"),
        (SLURM + "security = false", "set by dkernel"),
        ("min_jobs = 3\n" + SLURM, "between 0 and jobs"),
    ],
)
def test_a_bad_cluster_file_gets_one_line_that_names_the_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as error:
        load_cluster(cluster_file(tmp_path, text))
    assert "\n" not in str(error.value)


def test_options_reach_dask_jobqueue_and_workers_leave_before_their_wall_time(tmp_path):
    text = SLURM + 'queue = "short"\nwalltime = "01:00:00"\njob_extra_directives = ["--qos=low"]'
    handler = signal.getsignal(signal.SIGINT)
    script = load_cluster(cluster_file(tmp_path, text)).job("tls://head:1", ["--tls-key", "a b"]).job_script()
    for part in ("-p short", "--qos=low", "--nthreads 1", "--nworkers 2", "--lifetime 3300s", "--tls-key 'a b'"):
        assert part in script
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parametrize("requeues", [0, 2])
def test_text_stays_text_in_a_script_and_the_commands_status_is_the_scripts(tmp_path, requeues):
    folder = tmp_path / AWKWARD
    folder.mkdir()
    program = "import json, os, sys; print(json.dumps([os.getcwd(), sys.argv[1]])); sys.exit(3)"
    script = command_script([sys.executable, "-c", program, AWKWARD], folder, {"comment": AWKWARD}, [], requeues)
    done = subprocess.run(["bash", "-c", script.text], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, json.loads(done.stdout)) == (3, [str(folder), AWKWARD])
    assert script.arguments == (f"--comment={AWKWARD}",)
    assert not list(tmp_path.rglob("pwned"))


@pytest.mark.parametrize(
    ("options", "message"), [({"command": "trian"}, "Did you mean 'train'"), ({"daily": "25:00"}, "time of day")]
)
def test_a_bad_submission_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        submit(**{"command": "train"} | options, job=make_job(tmp_path), cluster=cluster_file(tmp_path, ""))


def test_a_machine_without_slurm_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="There is no SLURM here"):
        submit("train", make_job(tmp_path), cluster=cluster_file(tmp_path, ""))


def test_slurms_times_are_read_in_each_of_their_forms():
    times = {
        30: 1800,
        "2:05": 125,
        "1:02:03": 3723,
        "1-2": 93600,
        "1-0:30": 88200,
        "2-0:0:1": 172801,
        "UNLIMITED": None,
    }
    assert {text: slurm.seconds(text) for text in times} == times


def test_an_existing_scheduler_is_used_and_left_running(client, tmp_path):
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    cluster = cluster_file(tmp_path, 'kind = "scheduler"\nscheduler_file = "scheduler.json"')
    assert train(small_job(tmp_path), cluster=cluster).statuses == {"fitted": 3}
    assert client.submit(abs, -1).result() == 1


def test_a_scheduler_for_other_nodes_lets_in_only_its_owner_and_no_workers_is_a_clear_error(tmp_path):
    with hub(str(tmp_path), None, {"host": "127.0.0.1"}) as started:
        modes = {stat.S_IMODE(path.stat().st_mode) for path in started.folder.iterdir()}
        assert (stat.S_IMODE(started.folder.stat().st_mode), modes) == (0o700, {0o600})
        with pytest.raises((OSError, RuntimeError)):
            Client(started.address, security=Security.temporary(), timeout=1, set_as_default=False)
        keys = {"tls_ca_file": "ca_file", "tls_cert": "cert", "tls_key": "key"}
        text = "".join(f"{key} = '{started.folder / name}.pem'\n" for key, name in keys.items())
        cluster = cluster_file(tmp_path, f'kind = "scheduler"\naddress = "{started.address}"\ntimeout = "2s"\n{text}')
        with pytest.raises(RunError, match="no worker for 2s"), running(None, cluster, None, None) as runner:
            runner.run("s", abs, [1])
    assert not Path(started.folder).exists()
