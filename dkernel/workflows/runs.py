"""The record of the runs that wrote to a job's output, a small JSON file each."""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dkernel.store.atomic import clear_drafts, write_json
from dkernel.store.lock import holder

_RUNS_KEPT = 200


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
