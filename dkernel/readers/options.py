"""The options that describe a file."""

import codecs
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from datetime import date
from typing import Any, Literal

import pandas as pd

from dkernel.errors import InputError, listing, suggest
from dkernel.readers import units
from dkernel.timegrid import Span, check_timezone

Role = Literal["load", "covariates", "meters"]


@dataclass(frozen=True)
class ReadOptions:
    """The flags of `dkernel ingest`. None, or an empty tuple, means: work it out from the file."""

    role: Role | None = None
    table: str | None = None
    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None
    timezone: str | None = None
    clock: str | None = None
    stamps: Literal["start", "end"] | None = None
    time_column: tuple[str, ...] = ()
    time_format: str | None = None
    dayfirst: bool | None = None
    skipped_hour: Literal["drop", "refuse"] | None = None
    meter_column: str | None = None
    channel_column: str | None = None
    value_column: tuple[str, ...] = ()
    ignore_column: tuple[str, ...] = ()
    sum_columns: bool | None = None
    register: bool | None = None
    missing: tuple[str, ...] = ()
    decimal: Literal[".", ","] | None = None
    unit: str | None = None
    step: int | None = None
    meter: str | None = None
    covariate: str | None = None
    site_column: str | None = None
    site: str | None = None
    issued_column: str | None = None
    issued: str | None = None
    fill: Literal["linear", "hold"] | None = None
    forget: bool | None = None

    @property
    def is_load(self) -> bool:
        """Whether the values are loads."""
        return self.role in (None, "load")

    def given(self) -> dict[str, Any]:
        """The options that are set."""
        return {name: value for name, value in vars(self).items() if value is not None and value != ()}


def flag(name: str) -> str:
    """The command line's spelling of an option."""
    return "--as" if name == "role" else f"--{name.replace('_', '-')}"


def spelt(options: Mapping[str, Any]) -> str:
    """Checked options as they would be typed."""
    parts = []
    for name, value in options.items():
        if isinstance(value, bool):
            parts.append(flag(name) if value else flag(f"no_{name}"))
            continue
        for item in value if isinstance(value, tuple | list) else [Span(value) if name == "step" else value]:
            parts += [flag(name), str(item) if re.fullmatch(r"[-+\w/.]+", str(item)) else repr(item)]
    return " ".join(parts)


def read_options(flags: Mapping[str, Any]) -> ReadOptions:
    """The checked form of the keyword arguments of `ingest`."""
    known, checked = [field.name for field in fields(ReadOptions)], {}
    for name, value in flags.items():
        if name not in known:
            raise InputError(f"unknown key {name!r}. {suggest(name, known)}")
        if value is not None and not (isinstance(value, str) and not value) and (name != "forget" or value):
            checked[name] = _CHECKS[name](value) if name in _CHECKS else _check_plain(name, value)
    for one, other in (("site", "site_column"), ("issued", "issued_column"), ("meter", "covariate")):
        if one in checked and other in checked:
            raise InputError(f"{flag(one)} and {flag(other)} say the same thing in two ways. Give one of them.")
    found = [name for name in ("covariate", "site", "site_column", "issued", "issued_column") if name in checked]
    if found and checked.setdefault("role", "covariates") != "covariates":
        raise InputError(f"{flag(found[0])} describes covariates. Leave it out, or give --as covariates.")
    return ReadOptions(**checked)


def instant(when: str | date, zone: str) -> int:
    """Seconds since 1970. Without an offset the time is in `zone`, and the later one if the clock shows it twice."""
    stamp = pd.Timestamp(check_time(when))
    if stamp.tzinfo is None:
        stamp = stamp.tz_localize(zone, ambiguous=False, nonexistent="shift_forward")
    return int(stamp.timestamp())


def check_time(when: str | date) -> str:
    """`when` in ISO 8601."""
    try:
        if not re.match(r"\s*\d{4}-\d\d-\d\d", str(when)):
            raise ValueError(when)
        return pd.Timestamp(when).isoformat()
    except (ValueError, TypeError):
        raise InputError(f"{when!r} is not a time. Write it like 2024-03-01T06:00.") from None


def _check_plain(name: str, value: Any) -> Any:
    if name in _CHOICES:
        if value not in _CHOICES[name]:
            raise InputError(f"{flag(name)} should be one of {listing(_CHOICES[name])}, got {value!r}.")
        return value
    if name in ("dayfirst", "sum_columns", "register", "forget"):
        if value not in (True, False):
            raise InputError(f"{name} should be true or false, got {value!r}.")
        return bool(value)
    is_many = name in ("time_column", "value_column", "ignore_column", "missing")
    items = value if is_many and isinstance(value, list | tuple) else [value]
    if any(isinstance(item, bool) or not isinstance(item, str | int | float) for item in items):
        raise InputError(f"{name} should be text or a number{', or a list of them' * is_many}, got {value!r}.")
    return tuple(map(str, items)) if is_many else str(value)


def _check_step(step: object) -> int:
    if not (seconds := Span.parse(str(step)).seconds):
        raise InputError("--step must be longer than zero, such as 30min.")
    return seconds


def _check_encoding(name: object) -> str:
    try:
        "".encode(str(name))
    except LookupError:
        raise InputError(f"--encoding {name!r} is not known. Give one such as cp1252, cp1251 or utf-16.") from None
    return codecs.lookup(str(name)).name


def _check_separator(name: object) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(name), str(name))
    if len(mark) != 1 or not mark.isascii() or mark in '"\r\n':
        raise InputError(f"--separator cannot be {name!r}. Give one character, such as ';', or tab or space.")
    return mark


def _check_row(row: object) -> int:
    if not str(row).isdecimal():
        raise InputError(f"--header-row cannot be {row!r}. Give the number of a line, or 0 if there is no header.")
    return int(str(row))


def _check_format(pattern: object) -> str:
    codes = re.findall("%(.?)", str(pattern).replace("%%", ""))
    if not {"Y", "y", "G"} & {*codes} or len({*codes}) < len(codes) or not {*codes} <= {*"aAbBdfGHIjmMpSuUVwWyYzZ"}:
        raise InputError(
            f"--time-format cannot be {pattern!r}. Give strftime's codes, each once and with a year, "
            "such as '%d/%m/%Y %H:%M'."
        )
    return str(pattern)


_CHOICES = {
    "role": ("load", "covariates", "meters"),
    "stamps": ("start", "end"),
    "fill": ("linear", "hold"),
    "decimal": (".", ","),
    "skipped_hour": ("drop", "refuse"),
}
_CHECKS: dict[str, Callable[[Any], Any]] = {
    "timezone": lambda zone: check_timezone(str(zone)),
    "clock": lambda zone: check_timezone(str(zone)),
    "unit": lambda unit: units.standard(str(unit)),
    "step": _check_step,
    "encoding": _check_encoding,
    "separator": _check_separator,
    "header_row": _check_row,
    "time_format": _check_format,
    "issued": check_time,
}
