"""One writer to a folder at a time, on file systems where ``flock`` cannot be trusted."""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from dkernel.errors import InputError

_PREFIX = ".lock-"
_HEARTBEAT_SECONDS = 15
_SILENT_SECONDS = 180


@contextmanager
def locked(folder: Path, purpose: str) -> Iterator[None]:
    """Hold the write lock of `folder`, creating the folder if need be.

    Each writer first leaves a claim of its own and then looks for others, so two can never both
    go ahead, and clearing a dead claim cannot remove a live one. A claim is dead when its process
    is gone or, seen from another host, when its heartbeat has stopped.
    """
    folder.mkdir(parents=True, exist_ok=True)
    claim = folder / f"{_PREFIX}{uuid.uuid4().hex[:12]}"
    released = threading.Event()
    try:
        _acquire(claim, purpose)
        threading.Thread(target=_beat, args=(claim, released), daemon=True).start()
        yield
    finally:
        released.set()
        claim.unlink(missing_ok=True)


def is_lock(path: Path) -> bool:
    """Whether `path` is a writer's claim."""
    return path.name.startswith(_PREFIX)


def _acquire(claim: Path, purpose: str) -> None:
    started = psutil.Process().create_time() - psutil.boot_time()
    owner = {"purpose": purpose, "host": socket.gethostname(), "pid": os.getpid(), "started": started}
    for _ in range(4):
        claim.write_text(json.dumps(owner), encoding="utf-8")
        # The claim's own time stamp is the file server's clock, which the hosts may not share.
        now = claim.stat().st_mtime
        others = (_holder(path, now) for path in claim.parent.glob(f"{_PREFIX}*") if path != claim)
        if (holder := next(filter(None, others), None)) is None:
            return
        # Two that arrive together see each other. Both step back for a random moment.
        claim.unlink()
        time.sleep(0.02 + os.urandom(1)[0] / 2000)
    raise InputError(
        f"{claim.parent} is being written by {holder}. Wait for it to end, then run again. "
        f"If that run is dead, its lock clears within {_SILENT_SECONDS // 60} minutes."
    )


def _holder(claim: Path, now: float) -> str | None:
    """Who holds `claim`, or None after clearing it if nobody does."""
    try:
        silence, text = now - claim.stat().st_mtime, claim.read_text(encoding="utf-8")
    except FileNotFoundError:
        return None
    try:
        owner = json.loads(text)
        holder = f"`dkernel {owner['purpose']}` (process {owner['pid']} on {owner['host']})"
        here = owner["host"] == socket.gethostname()
        alive = _running(owner["pid"], owner["started"]) if here else silence < _SILENT_SECONDS
    except (ValueError, KeyError):
        # Its owner is about to fill it in and will then see ours, or was killed before it could.
        holder, alive = "", False
        if silence < _SILENT_SECONDS:
            return None
    if not alive:
        claim.unlink(missing_ok=True)
    return holder if alive else None


def _running(pid: int, started: float) -> bool:
    """The start time tells a process from a later one that was given the same id."""
    try:
        process = psutil.Process(pid)
        age_gap = abs(process.create_time() - psutil.boot_time() - started)
        return age_gap < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _beat(claim: Path, released: threading.Event) -> None:
    while not released.wait(_HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(claim)
