"""Reading files of loads on the workers, ahead of their turn.

A worker only does what is plain. At a refusal, or a table that may not hold loads, it leaves the rest of the file to
the driver, which also reads again whatever the files in between have put in doubt (see `facts`). So the store and
all that is said about it are the same for any number of workers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.readers.containers.sources import Source
from dkernel.readers.options import ReadOptions
from dkernel.store.history import Transaction
from dkernel.store.manifest import Manifest
from dkernel.store.writer import Writer
from dkernel.workflows.ingest import choosing
from dkernel.workflows.ingest.facts import Answers
from dkernel.workflows.ingest.reading import Loads, Reader, Request

# For each worker. A round's loads wait on the store's disk, and their summaries in the driver's memory.
_ROUND_BYTES, _FEWEST_FILES, _ROUND_TASKS = 2**28, 4, 24
_MOST_FILES = 4096


@dataclass
class ReadAhead:
    """The first tables of a file, or if `is_whole` all of them, each with the answers that its reading rests on."""

    options: ReadOptions | None = None
    tables: list[tuple[Answers, Loads]] = field(default_factory=list)
    is_whole: bool = False


def next_round(files: Sequence[Source], first: int, total_bytes: int, workers: int) -> list[Source]:
    """The files from `first` on that are read side by side. One that would keep the others waiting ends the round."""
    chosen, size = list[Source](), 0
    for file in islice(files, first, first + _MOST_FILES):
        is_full = size >= _ROUND_BYTES * workers and len(chosen) >= _FEWEST_FILES * workers
        if is_full or file.size is None or (file.size > 1.5 * total_bytes / workers and file.size > _ROUND_BYTES / 8):
            break
        chosen.append(file)
        size += file.size
    return chosen


def read_ahead(runner: Runner, writer: Writer, request: Request, files: list[Source]) -> list[ReadAhead]:
    """Read `files` as the store now stands. The writer must have been flushed."""
    ends = np.cumsum([(file.size or 0) + 2**18 for file in files])  # Opening a file costs as much as so many bytes.
    shares = np.linspace(0, ends[-1], _ROUND_TASKS * runner.workers, endpoint=False)
    starts = np.unique(np.searchsorted(ends, shares, side="right")).tolist()
    runs = [files[start:stop] for start, stop in zip(starts, [*starts[1:], len(files)], strict=True)]
    task = partial(_read_files, writer.path, replace(writer.manifest, tiles={}), writer.scratch, request)
    return [file for run in runner.run("read files", task, runs) for file in run]


def _read_files(
    store: Path, manifest: Manifest, scratch: Path, request: Request, files: list[Source]
) -> list[ReadAhead]:
    """Each file is added to a copy of the manifest, as the driver will add it, so that the next one finds it there."""
    copy = replace(manifest, layouts=dict(manifest.layouts))
    reader, found = Reader(Writer(store, Transaction(copy), scratch), request), []
    for file in files:
        found.append(ahead := ReadAhead())
        try:
            ahead.tables.extend(_plain_tables(reader, file, ahead))
        except InputError:  # The driver meets it again if it is a true one, and knows what to add to its message.
            continue
    return found


def _plain_tables(reader: Reader, file: Source, ahead: ReadAhead) -> Iterator[tuple[Answers, Loads]]:
    reader.facts.answers = {}
    ahead.options = options = reader.layouts.opening(file)
    if options.role not in (None, "load"):
        return
    for source in choosing.members(file, options.table):
        is_member = source.label != file.label
        for table in choosing.tables(source, options):
            may_be_aside = is_member or table.source.optional
            if not table.source.is_chosen and (
                table.source.is_minor or (may_be_aside and choosing.is_side_table(table, options))
            ):
                return
            if not (recalled := reader.layouts.recall(table, options)).options.is_load:
                return
            loads = reader.read_loads(table, recalled, is_member)
            answers, reader.facts.answers = reader.facts.answers, {}
            reader.add_loads(loads)
            yield answers, loads
    ahead.is_whole = bool(ahead.tables)
