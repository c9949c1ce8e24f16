"""Folders under a job's output for work in progress."""

import platform
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dkernel import __version__
from dkernel.store.arrays import digest
from dkernel.store.atomic import clear_drafts, discard
from dkernel.store.lock import locked
from dkernel.timegrid import DAY
from dkernel.workflows.fleet import Fleet
from dkernel.workflows.runs import recorded

_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "numba", "zarr", "distributed", "holidays")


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

    Its name is a digest of the job, the store's content, the packages and `arguments`, so a later
    run finds it only if it would have written the same.
    """
    job = fleet.job
    key = digest(package_versions(), job.model_dump(mode="json"), fleet.content, arguments)
    work = job.output / "work" / f"{command}-{key}"
    clear_drafts(job.output)
    clear_drafts(work.parent)
    for outdated in work.parent.glob(f"{command}-*"):
        if outdated != work:
            discard(outdated)
    work.mkdir(parents=True, exist_ok=True)
    yield work
    discard(work)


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
