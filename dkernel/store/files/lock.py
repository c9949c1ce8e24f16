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
from typing import Any

import psutil

from dkernel.errors import InputError, RunError

_PREFIX = ".lock-"
_HEARTBEAT_SECONDS = 15
_SILENT_SECONDS = 180


class Busy(InputError):
    """Another run holds the lock."""


@contextmanager
def locked(folder: Path, purpose: str) -> Iterator[None]:
    """Hold the write lock of `folder`, creating the folder if need be.

    Each writer first leaves a claim of its own and then looks for others, so two can never both
    go ahead, and clearing a dead claim cannot remove a live one. A claim is dead when its process
    is gone, when SLURM has since restarted its job or, seen from elsewhere, when its heartbeat has stopped.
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


def holder(folder: Path) -> str | None:
    """Who is writing to `folder`, if anybody. This changes nothing."""
    return next(filter(None, (_judge(claim, time.time())[0] for claim in folder.glob(f"{_PREFIX}*"))), None)


def check_held(folder: Path) -> None:
    """Refuse to go on if this process fell silent for so long that its claim was cleared."""
    for claim in folder.glob(f"{_PREFIX}*"):
        with suppress(FileNotFoundError, ValueError):
            if _identity().items() <= json.loads(claim.read_bytes()).items():
                return
    raise RunError(f"This run lost its lock on {folder}, perhaps while it was suspended. Run it again.")


def _identity() -> dict[str, Any]:
    try:  # Containers may share a host's name, and not see each other's processes.
        namespace = str(Path("/proc/self/ns/pid").readlink())
    except OSError:
        namespace = None
    job, restarts = os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_RESTART_COUNT") or 0)
    return {"host": socket.gethostname(), "namespace": namespace, "pid": os.getpid(), "job": job, "restarts": restarts}


def _acquire(claim: Path, purpose: str) -> None:
    started = psutil.Process().create_time() - psutil.boot_time()
    owner = {"purpose": purpose, "started": started, **_identity()}
    for _ in range(4):
        claim.write_text(json.dumps(owner), encoding="utf-8")
        # The claim's own time stamp is the file server's clock, which the hosts may not share.
        now = claim.stat().st_mtime
        others = {path: _judge(path, now) for path in claim.parent.glob(f"{_PREFIX}*") if path != claim}
        for path, (_, is_dead) in others.items():
            if is_dead:
                path.unlink(missing_ok=True)
        if not (writers := [name for name, _ in others.values() if name]):
            return
        # Two that arrive together see each other. Both step back for a random moment.
        claim.unlink()
        time.sleep(0.02 + os.urandom(1)[0] / 2000)
    raise Busy(
        f"{claim.parent} is being written by {writers[0]}. Wait for it to end, then run again. "
        f"If that run is dead, its lock clears within {_SILENT_SECONDS // 60} minutes."
    )


def _judge(claim: Path, now: float) -> tuple[str | None, bool]:
    """Who holds `claim`, if anybody, and whether it is dead."""
    try:
        # Opening it first makes NFS ask the server for its time stamp.
        text, is_silent = claim.read_bytes(), now - claim.stat().st_mtime > _SILENT_SECONDS
    except FileNotFoundError:
        return None, False
    except PermissionError:
        is_silent = now - claim.stat().st_mtime > _SILENT_SECONDS
        return None if is_silent else "another user's run", is_silent
    try:
        owner, us = json.loads(text), _identity()
        name = f"`dkernel {owner['purpose']}` (process {owner['pid']} on {owner['host']})"
        if all(owner[key] == us[key] for key in ("host", "namespace")):
            is_dead = not _running(owner["pid"], owner["started"])
        else:
            is_dead = is_silent or (owner["job"] == us["job"] and owner["restarts"] < us["restarts"])
    except (ValueError, KeyError, TypeError):
        # Its owner is about to fill it in and will then see ours, or was killed before it could.
        return None, is_silent
    return None if is_dead else name, is_dead


def _running(pid: int, started: float) -> bool:
    """The start time tells a process from a later one that was given the same id."""
    try:
        process = psutil.Process(pid)
        age_gap = abs(process.create_time() - psutil.boot_time() - started)
        return age_gap < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _beat(claim: Path, released: threading.Event) -> None:
    while not released.wait(_HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(claim)
