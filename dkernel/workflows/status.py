"""`dkernel status`: a job's runs, versions and failures."""

from dataclasses import asdict, dataclass, field
from typing import Any

from dkernel.cluster.schedule import schedules
from dkernel.engine.health import problems
from dkernel.engine.model_io import site_weights
from dkernel.engine.runs import read_runs
from dkernel.engine.summaries import NightlyFiles
from dkernel.errors import InputError
from dkernel.job.schema import JobLike, load_job
from dkernel.store.files.arrays import Damaged
from dkernel.store.files.lock import holder
from dkernel.store.versions import Version, Versions


@dataclass(frozen=True)
class Status:
    """The state of a job's output, as plain JSON values.

    Attributes
    ----------
    current : str or None
        The version that forecasts use.
    running : str or None
        The run that holds the output's lock.
    versions : list of dict
        Oldest first: ``name``, ``created``, the ``start`` and ``end`` of its readings, ``kind``,
        ``seed``, ``packages``, ``statuses``, ``outcomes``, ``group_outcomes`` and the count ``failed``; or ``error``.
    failures : dict
        The reason for each meter or group that failed in the current version: in its fit, or in its latest forecast.
    runs : list of dict
        Oldest first: ``command``, ``started``, ``seconds``, ``outcome``, ``error``, ``host``, ``slurm_job``.
    nightly : dict or None
        The latest nightly summary.
    alerts : list of dict
        Those of the last night, and of any forecast since.
    problems : list of str
        Why the job needs a person. ``--check`` exits with 1 if there is any.
    schedules : list of dict
        For each ``submit --daily``: its ``command``, ``daily``, ``name``, ``state``, ``next_run`` and ``message``.
    sites : list of dict
        If they were asked for: ``meter``, ``covariate``, ``site`` and ``weight``.
    """

    current: str | None
    running: str | None
    versions: list[dict[str, Any]]
    failures: dict[str, str]
    runs: list[dict[str, Any]]
    nightly: dict[str, Any] | None
    alerts: list[dict[str, Any]] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    schedules: list[dict[str, Any]] = field(default_factory=list)
    sites: list[dict[str, Any]] = field(default_factory=list)


def status(job: JobLike, *, sites: bool = False) -> Status:
    """The runs, versions and failures of a job. It takes no lock and changes nothing.

    With `sites`, it also lists those that each series of the current version uses.
    """
    job = load_job(job)
    output, versions, described, failures = job.output, Versions(job.output), [], dict[str, str]()
    try:
        current, names = versions.current_name(), versions.names()
    except Damaged:  # It is among the problems.
        current, names = None, versions.folders()
    for name in names:
        try:
            version = Version.open(versions.path / name)
        except InputError as error:  # This is where a user finds a sound version to go back to.
            described.append({"name": name, "error": str(error)})
            continue
        described.append(_describe(version))
        failures = version.record.all_failures if name == current else failures
    nights = NightlyFiles(output)
    if (forecast := nights.last_forecast()) and forecast["version"] == current:
        failures |= forecast["failures"]
    keys = ("meter", "covariate", "site", "weight")
    used = [dict(zip(keys, row, strict=True)) for row in site_weights(versions.current())] if sites else []
    runs, booked = read_runs(output), schedules(output)
    return Status(
        current,
        holder(output),
        described,
        failures,
        runs,
        nights.read(),
        nights.alerts(),
        problems(job, booked),
        list(map(asdict, booked)),
        used,
    )


def _describe(version: Version) -> dict[str, Any]:
    record, grid = version.record, version.record.grid
    return {
        "name": version.name,
        "created": record.created,
        "start": grid.time(record.first).isoformat(),
        "end": grid.time(record.stop).isoformat(),
        "kind": record.kind,
        "seed": record.seed,
        "packages": record.packages,
        "statuses": record.statuses,
        "outcomes": record.outcomes,
        "group_outcomes": record.group_outcomes,
        "failed": len(record.failures),
    }
