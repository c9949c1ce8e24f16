"""Running a command as a process of its own, and measuring it from outside."""

import os
import re
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from tempfile import TemporaryFile

import psutil

# Closing a cluster takes longer than this, so the last look at a process comes after its work.
_LOOK_SECONDS = 0.05
_LOOKS_PER_SEARCH = 10


@dataclass(frozen=True)
class Cost:
    """What a command took.

    Attributes
    ----------
    wall, cpu, driver_cpu : float
        Seconds. `cpu` is that of the driver and the workers together.
    driver, worker : float
        The peak resident bytes of the command's own process, and of the largest that descends from it.
    output : str
        What it printed.
    """

    wall: float
    cpu: float
    driver_cpu: float
    driver: float
    worker: float
    output: str


def measure(folder: Path, *arguments: object) -> Cost:
    """Run ``dkernel`` with these arguments in `folder`."""
    peaks, cpu = defaultdict[int, float](float), dict[int, float]()
    command = [sys.executable, "-m", "dkernel", *map(str, arguments)]
    with TemporaryFile() as log:
        start = time.perf_counter()
        with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as driver:
            processes = [psutil.Process(driver.pid)]
            for look in count():
                if look % _LOOKS_PER_SEARCH == 0:
                    with suppress(psutil.Error):
                        processes[1:] = processes[0].children(recursive=True)
                for process in processes:
                    with suppress(psutil.Error, OSError):
                        cpu[process.pid] = sum(process.cpu_times()[:2])
                        peaks[process.pid] = max(peaks[process.pid], _high_water_mark(process.pid))
                if driver.poll() is not None:
                    break
                time.sleep(_LOOK_SECONDS)
        wall = time.perf_counter() - start
        log.seek(0)
        output = log.read().decode(errors="replace")
    if driver.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{output}")
    own = peaks.pop(driver.pid)
    return Cost(wall, sum(cpu.values()), cpu[driver.pid], own, max(peaks.values(), default=0), output)


def count_files(folder: Path) -> int:
    """The files under `folder`. A file with two names counts twice."""
    return sum(len(names) for _, _, names in os.walk(folder))


def count_bytes(*folders: Path) -> int:
    """The size of the files under `folders`. A file with two names counts once."""
    found = (path.stat() for folder in folders for path in folder.rglob("*") if path.is_file())
    return sum({status.st_ino: status.st_size for status in found}.values())


def _high_water_mark(pid: int) -> float:
    """The kernel's own record of a process's peak, so that none falls between two looks."""
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text("ascii"))
    return 1024.0 * int(found[1]) if found else 0.0
