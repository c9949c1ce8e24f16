"""Files that another node has just written."""

import os
import time
from contextlib import suppress
from pathlib import Path

import psutil

NFS_SECONDS = 70.0
"""A little more than the longest that an NFS client remembers, by default, that a name does not exist."""

_NETWORKED = ("nfs", "cifs", "smb", "fuse.", "lustre", "gpfs", "beegfs", "ceph", "panfs", "wekafs")


def appears(path: Path, seconds: float | None = None) -> bool:
    """Whether `path` exists, or comes into sight within `seconds`.

    By default it waits only where the writer may have been another node: in a SLURM job, or on a network file system.
    """
    if path.exists():
        return True
    if seconds is None:
        seconds = NFS_SECONDS if "SLURM_JOB_ID" in os.environ or _is_networked(path) else 0
    deadline, pause = time.monotonic() + seconds, 0.05
    while True:
        # Opening a folder makes NFS ask the server whether it has changed, and forget its missing names if so.
        for folder in reversed(path.parents):
            with suppress(OSError):
                os.close(os.open(folder, os.O_RDONLY))
        if (exists := path.exists()) or time.monotonic() >= deadline:
            return exists
        time.sleep(pause)
        pause = min(2 * pause, 2)


def _is_networked(path: Path) -> bool:
    resolved = path.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if resolved.is_relative_to(mount.mountpoint)]
    # Of two mounts on one folder, as with autofs, the later one is in use.
    return bool(mounts) and max(reversed(mounts), key=lambda mount: len(mount.mountpoint)).fstype.startswith(_NETWORKED)
