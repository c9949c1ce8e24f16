"""Columns of values that are empty, or have text in them."""

import numpy as np

from dkernel.errors import InputError, listing
from dkernel.readers import cells
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import WARNING
from dkernel.readers.layout.columns import Layout
from dkernel.readers.time.instants import Instants
from dkernel.readers.values.rows import Rows


def filled_columns(table: Table, layout: Layout, rows: Rows, times: Instants, is_load: bool) -> list[int]:
    """The positions of the columns that are not empty."""
    timed = ~np.isnan(times.wall)
    if not rows.counts[timed].any():
        check_numbers(table, layout, rows, times, is_load, list(range(len(layout.columns))))
        raise InputError("It has no values. Check the export, or name the column with --value-column.")
    has_text = {column for stamp, column in rows.unreadable if timed[stamp] and is_load}
    filled = np.asarray(rows.filled.reshape(-1, len(layout.columns)).any(axis=0))
    return [position for position, column in enumerate(layout.columns) if filled[position] or column in has_text]


def check_numbers(table: Table, layout: Layout, rows: Rows, times: Instants, is_load: bool, kept: list[int]) -> None:
    """Refuse text among loads. Weather has words for calm, a trace and a gap, which must not cost the rest."""
    timed = ~np.isnan(times.wall)
    read = {*layout.timing.slots, *(layout.values[position] for position in kept)}
    found = [
        (*cell, column, stamp) for (stamp, column), cell in rows.unreadable.items() if timed[stamp] and column in read
    ]
    refused = [one for one in found if is_load or cells.marks(one[1])]
    if refused:
        row, cell, column, stamp = min(refused)
        cure = "give --decimal" if cells.marks(cell) else f"if it stands for a gap give --missing {cell[:60]!r}"
        raise InputError(
            f"{cell[:60]!r} in data row {row + 1:,} ({times.texts[stamp]}) of {table.title(column)!r} is "
            f"not a finite number. Correct it, or {cure}."
        )
    if found:
        texts = list(dict.fromkeys(cell for _, cell, _, _ in sorted(found)))
        columns = sorted({column for _, _, column, _ in found})
        table.notes.append(
            f"{WARNING}took the text {listing(texts, 4)} in {table.titles(columns)} for gaps. "
            f"--missing {texts[0]!r} says that it is one"
        )
