"""Whether a job needs a person. `status` and the report give this one answer."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path

from dkernel.cluster.schedule import Schedule
from dkernel.engine.forecast.records import ISSUED, by_origin
from dkernel.engine.runs import read_runs
from dkernel.engine.summaries import NightlyFiles
from dkernel.engine.tables import check_table
from dkernel.errors import InputError
from dkernel.job.schema import Job
from dkernel.store.integrity import check_version
from dkernel.store.manifest import Manifest
from dkernel.store.versions import Versions
from dkernel.timegrid import HOUR


def problems(job: Job, booked: Iterable[Schedule]) -> list[str]:
    """Each reason why a person is needed; none if all is well. `booked` has the job's `schedules`."""
    found = [*_night_problems(job), *_storage_problems(job), *_forecast_problems(job)]
    return list(dict.fromkeys([*found, *(schedule.message for schedule in booked if schedule.has_ended)]))


def issued_at(output: Path) -> datetime | None:
    """When the latest forecast was issued; None if there is none."""
    if (path := _latest_forecast(output)) is None or not path.exists():
        return None
    written = datetime.fromtimestamp(path.stat().st_mtime, UTC)
    noted = (NightlyFiles(output).last_forecast() or {}).get("issued")
    return min(written, datetime.fromisoformat(noted)) if noted else written  # A copied file looks new.


def _latest_forecast(output: Path) -> Path | None:
    name = (NightlyFiles(output).last_forecast() or {}).get("file")
    return output / ISSUED / name if name else max(by_origin(output / ISSUED).values(), default=None)


def _night_problems(job: Job) -> Iterator[str]:
    files, runs = NightlyFiles(job.output), read_runs(job.output)
    critical = [alert for alert in files.alerts() if alert["severity"] == "critical"]
    nights = [run for run in runs if run["command"] == "nightly"]
    # A night that is running has cleared what went before it only once it has written its summary.
    if nights and nights[-1]["outcome"] == "running":
        finished = (files.read() or {}).get("finished", "")
        nights = [] if finished >= nights[-1]["started"] else nights[:-1]
    for night in nights[-1:]:
        is_told = any(alert["message"] in (night["error"] or "") for alert in critical)
        if night["outcome"] == "interrupted":
            yield f"The night that started at {night['started']} was interrupted. Run `dkernel nightly` to resume it."
        elif night["outcome"] == "failed" and not is_told:
            yield f"The night that started at {night['started']} failed: {night['error']}"
    yield from (alert["message"] for alert in critical)


def _storage_problems(job: Job) -> Iterator[str]:
    for look in (lambda: Manifest.read(job.store), lambda: check_version(Versions(job.output).current().path)):
        try:
            look()
        except InputError as error:
            yield str(error)


def _forecast_problems(job: Job) -> Iterator[str]:
    limit, issued, path = job.nightly.overdue_after, issued_at(job.output), _latest_forecast(job.output)
    if issued is None or path is None:
        if limit or path:
            state = f"The latest forecast, {path}, is missing" if path else "No forecast has been issued"
            yield f"{state}. `dkernel nightly` or `dkernel forecast` issues one."
        return
    if limit and (age := (datetime.now(UTC) - issued).total_seconds()) > limit.seconds:
        yield (
            f"The forecast is overdue: the latest was issued {age / HOUR:,.0f} hours ago, and nightly.overdue_after "
            f"is {limit}. Check that the night is scheduled, and that readings reach the inbox."
        )
    try:
        check_table(path)
    except InputError as error:
        yield str(error)
