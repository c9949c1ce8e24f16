"""The alerts of a night that concern its files and its origin."""

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from dkernel.engine.alerts import Alert, stray_alerts
from dkernel.engine.fleet import Fleet
from dkernel.errors import listing
from dkernel.job.schema import Job
from dkernel.timegrid import DAY

Summary = dict[str, Any]

SAME_NIGHT = timedelta(hours=12)
"""A run this soon after another repeats or completes its night."""


def is_same_night(previous: Summary) -> bool:
    """Whether the run of this summary finished within `SAME_NIGHT`."""
    return datetime.now(UTC) - datetime.fromisoformat(previous["finished"]) < SAME_NIGHT


def no_readings_alert(job: Job, end: str) -> Alert:
    """That the readings end where they did."""
    message = (
        f"No new readings have come: they still end at {end}. Any forecast rests on those. Check the export, and "
        f"that its files reach {job.nightly.inbox}."
    )
    return Alert("no_new_readings", "critical", message, 0)


def file_alerts(files: list[dict[str, Any]], arriving: list[str]) -> Iterator[Alert]:
    """The files that were set aside, left or doubtful, and respelt ids that were taken in."""
    has_loads = any(file["as"] == "load" and "reason" not in file for file in files)
    for code, done in {"file_rejected": "cannot be read. Mend it and put it back", "file_held": "is held back"}.items():
        if found := [file for file in files if "reason" in file and file.get("held", False) == (code == "file_held")]:
            more = f" The summary lists all {len(found):,} such files." * (len(found) > 1)
            message = f"{found[0]['file']!r} {done}. Nothing of it was ingested. {found[0]['reason']}{more}"
            yield Alert(code, "warning" if has_loads else "critical", message, len(found))
    if doubtful := [file for file in files if file.get("warnings")]:
        more = f" The summary lists the doubts of all {len(doubtful):,} such files." * (len(doubtful) > 1)
        message = f"{doubtful[0]['file']!r} was ingested, with a doubt: {doubtful[0]['warnings'][0]}{more}"
        yield Alert("file_doubtful", "warning", message, len(doubtful))
    if arriving:
        message = f"Still being written, and left in the inbox: {listing(arriving)}. Run again once that has ended."
        yield Alert("file_arriving", "warning", message, len(arriving))
    pairs = {meter: known for file in files for meter, known in file.get("similar_ids", {}).items()}
    message = (
        f"a new id that differs from a known one only in its spelling, such as {next(iter(pairs.values()), '')!r}. It "
        "is now a meter of its own, and groups count both. If it is the same one, pair them in data.successors."
    )
    yield from Alert.about("similar_ids", "warning", pairs, message)


def origin_alerts(
    fleet: Fleet, origin: int, files: list[dict[str, Any]], earlier: list[Summary], known_end: int | None
) -> Iterator[Alert]:
    """Readings that did not come, that stop in mid-day, or that are dated ahead.

    `earlier` has the last nights' summaries, oldest first, and `known_end` is where the readings ended before tonight.
    """
    grid, previous = fleet.grid, earlier[-1] if earlier else None
    is_repeat = previous is not None and is_same_night(previous) and previous["origin"] == grid.time(origin).isoformat()
    # A second run that brings late weather or a correction, or follows an edit of the job, needs no new readings.
    is_mending = is_repeat and previous and (previous["problem"] or not files or any(map(_corrects, files)))
    if is_repeat and previous and any(file["as"] == "covariates" and "reason" not in file for file in files):
        is_mending = is_mending or all(alert["code"] != "no_new_readings" for alert in previous.get("alerts", []))
    if known_end is not None and fleet.end <= known_end and origin >= fleet.end and not is_mending:
        yield no_readings_alert(fleet.job, grid.time(fleet.end).isoformat())
    if previous is None or previous.get("latest_reading") != grid.time(fleet.store.stop).isoformat():
        yield from stray_alerts(fleet)
    hours, now = {summary["readings_end"][11:16] for summary in earlier}, grid.time(fleet.end).isoformat()
    if known_end is not None and fleet.end > known_end:
        yield from _skipped_days(fleet, files, known_end)
        # A history may end at any hour, and says nothing of the nightly files unless it ends at midnight.
        hours = hours or {grid.time(known_end).isoformat()[11:16]} & {"00:00"}
    if len(hours) == 1 and now[11:16] not in hours and fleet.job.forecast.horizon.seconds >= DAY:
        message = (
            f"The readings end at {now}, and on earlier nights at {min(hours)}. "
            + "The forecast starts there too. " * (origin == fleet.end)
            + "Check that the export was complete, and run again with the rest."
        )
        yield Alert("partial_day", "warning", message, 0)


def _skipped_days(fleet: Fleet, files: list[dict[str, Any]], known_end: int) -> Iterator[Alert]:
    grid = fleet.grid
    start = min((grid.tick(file["start"], "start") for file in files if "start" in file), default=known_end)
    if known_end + grid.slots <= start < fleet.end:
        message = (
            f"The readings ended at {grid.time(known_end).isoformat()}, and tonight's start at "
            f"{grid.time(start).isoformat()}. The time between is a gap. Check their dates, and ask for the rest."
        )
        yield Alert("skipped_days", "warning", message, 0)


def _corrects(file: dict[str, Any]) -> bool:
    return file["as"] != "covariates" and bool(file.get("added") or file.get("corrected"))
