"""Refusing, before it is allocated, what would not fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from dkernel.errors import InputError

# Reading the limits takes longer than a fit this small.
_ALWAYS_FITS = 2**25


class TooLarge(InputError, MemoryError):
    """An allocation was refused. The message names the cause and the cure."""


def check_fits(n_bytes: float, what: str, cure: str) -> None:
    """Raise `TooLarge` unless `n_bytes` more can be had.

    `what` starts the message, as in "An exact fit on 90,000 rows", and the sentence `cure` ends it.
    """
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available_bytes()):
        raise TooLarge(f"{what} needs {n_bytes / 1e9:,.2f} GB of memory, and {free / 1e9:,.2f} GB is available. {cure}")


def check_landmarks(count: int) -> None:
    """Raise `TooLarge` unless the few square matrices of a Fixed-Size fit can be had."""
    check_fits(6 * 8 * count**2, f"A fit with {count:,} landmarks", "Use fewer: a few thousand are enough.")


def available_bytes() -> int:
    """What this process may still take: the least that the machine, its cgroups, SLURM and ulimit leave."""
    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().available, *(limit - used.rss for limit in (*_cgroup_limits(), *_slurm_limits()))]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        left.append(limit - used.vms)
    return max(min(left), 0)


def allowed_bytes() -> int:
    """What this process and those that it starts may take in all: the machine's memory, or its job's share."""
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *_slurm_limits()])


def _cgroup_limits(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> Iterator[int]:
    """The limits of this process's cgroup and of all above it, in version 2 or version 1."""
    try:
        lines = membership.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        for folder in (own := Path(group.lstrip("/")), *own.parents):
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield int((mount / folder / name).read_text())


def _slurm_limits() -> Iterator[int]:
    """The job's memory on this node, which some sites enforce by polling instead of by a cgroup."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    if megabytes := number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE"):
        yield megabytes * 2**20
