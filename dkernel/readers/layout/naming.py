"""The name, the site and the unit of each series in a table."""

import re
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from dkernel.errors import InputError
from dkernel.readers import units, words
from dkernel.readers.containers import text
from dkernel.readers.containers.sources import stem, undated
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import WARNING, Context
from dkernel.readers.layout.columns import Layout
from dkernel.readers.layout.headings import NARROW
from dkernel.readers.layout.keys import Keys
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.judging import Verdict

_SHEET = re.compile(r"(?:sheet|tabelle|feuil|hoja|foglio|blad|ark) ?\d*", re.IGNORECASE)


@dataclass
class Names:
    """The meters or covariates of a table.

    Attributes
    ----------
    sites : list of str or None
        The site of each name. A covariate is among the `names` once for each of its sites.
    index, parts : ndarray
        For each series of the `Rows`: its index into `names`, or -1 if it is left out; and which of that name's
        parts it is, where several are added up.
    units : list of str or None
        For each series of the `Rows`, the unit that the file states.
    heading : str or None
        If nothing in the table names its one meter: the heading of its values.
    """

    names: list[str]
    sites: list[str | None]
    index: np.ndarray
    parts: np.ndarray
    units: list[str | None]
    heading: str | None = None


def name_series(
    table: Table, layout: Layout, keys: Keys, verdict: Verdict, options: ReadOptions, context: Context
) -> Names:
    """Name the series of the real keys and the kept columns."""
    columns = [layout.columns[position] for position in verdict.kept]
    headings = [""] if layout.timing.slots else [table.names[column] for column in columns]
    if verdict.is_summed and len(layout.columns) > 1:
        doubt = "" if options.sum_columns else WARNING
        table.notes.append(f"{doubt}added up {table.titles(columns)} as one meter (--no-sum-columns keeps them apart)")
        headings = ["load"]
    elif len(headings) > 1:
        headings = [heading or f"column {column + 1}" for heading, column in zip(headings, columns, strict=True)]
    file, site = stem(table.source.path), options.site
    if options.covariate and len(headings) > 1 and site is None and not any(keys.sites):
        site = "{column}"
    sites = [(site or "").replace("{file}", file).replace("{column}", heading) for heading in headings]
    if "{column}" in (site or ""):
        owners, headings, heading = (
            keys.owners,
            [(options.covariate or options.meter or "{file}").replace("{file}", file)] * len(sites),
            None,
        )
    else:
        owners, headings, heading = _name(table, layout, keys, headings, options, context)

    names: dict[tuple[str, str], int] = {}
    index = np.full((len(owners), len(layout.columns)), -1)
    for key in np.flatnonzero(keys.is_real).tolist():
        index[key, verdict.kept] = [
            names.setdefault((":".join(filter(None, (owners[key], own))), keys.sites[key] or site), len(names))
            for own, site in zip(headings, sites, strict=True)
        ]
    labels = (label for pair in names for label in pair)
    if text.LEGACY_NOTE in table.notes and (garbled := next(filter(text.looks_garbled, labels), None)):
        raise InputError(
            f"It is not UTF-8, and as Windows-1252 it has the name {garbled!r}. "
            "Give its code page with --encoding, such as cp1251, gbk or cp1252."
        )
    parts, of_column = (
        np.zeros(index.shape, np.int64),
        dict(zip(verdict.kept, _column_units(table, columns), strict=True)),
    )
    if verdict.is_summed:
        parts[:, verdict.kept] = np.arange(len(columns))
    parts += keys.parts[:, None] * (parts.max() + 1)
    stated = [own or of_column.get(position) for own in keys.units for position in range(len(layout.columns))]
    return Names([n for n, _ in names], [s or None for _, s in names], index.ravel(), parts.ravel(), stated, heading)


def _name(
    table: Table, layout: Layout, keys: Keys, headings: list[str], options: ReadOptions, context: Context
) -> tuple[list[str], list[str], str | None]:
    """The part of the names that each key gives, the part that each column gives, and `Names.heading`."""
    owners, is_alone = keys.owners, len(headings) == 1
    is_anonymous = is_alone and words.is_generic(headings[0])
    is_single = len({owner for owner, real in zip(owners, keys.is_real, strict=True) if real}) == 1
    stated_id = words.stated_id(table.facts)
    if (given := options.meter or options.covariate) is not None:
        if not (is_single and is_alone):
            cure = "Choose one with --value-column" if is_single else "Leave it out, since a column names them"
            raise InputError(
                f"{'--meter' if options.meter else '--covariate'} names one series, and it has several. {cure}."
            )
        return [given.replace("{file}", stem(table.source.path))] * len(owners), [""], None
    if not options.is_load and not is_anonymous:
        if not is_single and not any(keys.sites) and (column := layout.meter or layout.channel or 0) in layout.keys:
            table.notes.append(
                f"{WARNING}each value of {table.title(column)!r} makes covariates of its own. If those are weather "
                f"stations, regions or tariffs, give --site-column {table.title(column)!r}"
            )
        return [""] * len(owners) if is_single else owners, headings, None
    if any(owners):
        if layout.meter is None and stated_id:
            owners = [f"{stated_id}:{owner}" for owner in owners]
        return owners, [""] if is_alone else headings, None
    measures = [name for name in headings if words.is_value(name) and name not in context.meters]
    if stated_id and is_alone and options.is_load and (is_anonymous or measures):
        return owners, [stated_id], None
    if is_anonymous:
        return owners, [headings[0] or "load"], headings[0]
    if measures and len(headings) <= 2 * NARROW and table.source.data is None and not options.value_column[1:]:
        cure = "give --meter" if is_alone else "choose its load with --value-column, and give --meter"
        table.notes.append(
            f"{WARNING}the heading {measures[0]!r} became a meter's name, and another customer's file with it would "
            f"overwrite this one. If the file is about one meter, {cure}"
        )
    return owners, headings, None


def name_from_file(path: PurePath, years: range, among_folders: bool) -> str | None:
    """A meter's id from its file's name, without dates from `years`; None if the rest names no meter."""
    year = "|".join(map(str, years))
    name = undated(path, year)
    if not (words.is_generic(re.sub(rf"(?<=[-_ ])(?:{year})$", "", name)) or _SHEET.fullmatch(name)):
        return name
    is_inside = stem(path.parent) != path.parent.name  # a sheet
    return name_from_file(path.parent, years, False) if (among_folders or is_inside) and path.parent.name else None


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
