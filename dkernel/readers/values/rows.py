"""One pass over a table that turns each value into two codes and a float, and sets them aside on disk.

What a stamp means depends on the whole column, so nothing can be placed until all rows are seen.
Text is parsed once for each distinct id and stamp, never for each row.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkernel.errors import InputError
from dkernel.readers import cells, limits
from dkernel.readers.containers.tables import Block, Table, as_text
from dkernel.readers.layout.columns import Layout

_JOIN = "\x1f"
_MOST_THREADS = 8
_EXAMPLES = 50  # of unreadable cells in a column of a block; the first may be in titles and totals
_STRIP_COLUMNS, _MOST_STRIPS = 256, 32  # Each strip reads the footer again.


class Codebook:
    """Numbers for distinct texts, in the order in which they are first seen."""

    def __init__(self) -> None:
        self._texts = pa.array([], pa.string())

    def __len__(self) -> int:
        return len(self._texts)

    def codes(self, distinct: pa.Array) -> np.ndarray:
        """The number of each text; new ones get the next numbers."""
        codes = pc.index_in(distinct, self._texts).fill_null(-1).to_numpy().astype(np.int64)
        if (new := codes < 0).any():
            codes[new] = len(self) + np.arange(new.sum())
            self._texts = pa.concat_arrays([self._texts, distinct.filter(new)])
        if len(self) > limits.DISTINCT_LABELS:
            raise InputError(
                f"It has more distinct ids or times than the limit of {limits.DISTINCT_LABELS:,}. Split it."
            )
        return codes

    def keys(self, parts: int) -> list[list[str]]:
        """Each text, as the cells that it was joined from."""
        return [text.split(_JOIN, parts - 1) if parts else [] for text in self._texts.to_pylist()]


@dataclass
class Chunk:
    """Consecutive values. Each has an index into `series` and one into `stamps`, which hold the file's codes."""

    series: np.ndarray
    stamps: np.ndarray
    position: int
    size: int
    types: tuple[np.dtype, ...]


class _Parsed(NamedTuple):
    keys: pa.Array
    times: pa.Array
    arrays: tuple[np.ndarray, np.ndarray, np.ndarray]
    counts: np.ndarray
    filled: np.ndarray
    unreadable: dict[tuple[int, int], tuple[int, str]]
    rows: int


class Rows:
    """All of a table's cells of values.

    A series is a distinct key and a column of values, and a stamp a distinct time and, in a table of one
    day a row, a column; their codes are ``key * columns + column``.

    Attributes
    ----------
    keys, times : list of list of str
        The distinct cells of the layout's key columns, and of its time columns.
    counts : ndarray
        The numbers at each stamp.
    cells : int
        The cells, with and without numbers.
    unreadable : dict
        For some stamps and each column, the row and text of the first cell that is neither a number nor empty.
    filled : ndarray
        Whether each series has a number.
    """

    def __init__(self, table: Table, layout: Layout, spool: IO[bytes]) -> None:
        self._spool, self.chunks = spool, []
        self.unreadable: dict[tuple[int, int], tuple[int, str]] = {}
        self._left_out: np.ndarray | None = None
        filled = []
        self.counts, self.cells = np.zeros(0, np.int64), 0
        slots = len(layout.timing.slots) or 1
        columns, keys, times, rows = len(layout.values) // slots, Codebook(), Codebook(), 0
        strip = range(columns)
        for own, part in in_threads(lambda block: (block[0], _parse(*block[1:])), _strips(table, layout, columns)):
            rows, strip = rows * (own == strip), own
            series = (keys.codes(part.keys)[:, None] * columns + np.array(strip)).ravel()
            stamps = (times.codes(part.times)[:, None] * slots + np.arange(slots)).ravel()
            types = tuple(array.dtype for array in part.arrays)
            self.chunks.append(Chunk(series, stamps, spool.tell(), len(part.arrays[0]), types))
            for array in part.arrays:
                spool.write(array.data)
            self.counts = np.pad(self.counts, (0, len(times) * slots - len(self.counts)))
            self.counts[stamps] += part.counts
            filled.append(series[part.filled])
            for (stamp, column), (row, cell) in part.unreadable.items():
                self.unreadable.setdefault((int(stamps[stamp]), column), (rows + row, cell))
            rows, self.cells = rows + part.rows, self.cells + len(part.arrays[0])
        self.keys, self.times = keys.keys(len(layout.keys)), times.keys(len(layout.stamps))
        self.n_series = len(keys) * columns
        self.filled = np.zeros(self.n_series, bool)
        for series in filled:
            self.filled[series] = True
        pa.default_memory_pool().release_unused()  # Or Arrow would keep it while the tiles are made.

    def read(self, chunk: Chunk) -> list[np.ndarray]:
        """For each of a chunk's cells: its index into the chunk's series, that into its stamps, and its value."""
        self._spool.seek(chunk.position)
        arrays = [np.frombuffer(self._spool.read(chunk.size * kind.itemsize), kind) for kind in chunk.types]
        if self._left_out is None:
            return arrays
        kept = ~self._left_out[chunk.series][arrays[0]]
        return [array[kept] for array in arrays]

    def leave_out(self, series: np.ndarray) -> None:
        """Go on as if the table lacked the series that a mask selects."""
        if (series & self.filled).any():
            self._left_out, self.cells = series, 0
            self.counts.fill(0)
            for chunk in self.chunks:
                _, stamps, values = self.read(chunk)
                self.counts[chunk.stamps] += np.bincount(stamps[~np.isnan(values)], minlength=len(chunk.stamps))
                self.cells += len(values)

    def where(
        self, *, series: np.ndarray | None = None, stamps: np.ndarray | None = None, enough: float = np.inf
    ) -> list[np.ndarray]:
        """The series, stamps and values of the cells that one mask of codes selects, in the file's order.

        No further chunk is read once there are `enough`.
        """
        found = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
        for chunk in self.chunks:
            wanted = series[chunk.series] if series is not None else np.asarray(stamps)[chunk.stamps]
            if wanted.any() and enough > 0:
                own, when, values = self.read(chunk)
                rows = np.flatnonzero(wanted.take(own if series is not None else when))
                found.append((chunk.series[own[rows]], chunk.stamps[when[rows]], values[rows]))
                enough -= len(rows)
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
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


