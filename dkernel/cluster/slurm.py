"""SLURM's own commands. Users' text reaches them as arguments, never through a shell."""

import getpass
import os
import re
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dkernel.errors import InputError, RunError

# What one job sets for its own steps. A job that is submitted from inside it must not inherit them.
INHERITED = (
    *("SLURM_MEM_PER_CPU", "SLURM_MEM_PER_NODE", "SLURM_CPUS_PER_TASK", "SLURM_TRES_PER_TASK"),
    *("SLURM_CPU_BIND", "SLURM_NTASKS", "SLURM_NTASKS_PER_NODE", "SLURM_RESTART_COUNT"),
)
_ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE")
_ANSWER_SECONDS = 120
_LONGEST_PAUSE = 15.0


@dataclass(frozen=True)
class Queued:
    """A job that is waiting or running, and the `seconds` that it has run for."""

    running: bool
    seconds: int
    reason: str


def check(script: str, arguments: Sequence[str] = ()) -> None:
    """Refuse a job that SLURM would reject, or would leave in the queue for ever."""
    try:
        _call("sbatch", "--test-only", *arguments, text=script)
    except RunError as error:
        raise InputError(f"SLURM does not accept the job ({error}). Change what the cluster file asks for.") from None


def submit(script: str, arguments: Sequence[str] = ()) -> str:
    """Submit a batch script, and return the job's id."""
    return _call("sbatch", "--parsable", *arguments, text=script).split()[-1].partition(";")[0]


def queued(name: str) -> dict[str, Queued]:
    """This user's jobs of this name, by id."""
    selection = (f"--user={getpass.getuser()}", f"--name={name}", "--states=PENDING,CONFIGURING,RUNNING,SUSPENDED")
    rows = (line.split("|", 3) for line in _call("squeue", "-h", *selection, "--format=%i|%T|%M|%r").splitlines())
    return {job: Queued(state == "RUNNING", seconds(used) or 0, reason) for job, state, used, reason in rows}


def cancel(job: str) -> None:
    """Cancel a job by its id."""
    _call("scancel", "--quiet", job)


def cancel_named(name: str) -> None:
    """Cancel this user's jobs of this name, among them any whose id never reached us."""
    _call("scancel", "--quiet", f"--user={getpass.getuser()}", f"--name={name}")


def wait(job: str) -> int:
    """The exit status of a job, once it has ended for good; 1 if SLURM ended it."""
    pause = 0.5
    while True:
        try:
            fields = _call("scontrol", "--oneliner", "show", "job", job)
        except RunError as error:
            if "Invalid job id" in str(error):
                raise RunError(f"SLURM no longer knows the job {job}. Its log tells how it ended.") from None
        else:
            state, status = (re.findall(rf" {key}=(\w+)", fields)[0] for key in ("JobState", "ExitCode"))
            if state in _ENDED:
                return 0 if state == "COMPLETED" else (state == "FAILED" and int(status)) or 1
        time.sleep(pause)
        pause = min(pause * 1.1, _LONGEST_PAUSE)


def log_path(folder: Path, stem: str, job: str) -> Path:
    """The log of a job. In a path with a backslash SLURM fills in no id, so there jobs share one."""
    return folder / (f"{stem}.log" if "\\" in str(folder) else f"{stem}-{job}.log")


def log_pattern(folder: Path, stem: str) -> str:
    """The value of ``--output`` that gives `log_path`."""
    if "\\" in str(folder):
        return str(log_path(folder, stem, "")).replace("\\", "\\\\")
    return str(log_path(Path(str(folder).replace("%", "%%")), stem, "%j"))


def seconds(duration: object) -> int | None:
    """A time in one of SLURM's forms: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. None for anything else."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(duration))
    if not match:
        return None
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * 86400 + sum(part * unit for part, unit in zip(parts, units, strict=False))


def _call(*command: str, text: str = "") -> str:
    environment = {name: value for name, value in os.environ.items() if name not in INHERITED}
    try:
        # In a session of its own, so that Ctrl-C cannot cut a cancellation short.
        done = subprocess.run(
            command,
            input=os.fsencode(text),
            capture_output=True,
            env=environment,
            timeout=_ANSWER_SECONDS,
            start_new_session=True,
        )
    except FileNotFoundError:
        raise InputError(
            f"There is no SLURM here: {command[0]} was not found. Run this on the cluster's login node."
        ) from None
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} gave no answer in {_ANSWER_SECONDS} seconds.") from None
    if done.returncode:
        raise RunError(" ".join(done.stderr.decode(errors="replace").split()) or f"{command[0]} failed")
    return done.stdout.decode(errors="replace")
