"""Which clock a table's times are on."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.stamps import ZONE_HOURS
from dkernel.readers.time.timing import Timing
from dkernel.timegrid import HOUR, check_timezone

_ZONES = {"cet": "Europe/Brussels", "mez": "Europe/Berlin", "eet": "Europe/Athens"}
_STANDARD = "standard time"
_CUSTOMS = (  # Publishers that keep to one clock all year and do not say so, by the headings that they use.
    ("DWD", {"stations_id", "mess_datum"}, "UTC"),
    ("KNMI", {"stn", "yyyymmdd"}, "UTC"),
    ("Météo-France", {"numer_sta", "date"}, "UTC"),
    ("Météo-France", {"num_poste", "aaaammjjhh"}, "UTC"),
    ("NOAA", {"station", "date", "report_type", "tmp"}, "UTC"),
    ("NOAA", {"station", "date", "hourlydrybulbtemperature"}, _STANDARD),
    ("PVGIS", {"time", "h_sun"}, "UTC"),
    ("AEMO", {"settlementdate", "totaldemand"}, "Etc/GMT-10"),
    ("IESO", {"date", "hour", "ontario demand"}, "Etc/GMT+5"),
)
_SAYS_UTC = re.compile(r"(?i:\b(?:times?|dates?|zeit\w*|tijd)\b)[^.;]{0,60}\b(?:UTC?|GMT)\b(?!\s*[-+]\s*\d)")
_SAYS_STANDARD = re.compile(r"\bLST\b|(?i:local standard time)")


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
    is_standard : bool
        Whether `offset` is that of the zone without summer time.
    reason : str
        Why, where that is not plain.
    """

    zone: str
    offset: int | None = None
    stated: str | None = None
    is_assumed: bool = False
    is_standard: bool = False
    reason: str = ""


def find_clock(table: Table, timing: Timing, options: ReadOptions, store_zone: str | None) -> Clock:
    """By ``--clock``, what the table leaves no doubt of, ``--timezone``, what else it says, or the store."""
    stated, is_certain = _stated_zone(table, timing)
    if options.clock:
        return Clock(options.clock)
    local = options.timezone or store_zone
    headings = {name.casefold() for name in table.names[:200]}
    custom, reason = next(((zone, f"as is {who}'s custom") for who, own, zone in _CUSTOMS if own <= headings), ("", ""))
    if custom not in ("", _STANDARD) and not stated:
        return Clock(custom, reason=reason)
    if (offset := _stated_offset(table)) is not None:
        return Clock(local or "UTC", offset, reason="as the lines above the header say")
    if local and (
        custom == _STANDARD or _SAYS_STANDARD.search(" ".join([*_time_headings(table, timing), *_lines_above(table)]))
    ):
        winter = offsets(local, pd.DatetimeIndex(["2024-01-15", "2024-07-15"]).as_unit("s").asi8).min()
        return Clock(local, int(winter), is_standard=True, reason=f"the standard time of {local}")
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
    text = " ".join(_time_headings(table, timing))
    text += " ".join(f" {v}" for key, v in table.facts.items() if words.mentions(key, ("timezone", "zeitzone", "tz")))
    if shifted := re.search(r"(?:UTC|GMT)\s*([-+])0?(1[0-2]|\d)(?::?00)?(?![\d:])", text, re.IGNORECASE):
        return fixed_zone(int(shifted[1] + shifted[2]) * HOUR), False
    if region := re.search(r"\b(?:Africa|America|Asia|Australia|Europe|Pacific)/\w+", text):
        return region[0], False
    found = words.tokens(text)
    if ("utc" in found or "gmt" in found) and "bst" not in found and not re.search(r"[-+]\d", text):
        return "UTC", True
    if named := next((zone for name, zone in _ZONES.items() if name in found), None):
        return named, False
    if fixed := next((name for name in ("aest", "est", "cst", "mst", "pst") if name in found), None):
        return fixed_zone(ZONE_HOURS[fixed] * HOUR), False
    # A line with a time in it tells when the file was made.
    is_utc = any(_SAYS_UTC.search(line) and not re.search(r"\d:\d\d", line) for line in _lines_above(table))
    return ("UTC", True) if is_utc else (None, False)


def _stated_offset(table: Table) -> int | None:
    """From a fact such as ``utc_offset_seconds,-18000`` or ``Time Zone,-7``."""
    for key, value in table.facts.items():
        if words.tokens(key) in (("utc", "offset", "seconds"), ("utc", "offset"), ("time", "zone"), ("timezone",)):
            number = float(value) if re.fullmatch(r"[-+]?\d+(?:\.\d+)?", value) else np.nan
            if abs(seconds := number if "seconds" in key.casefold() else number * HOUR) <= 14 * HOUR:
                return round(seconds)
    return None


def _time_headings(table: Table, timing: Timing) -> list[str]:
    return [f"{table.names[column]} {table.units[column]}" for column in timing.columns]


def _lines_above(table: Table) -> list[str]:
    return [" ".join(row) for row in table.above]
