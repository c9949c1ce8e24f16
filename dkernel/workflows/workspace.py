"""Folders under a job's output for work in progress."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dkernel import __version__
from dkernel.store.arrays import digest
from dkernel.store.atomic import discard
from dkernel.store.lock import locked
from dkernel.timegrid import DAY
from dkernel.workflows.fleet import Fleet


@contextmanager
def resumable(fleet: Fleet, command: str, *arguments: Any) -> Iterator[Path]:
    """Lock the output, and give a folder that outlives an interruption but not a success.

    Its name is a digest of the job, the store's content and `arguments`, so a later run finds it
    only if it would have written the same.
    """
    job = fleet.job
    key = digest(__version__, job.model_dump(mode="json"), repr(fleet.store.manifest), arguments)
    work = job.output / "work" / f"{command}-{key}"
    with locked(job.output, command):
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
