"""The forecasts that a job has issued. Each is a record, and a look back goes elsewhere."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pandas as pd

from dkernel.engine.fleet import Fleet

ORIGIN_FORMAT = "%Y%m%dT%H%MZ"
LAST_FORECAST = "last-forecast.json"
ISSUED, LOOK_BACKS = "forecasts", "look-backs"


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


def is_closed(fleet: Fleet, origin: int, *, is_due: bool) -> bool:
    """Whether a forecast from `origin` was issued, and may no longer be replaced.

    The latest one can be issued again, as when the weather came late, until the readings pass its origin. For an
    origin that `is_due` by the calendar they may have done so from the start.
    """
    path = forecast_path(fleet, origin)
    return path.exists() and (path != max(by_origin(path.parent).values()) or (origin < fleet.end and not is_due))
