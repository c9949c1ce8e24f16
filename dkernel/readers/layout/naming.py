"""The name and the unit of each series in a table."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from dkernel.errors import InputError
from dkernel.readers import cells, units, words
from dkernel.readers.containers import text
from dkernel.readers.containers.sources import stem
from dkernel.readers.containers.tables import Table
from dkernel.readers.layout.columns import Layout
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.rows import Rows

_COPY = re.compile(r"\s*\(\d+\)$| - Copy$")
_SHEET = re.compile(r"(?:sheet|tabelle|feuil|hoja|foglio|blad|ark) ?\d*", re.IGNORECASE)


@dataclass
class Names:
    """The meters or covariates of a table.

    Attributes
    ----------
    index : ndarray
        For each series of the `Rows`, its index into `names`, or -1 if it is left out.
    units : list of str or None
        For each series of the `Rows`, the unit that the file states.
    heading : str or None
        If nothing in the table names its one meter: the heading of its values.
    """

    names: list[str]
    index: np.ndarray
    units: list[str | None]
    heading: str | None = None


def name_series(table: Table, layout: Layout, rows: Rows, timed: np.ndarray, options: ReadOptions) -> Names:
    """Name the series that have a row with a time; `timed` says which stamps are times."""
    columns = layout.values[:1] if layout.timing.slots else layout.values
    clean = cells.label if table.separator else str.strip
    keys: list[dict[int | None, str]] = [dict(zip(layout.keys, map(clean, key), strict=True)) for key in rows.keys]
    ids, channels, stated = (
        [key.get(column, "") for key in keys] for column in (layout.meter, layout.channel, layout.unit)
    )
    is_real = np.asarray(_has_times(rows, timed).reshape(len(keys), -1).any(axis=1))
    if options.role == "load":
        reactive = np.array([units.is_reactive(f"{a} {b}") for a, b in zip(channels, stated, strict=True)])
        if (is_real & reactive).any() and (is_real & ~reactive).any():
            table.notes.append("ignored the rows of reactive energy")
            is_real &= ~reactive
    if layout.meter is not None:
        is_real &= ~_without_id(table, layout.meter, rows, np.array([not name for name in ids]) & is_real, timed)
    labels = [_without_tariff(channel) for channel in channels]
    if not _overlap(rows, ids, labels, is_real):
        labels = [""] * len(keys)
    elif layout.channel is not None:
        table.notes.append(f"a series for each value of {table.title(layout.channel)!r}")

    headings = ["" if layout.timing.slots else table.names[column] for column in columns]
    is_anonymous = len(columns) == 1 and words.is_generic(headings[0])
    owners = [":".join(filter(None, parts)) for parts in zip(ids, labels, strict=True)]
    is_single = len({owner for owner, real in zip(owners, is_real, strict=True) if real}) == 1
    stated_id, heading = _stated_id(table), None
    if options.meter is not None:
        if not is_single or len(columns) > 1:
            raise InputError("--meter names one series, and it has several. Choose one with --value-column.")
        owners, headings = [options.meter.replace("{file}", stem(table.source.path))] * len(keys), [""]
    elif options.role != "load" and not is_anonymous:
        owners = [""] * len(keys) if is_single else owners
    elif any(owners):
        headings = [""] if len(columns) == 1 else headings
        if layout.meter is None and stated_id:
            owners = [f"{stated_id}:{owner}" for owner in owners]
    elif stated_id and len(columns) == 1 and options.role == "load" and (is_anonymous or words.is_value(headings[0])):
        headings = [stated_id]
    elif is_anonymous:
        heading, headings = headings[0], [headings[0] or "load"]

    names: dict[str, int] = {}
    index = [
        names.setdefault(":".join(filter(None, (owner, column))), len(names)) if real else -1
        for owner, real in zip(owners, is_real, strict=True)
        for column in headings
    ]
    if text.LEGACY_NOTE in table.notes and (garbled := [name for name in names if text.looks_garbled(name)]):
        raise InputError(
            f"It is not UTF-8, and as Windows-1252 it has the name {garbled[0]!r}. "
            "Give its code page with --encoding, such as cp1251, gbk or cp1252."
        )
    of_column = _column_units(table, columns)
    found = [
        units.unit_in(unit) or unit or units.unit_in(channel) or fallback
        for unit, channel in zip(stated, channels, strict=True)
        for fallback in of_column
    ]
    return Names(list(names), np.array(index, np.int64), found, heading)


def name_from_file(path: PurePath, years: range, among_folders: bool) -> str | None:
    """A meter's id from its file's name, without dates from `years`; None if the rest names no meter."""
    year = "|".join(map(str, years))
    month, day = r"(?:0[1-9]|1[0-2])", r"[0-3]\d"
    dated = rf"(?:{year})(?:[-_.]{month}(?:[-_.]{day})?|{month}{day})(?:T?\d{{4,6}})?|{day}[-_.]{day}[-_.](?:{year})"
    name = _COPY.sub("", stem(path))
    name = cells.label(re.sub(rf"[-_ ]*(?:to[-_ ])?(?<!\d)(?:{dated})(?!\d)", "", name)).strip("-_ ")
    if not (words.is_generic(re.sub(rf"(?<=[-_ ])(?:{year})$", "", name)) or _SHEET.fullmatch(name)):
        return name
    is_inside = stem(path.parent) != path.parent.name  # a sheet
    return name_from_file(path.parent, years, False) if (among_folders or is_inside) and path.parent.name else None


def _has_times(rows: Rows, timed: np.ndarray) -> np.ndarray:
    """Whether each series has a row with a time, unlike the "id" of a total or of a repeated header."""
    found = np.zeros(rows.n_series, bool)
    for chunk in rows.chunks:
        if timed[chunk.stamps].all():
            found[chunk.series] = True
        else:
            series, stamps, _ = rows.read(chunk)
            found[chunk.series[series[timed[chunk.stamps][stamps]]]] = True
    return found


def _without_id(table: Table, column: int, rows: Rows, empty: np.ndarray, timed: np.ndarray) -> np.ndarray:
    _, stamps, values = rows.where(series=np.repeat(empty, rows.n_series // len(empty)))
    if count := np.count_nonzero(timed[stamps] & ~np.isnan(values)):
        raise InputError(f"{count:,} values have no id in {table.title(column)!r}. Fill it in or remove those rows.")
    return empty


def _without_tariff(channel: str) -> str:
    """Day and night registers take turns, and make one series."""
    kept = [word for word in channel.split() if word.casefold() not in words.TIME_OF_USE]
    return " ".join(kept) or channel


def _overlap(rows: Rows, ids: list[str], labels: list[str], is_real: np.ndarray) -> bool:
    """Whether an id's channels run side by side, as import and export do, or in turn, as tariffs and flags do."""
    members: dict[str, list[int]] = defaultdict(list)
    for key in np.flatnonzero(is_real).tolist():
        members[ids[key]].append(key)
    width, numbers = rows.n_series // len(ids), np.unique(labels, return_inverse=True)[1]
    for keys in [keys for keys in members.values() if len({labels[key] for key in keys}) > 1][:5]:
        chosen = np.zeros(rows.n_series, bool)
        chosen[np.array(keys[:50]) * width] = True
        series, stamps, _ = rows.where(series=chosen)
        stamps = np.unique(stamps * len(ids) + numbers[series // width]) // len(ids)
        if len(np.unique(stamps)) < 0.8 * len(stamps):
            return True
    return False


def _stated_id(table: Table) -> str | None:
    """The meter that the lines above the header name. An account or a customer may have several."""
    surest = words.METER.index("unique")
    ranks = {key: rank for key in table.facts if (rank := words.meter_rank(key)) is not None and rank < surest}
    return table.facts[min(ranks, key=ranks.__getitem__)] if ranks else None


def _column_units(table: Table, columns: list[int]) -> list[str | None]:
    """A unit in a heading counts if it is in brackets or every heading has one: a site may be called WH 1."""
    stated = [value for key, value in table.facts.items() if words.mentions(key, words.UNIT)]
    headings = [table.names[column] for column in columns]
    if not all(map(units.unit_in, headings)):
        headings = [" ".join(re.findall(r"[(\[].*?[)\]]", heading)) for heading in headings]
    return [
        next(filter(None, map(units.unit_in, [table.units[column], heading, *stated])), None)
        for column, heading in zip(columns, headings, strict=True)
    ]
