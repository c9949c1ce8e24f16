"""The daily schedules of a job: a record of each that was set up, and what SLURM has booked for it."""

import getpass
import json
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal
from zoneinfo import ZoneInfo

from dkernel.cluster import slurm
from dkernel.cluster.daily import next_run
from dkernel.errors import InputError, RunError
from dkernel.timegrid import DAY

_BOOKING_SECONDS = 600  # A run has booked the next one by then, or has given up.
_STUCK = (
    "held",
    "launch failed",
    "dependencynever",
    "invalid",
    "badconstraints",
    "partitionconfig",
    "partitioninactive",
)


@dataclass(frozen=True)
class Schedule:
    """A command that was submitted with ``--daily``.

    Attributes
    ----------
    command, daily, name : str
        The command, its time of day, and its name in SLURM's queue.
    state : {"booked", "missing", "stuck", "unknown"}
        It is "stuck" if the next run is held or a day overdue, and "unknown" if SLURM cannot be asked.
    next_run : str or None
        If it is booked, when that run may start, in ISO 8601. It may be past, if the run is waiting for nodes.
    message : str
        The same in words, with the cure if there is no next run.
    """

    command: str
    daily: str
    name: str
    state: Literal["booked", "missing", "stuck", "unknown"]
    next_run: str | None
    message: str

    @property
    def has_ended(self) -> bool:
        """Whether it will not run again unless somebody acts."""
        return self.state in ("missing", "stuck")


def record_path(output: Path, command: str) -> Path:
    """Where the schedule of a command is recorded."""
    return output / "schedules" / f"{command}.json"


def record(command: str, daily: str, zone: str, name: str) -> dict[str, Any]:
    """The content of a `record_path`."""
    fields = {"command": command, "daily": daily.zfill(5), "zone": zone, "name": name, "user": getpass.getuser()}
    return {"format_version": 1, **fields}


def schedules(output: Path) -> list[Schedule]:
    """The schedules that were set up for the job with this output folder. Without any, SLURM is not asked."""
    return [_look_up(path) for path in sorted((output / "schedules").glob("[a-z]*.json"))]


def _look_up(path: Path) -> Schedule:
    saved = json.loads(path.read_bytes())
    command, daily, name = known = saved["command"], saved["daily"], saved["name"]
    subject = f"`{command}`, daily at {daily},"
    try:
        jobs = slurm.queued(name, saved["user"])
    except (InputError, RunError) as error:
        return Schedule(*known, "unknown", None, f"{subject} could not be looked up. {error}")
    waiting = {number: job for number, job in jobs.items() if job.state == "PENDING"}
    now = time.time()

    def due(job: slurm.Queued) -> float:
        return next_run(daily, saved["zone"], job.submitted or now)

    able = [job for job in waiting.values() if not any(word in job.reason.lower() for word in _STUCK)]
    starts = [job.start or due(job) for job in able if now < due(job) + DAY]
    if not waiting and any(job.seconds < _BOOKING_SECONDS for job in jobs.values()):
        starts = [next_run(daily, saved["zone"], now)]
    if starts:
        zone = ZoneInfo(saved["zone"]) if saved["zone"] else None
        moment = datetime.fromtimestamp(min(starts), UTC).astimezone(zone).isoformat(timespec="seconds")
        return Schedule(*known, "booked", moment, f"{subject} runs next at {moment}.")
    if waiting:
        number = min(waiting)
        message = f"{subject} has no next run: SLURM is not starting job {number} ({waiting[number].reason})."
        return Schedule(*known, "stuck", None, f"{message} Mend that, or `scancel --name={name}` and submit it again.")
    cure = f"Submit it again with --daily {daily}; or, if it was meant to end, delete {path}."
    return Schedule(*known, "missing", None, f"{subject} has no next run in SLURM's queue. {cure}")
