"""Loads that wait on the store's disk to be laid over its tiles, so that any process can read or write them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from dkernel.errors import RunError


@dataclass
class Staged:
    """The loads of some series, in a file of floats. Only the description travels between processes.

    Attributes
    ----------
    path : Path
    n_series : int
    places : dict
        For each period, an array of shape (n_series, 3): where a series' values start in the file, the column of
        the tile that they start at, and their number, which may be 0.
    count, n_bytes : int
        The values that are not NaN, and the room that all take.
    span : tuple of int or None
        The ticks of the first of those values and just after the last.
    last_stop : int
        The tick just after the values of the last series.
    """

    path: Path
    n_series: int
    places: dict[int, np.ndarray] = field(default_factory=dict)
    count: int = 0
    n_bytes: int = 0
    span: tuple[int, int] | None = None
    last_stop: int = 0

    def add(self, top: int, period: int, values: np.ndarray) -> None:
        """Append `values`, of shape (series, tile width), for the series from `top` on."""
        given = ~np.isnan(values)
        rows, columns = np.flatnonzero(given.any(axis=1)), np.flatnonzero(given.any(axis=0))
        if not len(rows):
            return
        start, stop = int(columns[0]), int(columns[-1]) + 1
        kept = np.ascontiguousarray(values[rows if len(rows) < len(values) else slice(None), start:stop], np.float64)
        with self.path.open("ab") as file:
            position = file.tell() // kept.itemsize
            file.write(kept.data)
        if period not in self.places:
            self.places[period] = np.zeros((self.n_series, 3), np.int64)
        self.places[period][top + rows] = position, start, stop - start
        self.places[period][top + rows, 0] += np.arange(len(rows)) * (stop - start)
        self.count += int(np.count_nonzero(given))
        self.n_bytes += kept.nbytes
        origin = period * values.shape[1]
        self.span = joined(self.span, (origin + start, origin + stop))
        if top + rows[-1] == self.n_series - 1:
            self.last_stop = max(self.last_stop, origin + int(np.flatnonzero(given[-1])[-1]) + 1)

    def discard(self) -> None:
        """Delete the file."""
        self.path.unlink(missing_ok=True)


def joined(span: tuple[int, int] | None, other: tuple[int, int]) -> tuple[int, int]:
    """The shortest span that covers both."""
    return other if span is None else (min(span[0], other[0]), max(span[1], other[1]))


def read_staged(path: Path, places: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """For each run of `places` that lie side by side in the file: the run, its columns in the tile, and its values."""
    positions, _, widths = places.T
    is_next = (np.diff(positions) == widths[:-1]) & (places[1:, 1:] == places[:-1, 1:]).all(axis=1)
    bounds = [0, *(np.flatnonzero(~is_next) + 1).tolist(), len(places)]
    with path.open("rb") as file:
        for first, stop in pairwise(bounds):
            position, start, width = places[first].tolist()
            values = np.empty((stop - first, width))
            file.seek(position * values.itemsize)
            if file.readinto(values.data) != values.nbytes:
                raise RunError(f"{path} is shorter than it was written. Check the store's file system, and run again.")
            yield slice(first, stop), slice(start, start + width), values
