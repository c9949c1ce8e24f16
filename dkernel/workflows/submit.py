"""`dkernel submit`: run a command as a SLURM batch job."""

import re
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from dkernel.cluster import schedule, slurm
from dkernel.cluster.daily import begin, local_zone, next_run
from dkernel.cluster.script import Daily, command_script
from dkernel.engine.cluster_file import load_cluster
from dkernel.engine.connect import ClusterFile
from dkernel.errors import InputError, suggest
from dkernel.job.schema import load_job
from dkernel.store.files.arrays import digest
from dkernel.store.files.atomic import draft, write_json

_ON_A_CLUSTER = ("train", "forecast", "backtest", "tune", "nightly", "response", "profiles")
_COMMANDS = (*_ON_A_CLUSTER, "report", "status", "rollback")


@dataclass(frozen=True)
class Submission:
    """A batch job.

    Attributes
    ----------
    script : str
    name : str
        Its name in SLURM's queue.
    job_id : str or None
    log : Path or None
        Both are None after a dry run.
    record : Path or None
        For a daily job, the file by which `status` knows to expect a next run.
    """

    script: str
    name: str
    job_id: str | None = None
    log: Path | None = None
    record: Path | None = None

    def wait(self) -> int:
        """Wait for the job to end, and return its exit status. An interruption cancels the job."""
        if self.job_id is None:
            raise InputError("A dry run has no job to wait for.")
        try:
            return slurm.wait(self.job_id)
        except KeyboardInterrupt:
            slurm.cancel(self.job_id)
            raise


def submit(
    command: str,
    job: str | PathLike[str],
    *,
    cluster: ClusterFile,
    arguments: Sequence[str] = (),
    daily: str | None = None,
    dry_run: bool = False,
) -> Submission:
    """Write the batch script for a command, check it with SLURM, and submit it.

    Parameters
    ----------
    command : str
        Such as "train" or "nightly".
    job, cluster : path
        The job file and the cluster file. The batch job reads them when it starts.
    arguments : sequence of str
        Further arguments of the command, such as ``["--origin", "2024-03-01"]``.
    daily : str, optional
        A time such as "02:30", on this machine's clock: run then each day, one run at a time.
    dry_run : bool
        Only return the script. This needs no SLURM.
    """
    if command not in _COMMANDS:
        raise InputError(f"{command!r} is not a command that runs a job file. {suggest(command, _COMMANDS)}")
    if daily is not None and not re.fullmatch(r"([01]?[0-9]|2[0-3]):[0-5][0-9]", daily):
        raise InputError(f"--daily must be a time of day such as 02:30, got {daily!r}.")
    if chosen := {argument.partition("=")[0] for argument in arguments} & {"--cluster", "--workers"}:
        raise InputError(f"The cluster file chooses the workers of a submitted command. Drop {min(chosen)} after --.")
    if not isinstance(job, str | PathLike):
        raise InputError("A batch job reads its job file when it starts. Write the keys to one, and give its path.")
    job_file, cluster_file = Path(job).absolute(), Path(cluster).absolute()
    output, spec = load_job(job_file).output, load_cluster(cluster_file)
    logs, zone = output / "logs", local_zone()

    # SLURM tells one schedule from another by name alone.
    label = re.sub(r"[^A-Za-z0-9_.]+", "-", job_file.stem)[:40]
    name = str(spec.job_options.get("job-name", f"dkernel-{command}-{label}"))
    name += f"-daily-{digest(str(job_file.resolve()), command)[:6]}" if daily else ""
    options = spec.job_options | {"job-name": name, "output": slurm.log_pattern(logs, command)}
    words = [sys.executable, "-m", "dkernel", command, str(job_file), *arguments]
    words += ["--cluster", str(cluster_file)] if command in _ON_A_CLUSTER else []
    repeat = Daily(daily, zone, logs, command) if daily else None
    script = command_script(words, Path.cwd(), options, spec.prologue, spec.requeues, repeat)
    if dry_run:
        return Submission(script.text, name)

    slurm.check(script.text, script.arguments)
    if daily and (booked := slurm.queued(name)):
        raise InputError(f"This already runs daily, as job {min(booked)}. To change it, first `scancel --name={name}`.")
    logs.mkdir(parents=True, exist_ok=True)
    with draft(logs / f"{command}{'-daily' * bool(daily)}.sh") as path:
        path.write_text(script.text, encoding="utf-8", errors="surrogateescape")
    first = [f"--begin={begin(next_run(daily, zone, time.time()))}"] if daily else []
    job_id = slurm.submit(script.text, [*script.arguments, *first])
    record = schedule.record_path(output, command)
    if daily:
        write_json(record, schedule.record(command, daily, zone, name))
    return Submission(script.text, name, job_id, slurm.log_path(logs, command, job_id), record if daily else None)
