"""A table's cells as a matrix of series by instants."""

from collections.abc import Iterator

import numpy as np

from dkernel.readers.layout.naming import Names
from dkernel.readers.time import zones
from dkernel.readers.time.instants import Instants
from dkernel.readers.values.rows import Rows

BAND_CELLS = 2**26
_BAND_SERIES = 256  # as many as the store keeps together
_SPAN = 2**35  # seconds, more than any time is from 1970 either way


class Placement:
    """Where each cell of the `Rows` belongs.

    A column of the matrix is an instant, or with `issues`, the issue time of each stamp, an instant of one issue.
    `scales` multiply the series of the `Rows`.

    Attributes
    ----------
    seconds, issued, counts : ndarray
        For each column that has values, in order: its instant, its issue time or NaN, and its count of values.
    notes : list of str
    """

    def __init__(
        self, rows: Rows, times: Instants, zone: str, names: Names, scales: np.ndarray | None, issues: np.ndarray
    ) -> None:
        self._rows, self._names, self._scales = rows, names, scales
        self.notes: list[str] = []
        distinct, issue = np.unique(issues, return_inverse=True)
        is_twofold = times.later > times.earlier
        series, stamps, values = rows.where(stamps=is_twofold)
        instants = times.earlier[stamps]
        if len(series):
            order = slice(None, None, 1 if times.direction >= 0.5 else -1)
            parts = names.index[series] * (names.parts.max() + 1) + names.parts[series]
            owners, wall = (parts * len(distinct) + issue[stamps])[order], times.wall[stamps][order]
            second = zones.is_second_pass(owners, wall, values[order], zone, times.ends)[order]
            instants = np.where(second, times.later[stamps], instants)
            self._describe_repeated_hour(bool(second.any()), times.direction)
        self._repeated = series, instants + issue[stamps] * _SPAN, values
        self._codes = np.where(is_twofold, np.nan, times.earlier + issue * _SPAN)
        plain, given = ~np.isnan(self._codes) & (rows.counts > 0), ~np.isnan(values)
        self._columns, inverse = np.unique(np.append(self._codes[plain], self._repeated[1][given]), return_inverse=True)
        self.counts = np.bincount(inverse, np.append(rows.counts[plain], np.ones(given.sum()))).astype(np.int64)
        numbers = np.round(self._columns / _SPAN).astype(np.int64)
        self.seconds, self.issued = (self._columns - numbers * _SPAN).astype(np.int64), distinct[numbers]

    def bands(self, width: int) -> list[range]:
        """Each band reads the chunks that have its series: small bands cost nothing if a file is sorted by meter."""
        height, count = max(BAND_CELLS // width, 1), len(self._names.names)
        if height > _BAND_SERIES:
            reads = sum(len(np.unique(self._names.index[chunk.series] // _BAND_SERIES)) for chunk in self._rows.chunks)
            height = _BAND_SERIES if reads <= 2 * len(self._rows.chunks) else height - height % _BAND_SERIES
        return [range(start, min(start + height, count)) for start in range(0, count, height)]

    def fill(self, values: np.ndarray, band: range, part: int, keep: np.ndarray) -> tuple[int, int, np.ndarray]:
        """Write one part of a band's series, at the columns `keep`, into the flat `values`.

        Of repeats the last counts. Returns the count of cells placed, that of identical repeats, and the position of
        each cell that lost to a different value.
        """
        values.fill(np.nan)
        placed = 0
        for cells, given in self._cells(band, part, self._columns[keep]):
            values[cells] = given
            placed += len(cells)
        if not (repeats := placed - len(values) + int(np.count_nonzero(np.isnan(values)))):
            return placed, 0, np.zeros(0, np.int64)
        again = self._cells(band, part, self._columns[keep])
        lost = np.concatenate([cells[values[cells] != given] for cells, given in again])
        return placed, repeats - len(lost), lost

    def _cells(self, band: range, part: int, codes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions in the band's flattened matrix, and their values, in the file's order."""
        outside, index = -(2**61), self._names.index  # Stays negative whatever is added to it.
        inside = (index >= band.start) & (index < band.stop) & (self._names.parts == part)
        starts = np.where(inside, (index - band.start) * len(codes), outside)

        def columns_of(wanted: np.ndarray) -> np.ndarray:
            found = np.minimum(np.searchsorted(codes, wanted), len(codes) - 1)
            return np.where(codes[found] == wanted, found, outside)

        def chunks() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            columns = columns_of(self._codes)
            for chunk in (chunk for chunk in self._rows.chunks if inside[chunk.series].any()):
                series, stamps, values = self._rows.read(chunk)
                cells = starts[chunk.series].take(series)
                cells += columns[chunk.stamps].take(stamps)
                yield cells, values if self._scales is None else values * self._scales[chunk.series][series]
            series, instants, values = self._repeated
            yield (
                starts[series] + columns_of(instants),
                values if self._scales is None else values * self._scales[series],
            )

        for cells, values in chunks():
            valid = (cells >= 0) & ~np.isnan(values)
            yield (cells, values) if valid.all() else (cells[valid], values[valid])

    def _describe_repeated_hour(self, has_second_run: bool, direction: float) -> None:
        if not has_second_run:
            self.notes.append("the repeated autumn hour comes only once; if the file keeps one offset, give --clock")
        elif 0.25 < direction < 0.75:
            self.notes.append("the rows are unsorted, so the two runs of the autumn hour follow the file's order")
