"""Which of a file's tables are read."""

from collections.abc import Generator
from contextlib import closing
from copy import copy
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

import numpy as np

from dkernel.errors import InputError, listing
from dkernel.readers import words
from dkernel.readers.containers.archives import unpack
from dkernel.readers.containers.formats import open_tables
from dkernel.readers.containers.sources import Source, stem
from dkernel.readers.containers.tables import NoTable, Table
from dkernel.readers.context import WARNING
from dkernel.readers.layout.columns import find_layout
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import stamps
from dkernel.readers.time.columns import find_timing
from dkernel.readers.values.attributes import attribute_tables
from dkernel.timegrid import DAY


def members(file: Source, wanted: str | None) -> Generator[Source, None, None]:
    """The members or sheets of a file that ``--table`` names or numbers; with only one, it may mean a table in that."""
    names = [] if wanted is None else [source.parts for source in unpack(file)]
    if len(names) < 2:
        yield from unpack(file)
        return
    chosen = [number for number, parts in enumerate(names, 1) if _is_named(parts, str(wanted))]
    chosen = chosen or [number for number in range(1, len(names) + 1) if str(number) == wanted]
    if not chosen:
        raise InputError(f"--table: it has no {wanted!r}. Choose from {listing(map('/'.join, names), 20)}.")
    for number, source in enumerate(unpack(file), 1):
        if number in chosen:
            yield source.chosen()


def tables(source: Source, options: ReadOptions) -> Generator[Table, None, None]:
    """The tables in one member or sheet, or the one that ``--table`` numbers."""
    found = attribute_tables(source, options) if options.role == "meters" else open_tables(source, options)
    if options.table is None or source.is_chosen or _is_named(source.parts, options.table):
        yield from found
        return
    count = 0
    for count, table in enumerate(found, 1):
        if str(count) == options.table:
            table.source = table.source.chosen()
            yield table
            return
    choices = [*source.parts[-1:], *range(1, count + 1)]
    raise InputError(f"--table: it has no {options.table!r}. Choose from {listing(choices, 20)}.")


def first_table(file: Source, options: ReadOptions) -> Table | None:
    """The first table that these options open, if they fit the file."""
    try:
        with closing(members(file, options.table)) as sources, closing(tables(next(sources), options)) as found:
            return next(found, None)
    except InputError:  # They are another layout's, and the file is opened without them.
        return None


def is_side_table(table: Table, options: ReadOptions) -> bool:
    """Whether a table looks like one that describes the data, such as a station's history: its times keep no step."""
    try:
        timing = find_timing(table, options)
    except InputError as error:  # It is refused with this if the archive has nothing else.
        if isinstance(error, NoTable) and table.source.optional:
            raise
        return True
    if len(timing.columns) > 1 or timing.slots or timing.is_cer or options.time_format or table.source.prescribed:
        return False
    found = stamps.parse(table.sample[timing.date[0]], None, usual=True)
    gaps = np.diff(np.unique((found.day + found.clock)[~np.isnan(found.day)])).round(-2)
    if len(gaps) < 2:
        return bool(len(gaps) == 0 or gaps[0] > DAY) and bool(timing.others)
    distinct, counts = np.unique(gaps, return_counts=True)
    return bool(distinct[counts.argmax()] > DAY or (counts.max() < 0.3 * len(gaps) and bool(timing.others)))


def _is_named(parts: tuple[str, ...], wanted: str) -> bool:
    forms = (form for part in parts for form in (part, PurePosixPath(part).name, stem(PurePosixPath(part))))
    return any(form == wanted or fnmatchcase(form.casefold(), wanted.casefold()) for form in forms)


def unchosen_columns(table: Table, options: ReadOptions) -> tuple[str, bool]:
    """The titles of the columns that only ``--value-column`` keeps out, and whether they are plainly meters."""

    def trial() -> Table:
        other = copy(table)
        other.notes, other.sample, other.units = [], [*map(list, table.sample)], [*table.units]
        return other

    try:
        chosen = find_layout(trial(), options).values
        free = find_layout(unaided := trial(), replace(options, value_column=()))
    except InputError:  # The table cannot be read without the flag, or else reading it will say what is wrong.
        return "", False
    if not (others := [column for column in free.values if column not in chosen]):
        return "", False
    is_one_meter = free.needs_one or options.meter or options.sum_columns
    in_doubt = any(note.startswith(WARNING) for note in unaided.notes) or not {*chosen} <= {*free.values}
    are_measures = any(words.is_value(table.names[column]) for column in free.values)
    return table.titles(others), not (is_one_meter or in_doubt or are_measures)
