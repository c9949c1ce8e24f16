"""One pass over a table that turns each value into two codes and a float, and sets them aside on disk.

What a stamp means depends on the whole column, so nothing can be placed until all rows are seen.
Text is parsed once for each distinct id and stamp, never for each row.
"""

from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Pool
from dkernel.readers.layout.columns import Layout
from dkernel.readers.values.parsing import JOIN
from dkernel.readers.values.scanning import Spooled, scan

_FEWEST_PACKED = 1024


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
        return [text.split(JOIN, parts - 1) if parts else [] for text in self._texts.to_pylist()]


class Chunk:
    """Consecutive values. Each has an index into `series` and one into `stamps`, which hold the file's codes.

    A large file has thousands of chunks that each have all of its stamps or meters, so those are kept as runs.
    """

    def __init__(self, series: np.ndarray, stamps: np.ndarray, cells: Spooled) -> None:
        self._series, self._stamps, self.cells = _packed(series), _packed(stamps), cells

    @property
    def series(self) -> np.ndarray:
        """The codes of its series."""
        return _unpacked(self._series)

    @property
    def stamps(self) -> np.ndarray:
        """The codes of its stamps."""
        return _unpacked(self._stamps)


def _packed(codes: np.ndarray) -> np.ndarray:
    """The codes or, if they are many and mostly count up, for each run its codes less their places, and its size."""
    shifts = codes - np.arange(len(codes))
    starts = np.flatnonzero(np.diff(shifts, prepend=shifts[:1] - 1))
    if len(codes) < _FEWEST_PACKED or 4 * len(starts) > len(codes):
        return codes
    return np.stack([shifts[starts], np.diff(starts, append=len(codes))])


def _unpacked(packed: np.ndarray) -> np.ndarray:
    return packed if packed.ndim == 1 else np.repeat(*packed) + np.arange(packed[1].sum())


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

    def __init__(self, table: Table, layout: Layout, spool: IO[bytes], pool: Pool | None) -> None:
        self.chunks: list[Chunk] = []
        self.unreadable: dict[tuple[int, int], tuple[int, str]] = {}
        self._left_out: np.ndarray | None = None
        self.filled = np.zeros(0, bool)
        self.counts, self.cells = np.zeros(0, np.int64), 0
        slots = len(layout.timing.slots) or 1
        columns, keys, times, rows = len(layout.values) // slots, Codebook(), Codebook(), 0
        strip = range(columns)
        for own, part, cells in scan(table, layout, spool, pool):
            rows, strip = rows * (own == strip), own
            series = (keys.codes(part.keys)[:, None] * columns + np.array(strip)).ravel()
            stamps = (times.codes(part.times)[:, None] * slots + np.arange(slots)).ravel()
            self.chunks.append(Chunk(series, stamps, cells))
            self.counts = np.pad(self.counts, (0, len(times) * slots - len(self.counts)))
            self.counts[stamps] += part.counts
            self.filled = np.pad(self.filled, (0, len(keys) * columns - len(self.filled)))
            self.filled[series[part.filled]] = True
            for (stamp, column), (row, cell) in part.unreadable.items():
                self.unreadable.setdefault((int(stamps[stamp]), column), (rows + row, cell))
            rows, self.cells = rows + part.rows, self.cells + cells.size
        self.keys, self.times = keys.keys(len(layout.keys)), times.keys(len(layout.stamps))
        self.n_series = len(keys) * columns
        pa.default_memory_pool().release_unused()  # Or Arrow would keep it while the tiles are made.

    def read(self, chunk: Chunk) -> list[np.ndarray]:
        """For each of a chunk's cells: its index into the chunk's series, that into its stamps, and its value."""
        arrays = chunk.cells.read()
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
            if enough <= 0:
                break
            wanted = series[chunk.series] if series is not None else np.asarray(stamps)[chunk.stamps]
            if wanted.any():
                own, when, values = self.read(chunk)
                rows = np.flatnonzero(wanted.take(own if series is not None else when))
                found.append((chunk.series[own[rows]], chunk.stamps[when[rows]], values[rows]))
                enough -= len(rows)
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]
