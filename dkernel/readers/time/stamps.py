"""Time stamps as people write them, read into what a clock showed."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from math import nan
from typing import NamedTuple

import numpy as np

from dkernel.errors import InputError
from dkernel.readers.words import tokens
from dkernel.timegrid import DAY, HOUR

ZONE_HOURS = {
    **{"utc": 0, "gmt": 0, "z": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13, "jst": 9},
}
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|mae", "apr|avr|abr", "ma[yij]|mei|mag", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ck]t|ott|out", "nov", "de[czs]|dic"),
)
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so)\.?,?\s+", re.IGNORECASE
)
_CLOCK = re.compile(r"(?<![\d:+])(\d\d?)[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?(?!\d)\s*(?:([ap])\.?m\b\.?)?", re.IGNORECASE)
_ODD_CLOCKS = (  # 20240301T0630, 1.3.2024 6.30, 01MAR2024:06:30, 3/1/2024 6 AM, 2024-03-01 06
    (re.compile(r"^(\d{8}|\d{4}-\d\d-\d\d)[T :_](\d\d)(\d\d)(\d\d)?(?!\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"(\d{4}|-\d\d)\s+(?:klo )?(\d\d?)\.(\d\d)(?:\.(\d\d))?$"), r"\1 \2:\3:\4"),
    (re.compile(r"(\d{4}):(?=\d\d:)"), r"\1 "),
    (
        re.compile(r"^((?:\S+[-/.]\d+[ T])?\d\d?)(?=\s*[AaPp]\.?[Mm]\b\.?(?: [A-Z]{3,4})?$)|^(\S+[-/.]\d+[ T]\d\d?)$"),
        r"\1\2:00",
    ),
)
_TAIL = re.compile(
    r"(?:uhr|h)?\s*\(?(?P<name>[a-z]{1,4}(?<!to)(?<!bis)\b)?\s*(?:(?P<sign>[-+−])(?P<h>\d\d?)(?::?(?P<m>\d\d))?(?![\d./:-]))?"
    r"\)?(?:\[.*\])?\s*(?:(?:[-–—/~]|to|bis)\s*(?P<end>.+))?",
    re.IGNORECASE,
)
HOUR_RANGE = re.compile(r"(\d\d?) ?[-–] ?(\d\d?)")
_BARE_NUMBER = re.compile(r"\s*-?\d*[.,]?\d*\s*")
_EPOCH = date(1970, 1, 1).toordinal()
_SERIAL_1970 = 25569


class Stamp(NamedTuple):
    """The parts of one stamp. Times are in seconds, and NaN where they are not written."""

    date: str
    clock: float = nan
    offset: float = nan
    is_abbreviated: bool = False
    length: float = nan


@dataclass
class Stamps:
    """A column of stamps.

    Attributes
    ----------
    day, clock, offset : ndarray
        In seconds: midnight since 1970 (NaN for what is no time), the time of day, and the offset
        from UTC (NaN for a local time).
    length : int or None
        The usual length of the intervals, if the stamps give their ends too.
    note : str
        How an order of day and month was decided.
    """

    day: np.ndarray
    clock: np.ndarray
    offset: np.ndarray
    length: int | None = None
    note: str = ""


def split(text: str) -> Stamp:
    """The parts of `text`; if it has no valid clock time, all of it counts as the date."""
    text = text.strip().strip('"')
    found = _CLOCK.search(text)
    if not found or text[found.start() - 1 : found.start()] in (".", "/"):
        for pattern, plain in _ODD_CLOCKS:
            if (changed := pattern.sub(plain, text, 1)) != text:
                text = re.sub(r"(?<=\d):(?!\d)", "", changed)
                break
        if not (found := _CLOCK.search(text)):
            return Stamp(text)
    day, rest, clock = text[: found.start()].rstrip(" \xa0Tt,_-"), text[found.end() :], _seconds(found)
    if not day and date_parts(rest.strip(" ,")):
        day, rest = rest.strip(" ,"), ""
    if clock != clock or (tail := _tail(rest)) is None:
        return Stamp(text)
    return Stamp(day, clock, tail[0], tail[1], (tail[2] - clock) % DAY)


def is_stamp(text: str) -> bool:
    """Whether `text` starts with a date that is written with separators."""
    return len(text) < 100 and not _BARE_NUMBER.fullmatch(text) and date_parts(split(text).date) is not None


def is_clock(text: str) -> bool:
    """Whether `text` is a time of day, or a range of them."""
    return not _BARE_NUMBER.fullmatch(text) and not (stamp := split(text)).date and stamp.clock == stamp.clock


def is_numeric_stamp(text: str) -> bool:
    """Whether `text` may be a time since 1970, a spreadsheet's serial date, or a date without separators."""
    return (
        re.fullmatch(r"[2-7]\d{4}(?:[.,]\d+)?|(?:19|20)\d{6}|\d{9,19}(?:\.\d+)?|\d\.\d+[eE]\+?(?:0?9|12)", text)
        is not None
    )


