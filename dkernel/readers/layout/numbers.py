"""Which columns hold numbers, and how those are written."""

import re
from itertools import islice

import pyarrow.compute as pc

from dkernel.errors import InputError
from dkernel.readers import cells, units, words
from dkernel.readers.containers.tables import Table, as_text
from dkernel.readers.context import Learnt
from dkernel.readers.options import ReadOptions


def is_numeric(table: Table, column: int, missing: tuple[str, ...]) -> bool:
    """Whether a column has numbers or nothing. A heading like "load" lets a bad cell be named, not ignored."""
    name, distinct = table.names[column], list(dict.fromkeys(filter(None, table.sample[column])))
    filled = list(islice((cell for cell in distinct if not cells.is_missing(cell) and cell not in missing), 20))
    if words.meter_rank(name) is not None and not all(map(cells.marks, filled or distinct)):
        return False
    if not filled or cells.marks(filled[0]) or 3 * sum(bool(cells.marks(cell)) for cell in filled) >= len(filled):
        return True
    return bool(name) and words.is_generic(name) and bool(re.search(r"\d", filled[0]))


def take_suffixes(table: Table, columns: list[int], options: ReadOptions) -> dict[int, str]:
    """Find the columns of cells such as "12.5 °C", and move the unit from their sample to the table's `units`."""
    found = {}
    for column in columns:
        first = re.fullmatch(r"[-+]?[\d.,]+(\s*[%°º].?|\s[^\W\d]\S{0,4})", table.sample[column][0])
        if first and (units.is_energy(first[1]) is not None or units.is_foreign(first[1]) or not options.is_load):
            bare = [cell.removesuffix(first[1]) for cell in table.sample[column]]
            if sum(cell.endswith(first[1]) for cell in table.sample[column]) > len(bare) / 2:
                found[column], table.sample[column], table.units[column] = first[1], bare, first[1].strip()
    return found


def decimal_mark(table: Table, values: list[int], numeric: set[int], learnt: Learnt) -> str:
    """The mark that the values demand: in the first rows, else in the other numbers, else further down."""
    is_flagged = (table.holds(c, lambda cell: re.fullmatch(r"[-+]\d{4},\w", cell)) for c in values[:200])
    if table.separator == "," and any(is_flagged):
        return cells.FLAGGED_TENTHS
    mark, doubtful = cells.decimal_evidence(cell for column in values[:200] for cell in table.sample[column][:200])
    mark = mark or cells.decimal_evidence(cell for column in sorted(numeric)[:200] for cell in table.sample[column])[0]
    learnt.decimal = mark or learnt.decimal
    if mark or (table.separator in ("", ",") and "," not in (doubtful or "")):
        return mark or "."
    for read in table.blocks([], values):
        block = read()
        for column in values:
            distinct = as_text(block[column]).unique()
            mark, another = cells.decimal_evidence(
                distinct.filter(pc.match_substring_regex(distinct, "[.,]")).to_pylist()
            )
            if mark:
                return mark
            doubtful = doubtful or another
    if doubtful and learnt.decimal:
        return learnt.decimal
    # Semicolons are the separator of the countries that write decimal commas.
    usual = "," if table.separator == ";" else "."
    if doubtful and usual not in doubtful:
        raise InputError(
            f"In numbers such as {doubtful!r} the mark may be a decimal or a thousands mark. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return usual if doubtful else "."
