"""Which columns of numbers may be loads, as far as their headings tell."""

import re

import numpy as np
import pyarrow as pa

from dkernel.errors import InputError
from dkernel.readers import cells, units, words
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import WARNING

NARROW = 8
"""A table with up to this many columns of values may be about one meter."""

_PLAIN_VALUES = ("load", "value", "kwh", "y", "consumption")
_COLDEST, _HOTTEST = -60, 330


def load_columns(table: Table, columns: list[int], has_ids: bool, known: list[int]) -> tuple[list[int], bool]:
    """Leave out costs, flags and the like. In a wide table they must be plainly so: a site may be Price Hall.

    Also says whether the table mixes one meter's loads with its other quantities; not if some are `known` meters.
    """
    names = [f"{name} ({unit})" if unit else name for name, unit in zip(table.names, table.units, strict=True)]
    aside = words.ASIDE + words.EXPORT + words.OTHER_COMMODITY
    calendar = sum(words.CALENDAR, words.HOUR + words.MINUTE + words.PERIOD)

    def is_aside(name: str) -> bool:
        return words.mentions(name, aside) or words.is_export(name) or units.is_reactive(name)

    is_wide = len(columns) > NARROW
    foreign = {column for column in columns if _is_foreign(table, column, names[column], is_wide)}
    if len(foreign) == len(columns) > 0:
        raise InputError(
            f"{table.titles(columns)} is not a load of electricity. If it is weather or a price, give --as covariates; "
            f"to store it as a load, give --value-column {columns[0] + 1}."
        )
    doubtful = [c for c in sorted(foreign) if not (units.is_foreign(names[c]) or words.only(names[c], aside))]
    columns = [column for column in columns if column not in foreign]
    loads = [column for column in columns if words.is_value(names[column]) and not is_aside(names[column])]
    is_single = not known and _is_about_one_meter([names[column] for column in columns], [names[c] for c in loads])
    is_fleet = not has_ids and not (loads and len(columns) <= NARROW) and not is_single
    is_id_like = {c for c in columns if not has_ids and len(names[c]) <= 2}  # CO and MO are also states.
    kept = [c for c in columns if c in is_id_like or not words.only(names[c], aside + calendar)]
    kept = [c for c in kept if (is_fleet or not is_aside(names[c])) and not _is_total(table, c, kept)]
    if not is_fleet:
        kept = [column for column in kept if not words.mentions(names[column], words.CUMULATIVE)] or kept
    unknown = [column for column in kept if column not in loads and is_single and not has_ids]
    unknown = [column for column in unknown if any(table.sample[column]) and {*loads} & {*kept}]
    if unknown and any(words.is_generic(names[column]) or units.unit_in(names[column]) for column in loads):
        kept = [column for column in kept if column in loads]
        table.notes.append(
            f"{WARNING}left out {table.titles(unknown)}, since it seems to be about one meter and they are not headed "
            "as its load. If they are meters, give --value-column '*'"
        )
    if not is_single and {*kept} - {*loads}:  # The others are headed as sites are.
        exports = [c for c in columns if words.is_export(names[c]) and not words.is_plain_export(names[c])]
        doubtful += [column for column in exports if column not in kept]
    if not has_ids and (doubtful := [column for column in doubtful if column not in known]):
        table.notes.append(
            f"{WARNING}left out {table.titles(doubtful)}, whose heading speaks of temperature or of exports. "
            "To keep it as a meter, give --value-column '*'"
        )
    if has_ids:
        loads = [column for column in loads if column in kept]
        plainest = [column for column in loads if "".join(words.tokens(table.names[column])) in _PLAIN_VALUES]
        kept = plainest if len(plainest) == 1 else loads or kept
    if not kept and (kept := [column for column in columns if not words.only(names[column], calendar)]):
        table.notes.append(
            f"{WARNING}{table.titles(kept)} is not headed as a load, and is stored as one. If it is weather or a "
            "price, take it back with `dkernel undo` and give --as covariates"
        )
    return kept, bool(unknown)


def _is_about_one_meter(names: list[str], loads: list[str]) -> bool:
    """No site is called "Load", and no fleet has one column of exports or of reactive power beside its meters."""
    is_electrical = (
        words.is_plain_export(name) or words.mentions(name, ("voltage",)) or units.is_reactive(name) for name in names
    )
    is_plain = (len(name) > 2 and words.is_generic(name) for name in loads)
    return bool(loads) and len(names) <= 4 * NARROW and (any(is_plain) or any(is_electrical))


def _is_foreign(table: Table, column: int, name: str, is_wide: bool) -> bool:
    """Whether a column has another unit than electricity's, or is named as a temperature and has the values of one."""
    if units.is_foreign(" ".join(re.findall(r"[(\[].*?[)\]]", name)) if is_wide else name):
        return True
    if not words.mentions(name, words.TEMPERATURE) or words.is_value(name) or re.search(r"\d{3}", name):
        return False
    values = _numbers(table.sample[column])
    return bool(_COLDEST < np.median(values[np.isfinite(values)].tolist() or 0) < _HOTTEST)


def _is_total(table: Table, column: int, columns: list[int]) -> bool:
    """Whether a column is headed as a total and is, in the first row, the sum of the others."""
    if len(columns) < 3 or not words.mentions(table.names[column], words.TOTAL):
        return False
    values = np.nan_to_num(_numbers([table.sample[other][0] for other in columns]), posinf=0)
    return bool(np.isclose(2 * values[columns.index(column)], values.sum(), rtol=0.01))


def _numbers(texts: list[str]) -> np.ndarray:
    return cells.numbers(pa.array(texts), cells.decimal_evidence(texts)[0] or ".")
