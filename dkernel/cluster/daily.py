"""When a daily job runs next. Run as a program, it prints that as a value of ``sbatch --begin``.

``--begin=HH:MM`` will not do: it finds tomorrow by adding 24 hours, in the zone of whichever node submits.
"""

import os
import sys
import time
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

# A node whose clock is behind must not book again the run that has just begun.
_CLOCK_ERROR_SECONDS = 900


def next_run(daily: str, zone: str, after: float) -> float:
    """The first moment later than `after` at which the clocks of `zone`, or if empty of this machine, show `daily`.

    A time that the clocks repeat counts the first time. One that they skip comes as much later as they jumped.
    """
    hour, minute = map(int, daily.split(":"))
    now = datetime.fromtimestamp(after, ZoneInfo(zone) if zone else None)
    today = now.replace(hour=hour, minute=minute, second=0, microsecond=0, fold=0)
    return next(moment for day in range(-1, 3) if (moment := (today + timedelta(days=day)).timestamp()) > after)


def begin(moment: float) -> str:
    """A moment as ``sbatch`` reads it on this machine."""
    return datetime.fromtimestamp(moment).isoformat(timespec="seconds")


def local_zone() -> str:
    """The name of this machine's time zone, or nothing if it has none that another machine would know."""
    name = os.environ.get("TZ", str(Path("/etc/localtime").resolve())).lstrip(":").rpartition("zoneinfo/")[2]
    with suppress(ValueError, KeyError, OSError):
        return ZoneInfo(name).key
    return ""


if __name__ == "__main__":
    print(begin(next_run(sys.argv[1], sys.argv[2], time.time() + _CLOCK_ERROR_SECONDS)))
