"""How worker processes start. The command line uses this before it has imported any library."""

import atexit
import os
import signal
import sys
from contextlib import suppress
from functools import cache
from multiprocessing import forkserver
from pathlib import Path

# Tasks are single-threaded and there is one to a core. Inherited settings would beat Dask's defaults.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")

# Each meter frees and asks for the same few megabytes. Given back to the system, they cost page faults each time.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}

_preload: list[str] = []


def usable_cpus() -> int:
    """The CPUs that this process may use, within any quota of its control group. Dask's count, without its import."""
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # There is no quota.
        quota, period = map(int, _cpu_quota())
        count = min(count, -(-quota // period)) if quota > 0 else count
    return count


def _cpu_quota() -> list[str]:
    root = Path("/sys/fs/cgroup")
    for folder in (root / "cpuacct,cpu", root / "cpu,cpuacct", root / "cpu"):
        if folder.is_dir():
            return [(folder / f"cpu.cfs_{name}_us").read_text("ascii") for name in ("quota", "period")]
    group = Path("/proc/self/cgroup").read_text("utf-8").strip().rpartition(":")[2]
    return (root / group.lstrip("/") / "cpu.max").read_text("ascii").split()


def fork_workers_after(module: str) -> None:
    """From now on, fork local workers from a process that has imported `module`.

    That process lives as long as this one, so it is for the command line alone.
    """
    _preload[:] = [module]


def start_method() -> str | None:
    """Start the process of `fork_workers_after`, which imports while this one goes on. None if there is to be none."""
    return _start_server() if _preload and sys.platform == "linux" else None


@cache
def _start_server() -> str | None:
    method = None
    ours, on_interrupt = dict(os.environ), signal.signal(signal.SIGINT, signal.SIG_IGN)  # The driver handles Ctrl-C.
    # It must import what this process would, and not a user's file of the same name in the working folder.
    os.environ.update(ONE_THREAD | KEEP_MEMORY, PYTHONPATH=os.pathsep.join(sys.path), PYTHONSAFEPATH="1")
    with suppress(OSError):  # As when TMPDIR is too long for a socket's name. Workers then start afresh.
        forkserver.set_forkserver_preload(_preload)
        forkserver.ensure_running()
        method = "forkserver"
        atexit.register(_end_server)
    signal.signal(signal.SIGINT, on_interrupt)
    os.environ.clear()
    os.environ.update(ours)
    return method


def _end_server() -> None:
    """Only once it has been waited for do its workers count in this command's CPU time, as ``time`` reports it."""
    import psutil

    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any("multiprocessing.forkserver" in part for part in child.cmdline()):
                child.kill()
                child.wait()
