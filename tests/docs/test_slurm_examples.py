"""The examples that need SLURM. They submit real jobs to the default partition."""

import os
import shutil
import subprocess

import pytest

from tests.docs.examples import needs_slurm, run_page, shell_lines
from tests.docs.manual import PAGES, blocks, page_name

WITH_SLURM = [page for page in PAGES if any(needs_slurm(line) for b in blocks(page) for line in shell_lines(b))]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not shutil.which("sbatch") or "SLURM_CONF" not in os.environ,
        reason="needs a SLURM to submit jobs to: install one, and name its slurm.conf in SLURM_CONF",
    ),
]


@pytest.fixture(autouse=True)
def no_job_left_behind(folder, monkeypatch):
    """A daily job would stay in the queue for ever."""
    monkeypatch.setenv("HOME", str(folder))
    yield
    queue = subprocess.run(["squeue", "-h", "--me", "--format=%i %Z"], capture_output=True, text=True, check=True)
    jobs = (row.partition(" ") for row in queue.stdout.splitlines())
    if ours := [job for job, _, place in jobs if place == str(folder.resolve())]:
        subprocess.run(["scancel", "--quiet", *ours], check=True)


@pytest.mark.parametrize("page", WITH_SLURM, ids=page_name)
def test_the_slurm_examples_of_a_page_run_in_order(page, folder):
    run_page(page, folder, lambda line: needs_slurm(line) or not line.startswith("dkernel "), scripts=False)
