"""Parsing all blocks of a table, in threads or on a pool of workers, and setting their cells aside on disk."""

import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa

from dkernel.errors import InputError
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Pool
from dkernel.readers.layout.columns import Layout
from dkernel.readers.values.parsing import Parsed, parse

_MOST_THREADS = 8
_STRIP_COLUMNS, _MOST_STRIPS = 256, 32  # Each strip reads the footer again.
_PARTS_PER_WORKER = 32  # at a time, since each returns its distinct keys and times


@dataclass
class Spooled:
    """Arrays of one `size` in a file: an open one, or one that another process wrote."""

    file: IO[bytes] | Path
    position: int
    size: int
    types: tuple[np.dtype, ...]

    @classmethod
    def write(cls, file: IO[bytes], arrays: tuple[np.ndarray, ...]) -> Self:
        """Append `arrays` to `file`."""
        position = file.tell()
        for array in arrays:
            file.write(array.data)
        return cls(file, position, len(arrays[0]), tuple(array.dtype for array in arrays))

    def read(self) -> list[np.ndarray]:
        """The arrays."""
        with self.file.open("rb") if isinstance(self.file, Path) else nullcontext(self.file) as file:
            file.seek(self.position)
            return [np.frombuffer(file.read(self.size * kind.itemsize), kind, self.size) for kind in self.types]


Scanned = tuple[range, Parsed, Spooled]
"""The columns of series that a block has, what it holds, and its cells."""


def scan(table: Table, layout: Layout, spool: IO[bytes], pool: Pool | None) -> Iterator[Scanned]:
    """Each block in order. They are the same with and without a `pool`."""
    strips, labels = _strips(table, layout), [*layout.keys, *layout.stamps]
    state = _file_state(table) if pool and table.source.size is not None else None
    jobs = [
        (strip, own, part) for strip, own in strips * bool(state) for part in table.parts(len({*labels, *own.values}))
    ]
    if pool is None or len(jobs) < 2:
        blocks = ((strip, own, block) for strip, own in strips for block in table.blocks(labels, own.values, own.mark))
        for strip, parsed, arrays in _in_threads(lambda item: (item[0], *parse(*item[1:])), blocks):
            yield strip, parsed, Spooled.write(spool, arrays)
        return
    light, size = copy(table), _PARTS_PER_WORKER * pool.workers
    light.sample = []
    task = partial(_scan_part, light, state, pool.folder)
    for first in range(0, len(jobs), size):
        some = jobs[first : first + size]
        for job, outcome in zip(some, pool.map(partial(_unless_refused, task), some), strict=True):
            scanned, notes = outcome or task(job)
            table.notes += [note for note in notes if note not in table.notes]
            yield from scanned


def _unless_refused(task: Callable[[Any], Any], job: Any) -> Any:
    """None leaves a part to the driver. It may see a file that a worker cannot, and meets true refusals in order."""
    try:
        return task(job)
    except InputError:
        return None


def _scan_part(
    table: Table, state: tuple[int, int] | None, folder: Path, job: tuple[range, Layout, range]
) -> tuple[list[Scanned], list[str]]:
    (strip, layout, part), path, scanned = job, folder / uuid.uuid4().hex, []
    try:
        with path.open("wb") as file:
            for block in table.blocks([*layout.keys, *layout.stamps], layout.values, layout.mark, part):
                parsed, arrays = parse(layout, block)
                scanned.append((strip, parsed, replace(Spooled.write(file, arrays), file=path)))
    finally:
        # Each part opens the file anew, and in another file its bounds would cut through rows.
        if _file_state(table) != state:
            raise InputError("It changed while it was read. Run again when it is complete.")
    return scanned, table.notes


def _file_state(table: Table) -> tuple[int, int]:
    with table.source.open() as stream:
        status = os.fstat(stream.fileno())
    return status.st_size, status.st_mtime_ns


def _strips(table: Table, layout: Layout) -> list[tuple[range, Layout]]:
    """The columns of series that are read together, and their layout.

    A wide table that is stored by column is read a strip of columns at a time, so that memory does
    not grow with its width.
    """
    columns = len(layout.columns)
    if not table.is_columnar or layout.timing.slots:
        return [(range(columns), layout)]
    width = _STRIP_COLUMNS * -(-columns // (_STRIP_COLUMNS * _MOST_STRIPS))
    strips = [range(first, min(first + width, columns)) for first in range(0, columns, width)]
    return [(strip, replace(layout, values=layout.values[strip.start : strip.stop])) for strip in strips]


def _in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """``map(function, items)``, computed a few items ahead."""
    threads = min(pa.cpu_count(), _MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
