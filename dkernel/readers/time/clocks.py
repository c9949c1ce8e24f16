"""Which clock a table's times are on."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.columns import Timing
from dkernel.timegrid import HOUR, check_timezone

_ZONES = {"cet": "Europe/Brussels", "mez": "Europe/Berlin", "eet": "Europe/Athens", "aest": "Etc/GMT-10"}
_IN_UTC = {  # Weather services that keep to UTC and do not say so, by the headings that they use.
    "DWD": {"stations_id", "mess_datum"},
    "KNMI": {"stn", "yyyymmdd"},
    "Météo-France": {"numer_sta", "date"},
    "NOAA": {"station", "date", "wnd", "tmp"},
}


@dataclass
class Clock:
    """How times without an offset are read.

    Attributes
    ----------
    zone : str
    offset : int or None
        The seconds that they are ahead of UTC, if the table states one offset for all.
    stated : str or None
        The zone that the table names, whether or not it was followed.
    is_assumed : bool
        Whether neither the options nor the table say.
    reason : str
        Why, where that is not plain.
    """

    zone: str
    offset: int | None = None
    stated: str | None = None
    is_assumed: bool = False
    reason: str = ""


def find_clock(table: Table, timing: Timing, options: ReadOptions, store_zone: str | None) -> Clock:
    """By ``--clock``, what the table leaves no doubt of, ``--timezone``, what else it says, or the store."""
    stated, is_certain = _stated_zone(table, timing)
    if options.clock:
        return Clock(options.clock)
    headings = {name.casefold().lstrip("# ") for name in table.names[:30]}
    publisher = next((name for name, own in _IN_UTC.items() if own <= headings), None)
    if publisher and not stated:
        return Clock("UTC", reason=f"as is {publisher}'s custom")
    if re.fullmatch(r"-?\d{1,5}", offset := table.facts.get("utc_offset_seconds", "")):
        return Clock(options.timezone or store_zone or "UTC", int(offset))
    given = (stated if is_certain else options.timezone) or stated
    return Clock(check_timezone(given or store_zone or "UTC"), stated=stated, is_assumed=given is None)


def offsets(zone: str, seconds: np.ndarray) -> np.ndarray:
    """The seconds that `zone` is ahead of UTC at each instant."""
    times = pd.DatetimeIndex(seconds.astype(np.int64).astype("datetime64[s]"), tz="UTC")
    return times.tz_convert(zone).tz_localize(None).as_unit("s").asi8 - seconds


def offset_name(seconds: float) -> str:
    """Such as UTC-05:00."""
    return f"UTC{'+-'[bool(seconds < 0)]}{abs(seconds) // HOUR:02.0f}:{abs(seconds) % HOUR // 60:02.0f}"


def fixed_zone(seconds: float) -> str | None:
    """The zone that keeps an offset all year, if there is one."""
    hours = seconds / HOUR
    return "UTC" if not hours else f"Etc/GMT{-hours:+.0f}" if hours % 1 == 0 else {9.5: "Australia/Darwin"}.get(hours)


def _stated_zone(table: Table, timing: Timing) -> tuple[str | None, bool]:
    """The zone that the table names for its local times, and whether that leaves no doubt."""
    if table.source.clock:
        return table.source.clock, True
    if timing.is_cer:
        return "Europe/Dublin", False
    text = " ".join(f"{table.names[column]} {table.units[column]}" for column in timing.columns)
    text += " ".join(f" {v}" for key, v in table.facts.items() if words.mentions(key, ("timezone", "zeitzone", "tz")))
    if shifted := re.search(r"(?:UTC|GMT)\s*([-+])0?(1[0-2]|\d)(?::?00)?(?![\d:])", text, re.IGNORECASE):
        return fixed_zone(int(shifted[1] + shifted[2]) * HOUR), False
    if region := re.search(r"\b(?:Africa|America|Asia|Australia|Europe|Pacific)/\w+", text):
        return region[0], False
    found = words.tokens(text)
    if ("utc" in found or "gmt" in found) and "bst" not in found and not re.search(r"[-+]\d", text):
        return "UTC", True
    return next((zone for name, zone in _ZONES.items() if name in found), None), False
