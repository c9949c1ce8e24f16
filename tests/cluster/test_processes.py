import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from dkernel.cluster.processes import usable_cpus
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import ROOT, make_job, make_store

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are forked on Linux alone")

# Like the installed script, this does not import from the working folder.
COMMAND = [sys.executable, "-P", "-c", f"import sys; sys.path.append({str(ROOT)!r}); import dkernel.cli as c; c.main()"]


@pytest.fixture
def job(tmp_path):
    make_store(tmp_path, generate_fleet(6, "2024-05-01", "2024-06-01").loads)
    return make_job(tmp_path)


def start_training(job, flags=("--workers", "2")):
    """The driver, once it has workers, and those: they are its grandchildren."""
    driver = subprocess.Popen([*COMMAND, "train", job, *flags], stderr=subprocess.PIPE, text=True)
    while driver.poll() is None:
        if len(workers := [w for child in psutil.Process(driver.pid).children() for w in child.children()]) >= min(
            2, usable_cpus()
        ):
            return driver, workers
        time.sleep(0.01)
    pytest.fail(f"No worker was forked: {driver.stderr.read()}")


def test_workers_import_no_file_from_the_working_folder(job):
    (job.parent / "holidays.py").write_text("open('imported', 'w')")
    subprocess.run([*COMMAND, "train", job, "--workers", "1"], cwd=job.parent, check=True)
    assert not (job.parent / "imported").exists()


@pytest.mark.slow
def test_workers_start_afresh_where_the_temporary_folder_is_too_deep_for_a_socket(job):
    (deep := Path(job.parent, "t" * 120)).mkdir()
    subprocess.run([*COMMAND, "train", job, "--workers", "1"], env=os.environ | {"TMPDIR": str(deep)}, check=True)
    assert (job.parent / "run-job" / "models" / "v0001").is_dir()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("flags", [("--workers", "2"), ()], ids=["dask", "forked"])
def test_no_process_outlives_the_driver(job, number, flags):
    make_store(job.parent, generate_fleet(120, "2024-05-01", "2024-06-01").loads)
    driver, _ = start_training(job, flags)
    family = psutil.Process(driver.pid).children(recursive=True)
    driver.send_signal(number)
    driver.communicate(timeout=120)  # Standard error closes when the last of them has ended.
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in psutil.wait_procs(family, timeout=5)[1])


@pytest.mark.slow
def test_the_driver_waits_for_the_process_that_its_workers_are_forked_from(job):
    driver, workers = start_training(job)
    server = workers[0].parent()
    driver.wait(timeout=120)
    assert not server.is_running()