@lru_cache(2**16)
def date_parts(text: str) -> tuple[int, int, int, str] | None:
    """Three numbers, and their order: "ymd", or "?" and the separator if the year is not first."""
    text = _WEEKDAY.sub("", text)
    if found := re.fullmatch(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[日.]?|(\d\d)(\d\d))", text):
        return int(found[1]), int(found[2] or found[4]), int(found[3] or found[5]), "ymd"
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", text):
        return int(found[1]), int(found[3]), int(found[4]), "?" + found[2]
    digits, words = re.findall(r"\d+", text), [w for w in tokens(text) if w not in ("st", "nd", "rd", "th", "de", "at")]
    if len(digits) != 2 or len(words) != 1 or not re.match(r"\d|\w+\.?[ -]\d\d?(?:\w\w)?,?[ -]\d{4}", text):
        return None
    month = next((number for number, names in enumerate(_MONTHS, 1) if re.match(names, words[0])), None)
    year, day = digits if len(digits[0]) == 4 else digits[::-1]
    return (_full_year(int(year)), month, int(day), "ymd") if month and len(year) in (2, 4) and len(day) < 3 else None


def parse(texts: Sequence[str], dayfirst: bool | None, usual: bool | None = None) -> Stamps:
    """Read distinct stamps.

    The order of day and month is one for all, and is decided from all. `usual` counts where they fit both.
    """
    dates, numbers, rest = (_split_again if len(texts) in _WORTH_KEEPING else _split_all)(tuple(texts))
    days, note = _days(dates, dayfirst, usual)
    day = np.array([days.get(date, nan) for date in dates], float)[numbers]
    clock, offset, is_abbreviated, length = rest.T.copy()
    timed = ~np.isnan(day)
    if np.isnan(offset[timed]).any():  # Some publishers add CEST and CET only around the change.
        offset[is_abbreviated > 0] = nan
    # In 04:00-05:00 the second part may be an offset or the interval's end. Ends move with the starts.
    ahead = ((-offset - clock) % DAY)[timed]
    if len(np.unique(offset[timed])) > 1 and np.mean((ahead > 0) & (ahead <= HOUR)) > 0.9:
        length, offset = (-offset - clock) % DAY, np.full(len(day), nan)
    lengths, counts = np.unique(length[timed & (length > 0)], return_counts=True)
    commonest = inclusive(int(lengths[counts.argmax()])) if len(lengths) else None
    return Stamps(day, np.nan_to_num(clock).round(), offset, commonest, note)


def formatted(text: str, pattern: str) -> Stamp:
    """The parts of `text` by a pattern of `strptime`'s, in which the hour may be 24. No date if it does not fit."""
    if pattern.endswith("%Z"):  # `strptime` knows only this machine's zone. The order of the rows does as well.
        text, pattern = re.sub(r"\s*[A-Za-z]+$", "", text), pattern[:-2].rstrip()
    closings = (text[: found.start()] + "23" + text[found.end() :] for found in [*re.finditer("(?=24)..", text)][::-1])
    for attempt in (text, *closings):
        try:
            time = datetime.strptime(attempt, pattern)
        except ValueError:
            continue
        if attempt is text or time.hour == 23:
            clock = (time.hour + (attempt is not text)) * HOUR + time.minute * 60 + time.second
            offset = time.utcoffset()
            return Stamp(time.date().isoformat(), clock, nan if offset is None else offset.total_seconds())
    return Stamp("")


def inclusive(length: int) -> int:
    """The length of an interval whose end may be written as its last minute or second, such as 00:14."""
    return next((length + extra for extra in (0, 1, 60) if (length + extra) % 300 == 0), length)


def _split_all(texts: tuple[str, ...]) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The distinct dates, each text's index into them, and the other fields of its `Stamp`."""
    ten_digits = all(is_compact(text) for text in texts if len(text) == 10 and text.isdigit())
    parts, dates = [_parts(text, ten_digits) for text in texts], dict[str, int]()
    numbers = np.array([dates.setdefault(part.date, len(dates)) for part in parts], np.int64)
    return list(dates), numbers, np.array([part[1:] for part in parts], float).reshape(-1, 4)


# A fleet's files often have the very same stamps. Samples must not displace those, nor a huge table stay in memory.
_split_again, _WORTH_KEEPING = lru_cache(1)(_split_all), range(1001, 200_000)


