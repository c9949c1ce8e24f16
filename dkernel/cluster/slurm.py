"""SLURM's own commands. Users' text reaches them as arguments, never through a shell."""

import getpass
import logging
import os
import re
import shlex
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from dkernel.errors import InputError, RunError

logger = logging.getLogger(__name__)

# What a job, or an interactive step, sets for its own tasks. No other step or job may inherit them.
OF_A_STEP = (
    *("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK", "SLURM_TRES_PER_TASK", "SLURM_NTASKS", "SLURM_NPROCS"),
    *("SLURM_NTASKS_PER_NODE", "SLURM_CPU_BIND", "SLURM_CPU_BIND_LIST", "SLURM_CPU_BIND_TYPE", "SLURM_DISTRIBUTION"),
)
INHERITED = (*OF_A_STEP, "SLURM_MEM_PER_CPU", "SLURM_MEM_PER_NODE", "SLURM_RESTART_COUNT")
# Defaults with which a job could not be followed, and which no option of ours would override.
UNWANTED = ("SBATCH_WAIT", "SBATCH_ARRAY_INX", "SBATCH_ERROR", "SBATCH_CLUSTERS")
_FILTERS = ("SQUEUE_", "SINFO_", "SCANCEL_", "SCONTROL_")
_ENDED = (
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE"),
    *("PREEMPTED", "REVOKED", "SPECIAL_EXIT"),
)
_ANSWER_SECONDS = 120
_LONGEST_PAUSE = 15.0


@dataclass(frozen=True)
class Queued:
    """A job that has not ended.

    Attributes
    ----------
    seconds : int
        For how long it has run.
    reason : str
        Why it is waiting.
    submitted, start : int or None
        In seconds since 1970, if SLURM has said.
    nodes : str
        As a host list, such as "n[1-3]".
    """

    state: str = "PENDING"
    seconds: int = 0
    reason: str = ""
    submitted: int | None = None
    start: int | None = None
    nodes: str = ""


def check(script: str, arguments: Sequence[str] = ()) -> None:
    """Refuse a job that SLURM would reject, or would leave in the queue for ever."""
    try:
        _call("sbatch", "--test-only", *directives(script), *arguments, text=script)
    except RunError as error:
        raise InputError(f"SLURM does not accept the job ({error}). Change what the cluster file asks for.") from None


def submit(script: str, arguments: Sequence[str] = ()) -> str:
    """Submit a batch script, and return the job's id."""
    return _call("sbatch", "--parsable", *directives(script), *arguments, text=script).split()[-1].partition(";")[0]


def directives(script: str) -> list[str]:
    """A script's ``#SBATCH`` lines as arguments. ``SBATCH_*`` variables beat those lines, but not the command line."""
    header = takewhile(lambda line: not line.strip() or line.lstrip().startswith("#"), script.split("\n"))
    try:
        return [word for line in header if line.startswith("#SBATCH") for word in shlex.split(line[7:], comments=True)]
    except ValueError as error:
        raise InputError(f"An #SBATCH line cannot be read ({error}). Check its quotes in the cluster file.") from None


def queued(name: str, user: str | None = None) -> dict[str, Queued]:
    """The jobs of this name, by id, of a user who is by default this one. Hidden partitions count too."""
    selection = ("--all", f"--user={user or getpass.getuser()}", f"--name={name}")
    jobs = {}
    for line in _call("squeue", "-h", *selection, "--format=%i|%T|%M|%V|%S|%N|%r").splitlines():
        job, state, used, *times, hosts, reason = line.split("|", 6)
        submitted, start = (int(text) if text.isdecimal() else None for text in times)
        if state not in (*_ENDED, "COMPLETING"):
            jobs[job] = Queued(state, seconds(used) or 0, reason, submitted, start, hosts)
    return jobs


def describe(job: str) -> dict[str, str]:
    """The first word of each of a job's fields, such as ``JobState``; none if SLURM has forgotten the job."""
    try:
        text = _call("scontrol", "--all", "--oneliner", "show", "job", job)
    except RunError as error:
        if "Invalid job id" in str(error):
            return {}
        raise
    return dict(reversed(re.findall(r" ([\w/]+)=(\w+)", text)))


def has_ended(job: str) -> bool:
    """Whether a job, asked for by its id, has ended or is ending."""
    return describe(job).get("JobState") in (*_ENDED, "COMPLETING", None)


def nodes() -> dict[str, str]:
    """The address of each node, by its host name: those of this job, or outside a job all."""
    selection = [f"--nodes={hosts}"] if (hosts := os.environ.get("SLURM_JOB_NODELIST")) else []
    lines = _call("sinfo", "-h", "--all", "--Node", *selection, "--format=%n %o").splitlines()
    return dict(map(str.split, lines))


def down(hosts: str) -> set[str]:
    """Those nodes of a host list that are down or drained, or do not answer."""
    lines = _call("sinfo", "-h", "--all", "--Node", f"--nodes={hosts}", "--format=%N %T").splitlines()
    return {node for node, state in map(str.split, lines) if re.search(r"down|drained|fail|\*", state)}


def requeue(job: str) -> None:
    """Put a running job back into the queue, or end it if that is not allowed."""
    if describe(job).get("Requeue") == "0":
        cancel(job)
    else:
        _call("scontrol", "requeue", job)


def resize(job: str, count: int) -> None:
    """Change the count of nodes that a pending job asks for, with a task on each."""
    cpus = count * int(describe(job)["CPUs/Task"])
    _call("scontrol", "update", f"JobId={job}", f"NumNodes={count}-{count}", f"NumTasks={count}", f"NumCPUs={cpus}")


def cancel(job: str) -> None:
    """Cancel a job by its id."""
    _call("scancel", "--quiet", job)


def cancel_named(name: str) -> None:
    """Cancel this user's jobs of this name, among them any whose id never reached us."""
    _call("scancel", "--quiet", f"--user={getpass.getuser()}", f"--name={name}")


def wait(job: str) -> int:
    """The exit status of a job, once it has ended for good; 1 if SLURM ended it."""
    pause, has_warned = 0.5, False
    while True:
        try:
            fields = describe(job)
        except RunError as error:  # The controller may be busy, or restarting.
            if not has_warned:
                logger.warning("Still waiting for job %s. SLURM said: %s", job, error)
            has_warned = True
        else:
            if not fields:
                raise RunError(f"SLURM no longer knows the job {job}. Its log tells how it ended.")
            if (state := fields["JobState"]) in _ENDED:
                return 0 if state == "COMPLETED" else (state == "FAILED" and int(fields["ExitCode"])) or 1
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
    environment = {
        name: value
        for name, value in os.environ.items()
        if name not in (*INHERITED, *UNWANTED) and not name.startswith(_FILTERS)
    }
    if command[0] == "squeue":
        environment["SLURM_TIME_FORMAT"] = "%s"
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
