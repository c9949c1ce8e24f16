"""The forecasts that a job has issued. Each is a record, and a look back goes elsewhere."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.engine.fleet import Fleet
from dkernel.store.versions import Version
from dkernel.timegrid import HOUR

ORIGIN_FORMAT = "%Y%m%dT%H%MZ"
LAST_FORECAST = "last-forecast.json"
ISSUED, LOOK_BACKS, SCORES = "forecasts", "look-backs", "nightly/scores"

_OPEN_HOURS = 12  # after its origin


def by_origin(folder: Path, suffix: str = ".parquet") -> dict[datetime, Path]:
    """The files of a folder that are named for an origin, oldest first."""
    found = {}
    for path in sorted(folder.glob(f"[0-9]*{suffix}")):
        try:
            found[datetime.strptime(path.stem, ORIGIN_FORMAT).replace(tzinfo=UTC)] = path
        except ValueError:  # A user's own file.
            continue
    return found


def forecast_path(fleet: Fleet, origin: int, folder: str = ISSUED) -> Path:
    """The file for the forecast from this tick."""
    return fleet.job.output / folder / f"{fleet.grid.time(origin).tz_convert('UTC'):{ORIGIN_FORMAT}}.parquet"


def due_origin(fleet: Fleet) -> int:
    """The tick that ``nightly.origin`` stands for now."""
    if (rule := fleet.job.nightly.origin) == "readings":
        return fleet.next_origin
    today = pd.Timestamp.now(fleet.grid.timezone).date()
    return fleet.grid.tick(today + timedelta(days=int(rule == "tomorrow")), "nightly.origin")


def is_look_back(
    fleet: Fleet, version: Version, origin: int, *, is_due: bool, is_night: bool = False, is_copy: bool = False
) -> bool:
    """Whether the forecast from `origin` is not to be issued: it is too late, or the version `has_hindsight`.

    Only a night may catch up on an origin that the readings have passed. An origin that was asked for along with a
    file of its own `is_copy`, and never replaces an issued forecast.
    """
    return (
        has_hindsight(fleet, version, origin)
        or (origin < fleet.end and not (is_due or is_night))
        or (is_copy and forecast_path(fleet, origin).exists())
        or _is_closed(fleet, origin, is_due=is_due)
    )


def has_hindsight(fleet: Fleet, version: Version, origin: int) -> bool:
    """Whether `version` was fitted on readings that `origin` would not have had."""
    return fleet.cutoff(origin) < version.record.stop


def _is_closed(fleet: Fleet, origin: int, *, is_due: bool) -> bool:
    """Whether it is too late to issue the forecast from `origin`, or to issue it again.

    It can be issued again, as when the weather came late, until the readings pass its origin or its time is up. For
    an origin that `is_due` by the calendar, the readings may have passed it from the start.
    """
    path, due = forecast_path(fleet, origin), forecast_path(fleet, due_origin(fleet))
    if not is_due and any(path < other <= due for other in by_origin(path.parent).values()):
        return True
    if not path.exists():
        return False
    if origin < fleet.end and not is_due:
        return True
    # One that has been scored had readings, even if they have been taken back since.
    was_scored = origin >= fleet.end and (fleet.job.output / SCORES / path.name).exists()
    return was_scored or _has_expired(fleet, origin, path.stat().st_mtime)


def _has_expired(fleet: Fleet, origin: int, issued: float) -> bool:
    """Whether the first deadline after a forecast was `issued` has passed. One made long afterwards has none."""
    grid, forecast = fleet.grid, fleet.job.forecast
    end = grid.seconds(int(grid.after(origin, forecast.horizon)[0]))
    gates = fleet.made_at(np.array([origin])).tolist() if forecast.gate_closure else []
    deadlines = [*gates, min(grid.seconds(origin) + _OPEN_HOURS * HOUR, end), end]
    return time.time() > next((deadline for deadline in deadlines if issued <= deadline), np.inf)