def _parts(text: str, ten_digits_are_a_date: bool) -> Stamp:
    # Most columns repeat a few dates and a few times of day, so the two halves are remembered.
    day, rest = (text[:10], text[11:]) if text[10:11] == "T" else text.partition(" ")[::2]
    if rest[2:3] == ":" and date_parts(day) and not (clock := _split_clock(rest)).date:
        return Stamp(day, *clock[1:])
    return _from_number(text, ten_digits_are_a_date) if is_numeric_stamp(text) else split(text)


_split_clock = lru_cache(4096)(split)


def _seconds(clock: re.Match[str]) -> float:
    hour, minute, second = int(clock[1]), int(clock[2]), float((clock[3] or "0").replace(",", "."))
    if clock[4] and hour <= 12:
        hour = hour % 12 + 12 * (clock[4].lower() == "p")
    seconds = hour * HOUR + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= DAY else nan


@lru_cache(4096)
def _tail(text: str) -> tuple[float, bool, float] | None:
    """What follows a clock time: the offset, whether an abbreviation gave it, and the end's clock time."""
    if not (found := _TAIL.fullmatch(text)):
        return None
    name, end = (found["name"] or "").lower(), _CLOCK.search(found["end"] or "")
    if (name and name not in (*ZONE_HOURS, "dst", "std")) or (found["end"] and not end):
        return None
    offset = ZONE_HOURS.get(name, nan) * HOUR
    if found["sign"]:
        offset = (int(found["h"]) * HOUR + int(found["m"] or 0) * 60) * (1 if found["sign"] == "+" else -1)
    return offset, bool(ZONE_HOURS.get(name)) and not found["sign"], _seconds(end) if end else nan


def is_compact(text: str) -> bool:
    """Whether `text` is a date, and perhaps a time, in digits alone."""
    return (
        re.fullmatch(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:(?:[01]\d|2[0-4])(?:[0-5]\d){0,2})?", text) is not None
    )


def _from_number(text: str, ten_digits_are_a_date: bool) -> Stamp:
    if is_compact(text) and (len(text) != 10 or ten_digits_are_a_date):
        clock = text[8:].ljust(6, "0")
        return Stamp(text[:8], int(clock[:2]) * HOUR + int(clock[2:4]) * 60 + int(clock[4:]))
    number, offset = float(text.replace(",", ".")), 0.0
    if number < 1e5:  # Serial dates often have five decimals, which is not quite a second.
        number, offset = round((number - _SERIAL_1970) * 1440) * 60, nan
    elif number < 1e8:
        return Stamp(text)
    while number >= 1e11:  # milliseconds and finer
        number /= 1000
    days, seconds = divmod(round(number), DAY)
    return Stamp(date.fromordinal(_EPOCH + days).isoformat(), seconds, offset)


def _full_year(year: int) -> int:
    return year if year >= 100 else year + (2000 if year < 70 else 1900)


def _midnight(parts: tuple[int, int, int, str], order: str) -> float:
    fields = dict(zip("ymd" if parts[3] == "ymd" else order, parts[:3], strict=True))
    try:
        year = fields["y"] if parts[3] == "ymd" else _full_year(fields["y"])
        return (date(year, fields["m"], fields["d"]).toordinal() - _EPOCH) * DAY
    except ValueError:
        return nan


def _days(texts: list[str], dayfirst: bool | None, usual: bool | None) -> tuple[dict[str, float], str]:
    dates = {text: parts for text in texts if (parts := date_parts(text))}
    unordered = [text for text, parts in dates.items() if parts[3] != "ymd"]
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = {order: np.array([_midnight(dates[text], order) for text in unordered]) for order in orders}
    order = _order(readings, unordered, usual) if unordered and dayfirst is None else orders[0]
    note = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}.get(order, "") if unordered else ""
    return {text: _midnight(parts, order.replace("either", "dmy")) for text, parts in dates.items()}, note


def _order(readings: dict[str, np.ndarray], texts: list[str], usual: bool | None) -> str:
    """The order that makes the most dates valid; of two such, the only one that makes days follow each other."""
    invalid = {order: np.isnan(days).sum() for order, days in readings.items()}
    fitting = [order for order in readings if invalid[order] == min(invalid.values())]
    unbroken = [order for order in fitting if np.mean([*(np.diff(np.unique(readings[order])) == DAY), 0]) >= 0.5]
    choices = unbroken or [order for order in fitting if order != "ymd"] or fitting
    if usual is not None and (earlier := "dmy" if usual else "mdy") in choices:
        return earlier
    if np.array_equal(readings["dmy"], readings["mdy"], equal_nan=True) and "dmy" in choices:
        return "either"
    if len(choices) == 1 or "." in texts[0]:
        return choices[0]
    raise InputError(
        f"Dates such as {texts[0]!r} may have the day or the month first. Say which with --dayfirst or --no-dayfirst."
    )
