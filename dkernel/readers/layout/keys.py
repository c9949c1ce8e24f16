"""What the distinct cells of a table's key columns say: whose rows they are, where, and in which unit."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from dkernel.errors import InputError
from dkernel.readers import cells, units, words
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Context
from dkernel.readers.layout.columns import Layout
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.rows import Rows


@dataclass
class Keys:
    """For each key of the `Rows`.

    Attributes
    ----------
    owners : list of str
        Its id, with its channel where an id has several side by side.
    sites : list of str
        Empty for none.
    units : list of str or None
    parts : ndarray
        Which of its owner's parts it is, where day and night registers are added up.
    is_real, is_other : ndarray
        Whether it is read, unlike a repeated header or a total; and whether it is left out for not being a load.
    places : dict
        The latitude and longitude of each site; under the empty name, those of a table's one place.
    """

    owners: list[str]
    sites: list[str]
    units: list[str | None]
    parts: np.ndarray
    is_real: np.ndarray
    is_other: np.ndarray
    places: dict[str, tuple[float, float]]


def read_keys(
    table: Table, layout: Layout, rows: Rows, timed: np.ndarray, options: ReadOptions, context: Context
) -> Keys:
    """`timed` says which stamps are times."""
    clean = cells.label if table.separator else str.strip
    by_column = dict(zip(layout.keys, zip(*rows.keys, strict=True), strict=False))
    ids, channels, stated, sites, *place = (
        [""] * len(rows.keys) if column is None else list(map(clean, by_column[column]))
        for column in (layout.meter, layout.channel, layout.unit, layout.site, *layout.place)
    )
    stated = [unicodedata.normalize("NFKC", unit) for unit in stated]
    if table.separator:  # The apostrophe keeps a spreadsheet from rounding a long number.
        ids = [name[1:] if re.fullmatch(r"'\d{8,}", name) and name not in context.meters else name for name in ids]
    is_real = np.asarray(_has_times(rows, timed).reshape(len(ids), -1).any(axis=1))
    was_real = is_real.copy()
    if options.is_load:
        other = np.array([_is_not_electricity(*pair) for pair in zip(channels, stated, strict=True)])
        if (is_real & other).any() and (is_real & ~other).any():
            table.notes.append("ignored the rows of reactive energy, and of other things than electricity")
            is_real &= ~other
    for column, labels in ((layout.meter, ids), (layout.site, sites)):
        if column is not None:
            is_real &= ~_without_id(table, column, rows, np.array([not name for name in labels]) & is_real, timed)
    places = _places(table, sites, place, is_real, options)

    labels = ["" if options.sum_columns else _without_tariff(channel) for channel in channels]
    added = [channel * (label != channel) for channel, label in zip(channels, labels, strict=True)]
    if (
        not _overlap(rows, [*map("\n".join, zip(ids, sites, strict=True))], labels, is_real)
        and not options.channel_column
    ):
        labels = [""] * len(ids)
    elif any(labels):
        table.notes.append(f"a series for each value of {table.title(layout.channel or 0)!r}")
    owners = [":".join(filter(None, parts)) for parts in zip(ids, labels, strict=True)]
    seen: dict[str, dict[str, int]] = defaultdict(dict)
    parts = [seen[owner].setdefault(part, len(seen[owner])) for owner, part in zip(owners, added, strict=True)]
    found = [
        units.unit_in(unit) or unit or units.unit_in(channel) for unit, channel in zip(stated, channels, strict=True)
    ]
    return Keys(owners, sites, found, np.array(parts) * is_real, is_real, was_real & ~is_real, places)


def _is_not_electricity(channel: str, unit: str) -> bool:
    is_foreign = units.is_foreign(unit) or unit in ("V", "A", "m3") or words.mentions(channel, words.OTHER_COMMODITY)
    return is_foreign or units.is_reactive(f"{channel} {unit}")


def _places(
    table: Table, sites: list[str], place: list[list[str]], is_real: np.ndarray, options: ReadOptions
) -> dict[str, tuple[float, float]]:
    """Also names the `sites` after their coordinates, if there are several and nothing else names them."""
    if not place and any(sites):
        return _listed_places(table.above, {*sites})
    if not place:
        stated = [
            next((v for k, v in table.facts.items() if words.only(k, axis)), "")
            for axis in (words.LATITUDE, words.LONGITUDE)
        ]
        is_stated = not options.is_load and all(map(cells.marks, stated))
        return {"": _coordinates(*stated)} if is_stated else {}
    pairs = {
        key: pair for key, pair in enumerate(zip(*place, strict=True)) if is_real[key] and all(map(cells.marks, pair))
    }
    found = {key: _coordinates(*pair) for key, pair in pairs.items()}
    if not any(sites) and options.site is None and len({*found.values()}) > 1:
        for key, own in found.items():
            sites[key] = words.place_name(*own)
    return {sites[key]: own for key, own in found.items()}


def _listed_places(above: list[list[str]], sites: set[str]) -> dict[str, tuple[float, float]]:
    """From a table above the header that has the sites in its first column."""
    for number, headings in enumerate(above):
        axes = [
            [i for i, name in enumerate(headings) if words.only(name, axis)]
            for axis in (words.LATITUDE, words.LONGITUDE)
        ]
        if all(axes):
            listed = (row for row in above[number + 1 :] if row[0] in sites and len(row) == len(headings))
            return {row[0]: _coordinates(row[axes[0][0]], row[axes[1][0]]) for row in listed if row[axes[0][0]]}
    return {}


def _coordinates(latitude: str, longitude: str) -> tuple[float, float]:
    north, east = (cells.number(text.replace(",", "."), ".") for text in (latitude, longitude))
    if not (-90 <= north <= 90 and -180 <= east <= 360):
        raise InputError(
            f"{latitude}, {longitude} is not a latitude and a longitude in degrees. Correct it, or leave those columns "
            "out with --ignore-column."
        )
    return north, round(east - 360, 10) if east > 180 else east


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