def _strips(table: Table, layout: Layout, columns: int) -> Iterator[tuple[range, Layout, Block]]:
    """Each block, after the columns of series that it has and their layout.

    A wide table that is stored by column is read a strip of columns at a time, so that memory does
    not grow with its width.
    """
    labels, width = [*layout.keys, *layout.stamps], columns
    if table.is_columnar and not layout.timing.slots:
        width = _STRIP_COLUMNS * -(-columns // (_STRIP_COLUMNS * _MOST_STRIPS))
    for first in range(0, columns, width):
        own = layout if width >= columns else replace(layout, values=layout.values[first : first + width])
        for block in table.blocks(labels, own.values, layout.mark):
            yield range(first, min(first + width, columns)), own, block


def _parse(layout: Layout, read: Block) -> _Parsed:
    block = read()
    for own in layout.suffixes.keys() & layout.values:
        block[own] = pc.replace_substring(as_text(block[own]), layout.suffixes[own], "")
    rows, width = len(block[layout.values[0]]), len(layout.values)
    keys, series = _encode([block[column] for column in layout.keys], rows)
    times, stamps = _encode([block[column] for column in layout.stamps], rows)
    values = _values([block[column] for column in layout.values], layout.mark, layout.missing)
    slots = len(layout.timing.slots) or 1
    n_series, n_stamps = len(keys) * width // slots, len(times) * slots
    if width > 1:
        series, stamps, column = np.tile(series, width), np.tile(stamps, width), np.repeat(np.arange(width), rows)
        series, stamps = (series, stamps * width + column) if slots > 1 else (series * width + column, stamps)
    finite, unreadable = np.isfinite(values), {}
    is_complete = finite.all()
    if not is_complete:
        bad = np.flatnonzero(np.isinf(values))
        first = np.sort(bad[np.unique(bad // rows * n_stamps + stamps[bad], return_index=True)[1]])
        rank = np.arange(len(first)) - np.searchsorted(first // rows, first // rows)
        for index in first[rank < _EXAMPLES].tolist():
            column_at, row = layout.values[index // rows], index % rows
            unreadable[int(stamps[index]), column_at] = (row, str(block[column_at][row].as_py()))
        values = np.where(finite, values, np.nan) if len(bad) else values
    filled = np.bincount(series[finite], minlength=n_series) > 0 if not is_complete else np.ones(n_series, bool)
    counts = np.bincount(stamps if is_complete else stamps[finite], minlength=n_stamps)
    arrays = series.astype(np.min_scalar_type(n_series)), stamps.astype(np.min_scalar_type(n_stamps)), values
    return _Parsed(keys, times, arrays, counts, filled, unreadable, rows)


def _values(columns: list[pa.Array], mark: str, missing: tuple[str, ...]) -> np.ndarray:
    if len(columns) > 1 and len({column.type for column in columns}) == 1:
        columns = [pa.concat_arrays(columns)]
    parts = [cells.numbers(column, mark, missing) for column in columns]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _encode(columns: list[pa.Array], rows: int) -> tuple[pa.Array, np.ndarray]:
    """The distinct rows of some columns as joined text, and each row's index into them."""
    if not columns:
        return pa.array([""]), np.zeros(rows, np.int32)
    texts, codes = _distinct(columns[0])
    for column in columns[1:]:
        more, indices = _distinct(column)
        pairs = pa.array(codes.astype(np.int64) * len(more) + indices).dictionary_encode()
        left, right = np.divmod(pairs.dictionary.to_numpy(), max(len(more), 1))
        texts, codes = pc.binary_join_element_wise(texts.take(left), more.take(right), _JOIN), pairs.indices.to_numpy()
    return texts, codes


def _distinct(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    if pa.types.is_timestamp(column.type) and not column.null_count and (found := _distinct_times(column)):
        return found
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode(null_encoding="encode")
    texts, indices = as_text(column.dictionary), column.indices.to_numpy().astype(np.int32, copy=False)
    if texts.null_count == column.dictionary.null_count:
        return texts, indices
    merged = texts.dictionary_encode()  # Null and empty text have become the same.
    return merged.dictionary, merged.indices.to_numpy()[indices]


def _distinct_times(column: pa.Array) -> tuple[pa.Array, np.ndarray] | None:
    """Without hashing, if the times lie densely on a grid of five minutes: each has its own cell in an array."""
    times = column.view(pa.int64()).to_numpy()
    grain = 300 * {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    if not len(times) or (size := (int(times.max()) - (first := int(times.min()))) // grain + 1) > 4 * len(times):
        return None
    elapsed = times - first
    places = elapsed // grain
    if not np.array_equal(places * grain, elapsed):
        return None
    rows = np.full(size, -1, np.int32)
    rows[places[::-1]] = np.arange(len(times) - 1, -1, -1, dtype=np.int32)  # so that the first row stays
    rows = np.sort(rows[rows >= 0])
    codes = np.empty(size, np.int32)
    codes[places[rows]] = np.arange(len(rows))
    return as_text(column.take(rows)), codes.take(places)
