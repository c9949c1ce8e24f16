"""The runs that write to a job's output: a small JSON record of each, and its folder for work in progress."""

import json
import os
import platform
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dkernel import __version__
from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import Fleet
from dkernel.store.files.arrays import digest
from dkernel.store.files.atomic import clear_drafts, discard, make_volatile, recover_volatile, write_json
from dkernel.store.files.lock import holder, locked
from dkernel.timegrid import DAY

_RUNS_KEPT = 200
_WORK_LAYOUT = 2  # Raised when the bundles in a work folder change, so that no run resumes from older ones.
_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "numba", "zarr", "distributed", "holidays")


@contextmanager
def recorded(output: Path, command: str) -> Iterator[dict[str, Any]]:
    """Record a run and how it ends. Only for the holder of the lock. Setting its ``error`` fails it."""
    folder, started = output / "runs", datetime.now(UTC)
    path = folder / f"{started:%Y%m%dT%H%M%S.%fZ}.json"
    run: dict[str, Any] = {"format_version": 1, "command": command, "started": started.isoformat(timespec="seconds")}
    run |= {"host": socket.gethostname(), "slurm_job": os.environ.get("SLURM_JOB_ID")}
    run |= {"outcome": "running", "seconds": None, "error": None}
    clear_drafts(folder)
    for old in sorted(folder.glob("*.json"))[:-_RUNS_KEPT]:
        old.unlink()
    write_json(path, run)
    try:
        yield run
        run["outcome"] = "failed" if run["error"] else "done"
    except Exception as error:
        run |= {"outcome": "failed", "error": str(error) or type(error).__name__}
        raise
    finally:
        run["seconds"] = round((datetime.now(UTC) - started).total_seconds(), 1)
        with suppress(OSError):  # A full disk must not hide the error that it caused.
            write_json(path, run | {"outcome": run["outcome"].replace("running", "interrupted")})


def read_runs(output: Path) -> list[dict[str, Any]]:
    """The runs, oldest first, each "running", "done", "failed" or "interrupted"."""
    runs = []
    for path in sorted((output / "runs").glob("[0-9]*.json")):
        with suppress(FileNotFoundError, ValueError):
            runs.append(json.loads(path.read_bytes()))
    # A run that was killed could not say so.
    for run in runs[:-1] if holder(output) else runs:
        run["outcome"] = run["outcome"].replace("running", "interrupted")
    return runs


@cache
def package_versions() -> dict[str, str]:
    """The release of Python and of each package that a result depends on."""
    return {"dkernel": __version__, "python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


@contextmanager
def resumable(fleet: Fleet, command: str, *arguments: Any) -> Iterator[Path]:
    """Lock the output, record the run, and give its `work_folder`."""
    output = fleet.job.output
    with locked(output, command), recorded(output, command), work_folder(fleet, command, *arguments) as work:
        yield work


@contextmanager
def work_folder(fleet: Fleet, command: str, *arguments: Any) -> Iterator[Path]:
    """A folder that outlives an interruption but not a success. Only for the holder of the output's lock.

    Its name is a digest of the fleet's inputs, the packages and `arguments`, so a later
    run finds it only if it would have written the same.
    """
    job = fleet.job
    key = digest(_WORK_LAYOUT, package_versions(), fleet.inputs, arguments)
    work = job.output / "work" / f"{command}-{key}"
    clear_drafts(job.output)
    clear_drafts(work.parent)
    for outdated in work.parent.glob(f"{command}-*"):
        if outdated != work:
            discard(outdated)
    recover_volatile(work)
    work.mkdir(parents=True, exist_ok=True)
    yield work
    discard(work)


def spare_disk(work: Path, runner: Runner) -> None:
    """Work without a cluster is short, and quicker to repeat after a power cut than to write to the disk."""
    if runner.client is None:
        make_volatile(work)


@contextmanager
def scratch(output: Path) -> Iterator[Path]:
    """A folder that workers can reach, for a command that takes no lock."""
    parent = output / "work"
    parent.mkdir(parents=True, exist_ok=True)
    for left in parent.glob("scratch-*"):
        with suppress(FileNotFoundError):
            if left.stat().st_mtime < time.time() - DAY:
                shutil.rmtree(left, ignore_errors=True)
    with TemporaryDirectory(prefix="scratch-", dir=parent, ignore_cleanup_errors=True) as name:
        yield Path(name)
