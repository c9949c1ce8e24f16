"""The length of a file's intervals, and bringing readings to longer ones."""

import numpy as np

from dkernel.timegrid import DAY, HOUR

_STEADY = 8  # equal gaps in a row that show a step


def usual_gap(seconds: np.ndarray) -> int | None:
    """The commonest gap between sorted, distinct stamps."""
    gaps, counts = np.unique(np.diff(seconds), return_counts=True)
    return int(gaps[counts.argmax()]) if len(gaps) else None


def own_step(seconds: np.ndarray, counts: np.ndarray) -> tuple[int | None, bool]:
    """The shortest gap that the stamps keep up, and whether they do; if not, the commonest gap.

    `counts` has the values at each stamp, so that the stray stamps of a large fleet do not count.
    """
    common = seconds[counts * 20 >= np.average(counts, weights=counts)]
    usual = usual_gap(common)
    steady = {gap for gap in _steady_gaps(np.diff(seconds))[1].tolist() if gap >= 60 and DAY % gap == 0}
    steady |= {usual} if usual and usual in _steady_gaps(np.diff(common))[1] else set()
    if steady:
        return min(steady), True
    if usual and len(common) > 2:  # Gaps may outnumber neighbours, but all are multiples of the step.
        divisor = int(np.gcd.reduce(np.diff(common)))
        usual = divisor if usual > HOUR >= divisor >= 300 and divisor in np.diff(common) else usual
    return usual, False


def coarser_stretch(values: np.ndarray, step: int) -> tuple[int, int, int] | None:
    """The row, column and step of the first readings that keep up a longer step than `step`, if any do."""
    known = ~np.isnan(values)
    if known.all():
        return None
    lone = known[:, 1:-1] & ~known[:, :-2] & ~known[:, 2:]
    for row in np.flatnonzero(np.count_nonzero(lone, axis=1) >= _STEADY).tolist():
        columns = np.flatnonzero(known[row])
        starts, gaps = _steady_gaps(np.diff(columns), 12)
        if (found := (gaps > 1) & (gaps * step <= HOUR)).any():
            return row, int(columns[starts[found.argmax()]]), int(gaps[found.argmax()]) * step
    return None


def coarsen(values: np.ndarray, parts: int, sums: np.ndarray, ends: bool) -> tuple[np.ndarray, int]:
    """Join each `parts` columns: by their sum in the rows that `sums` marks, and else by their mean.

    An interval needs all of its parts, unless three in a row have the evenly spaced readings of
    a longer step. Also returns the count of the readings in intervals that lack some.
    """
    groups = values.reshape(len(values), -1, parts)
    known = ~np.isnan(groups)
    count = known.sum(axis=2)
    whole = count == parts
    for stride in (stride for stride in range(2, min(parts, 60) + 1) if parts % stride == 0):
        even = (count == parts // stride) & known[:, :, (stride - 1) * ends :: stride].all(axis=2)
        three = even[:, :-2] & even[:, 1:-1] & even[:, 2:]
        for shift in range(3):
            whole[:, shift : shift + three.shape[1]] |= three
    totals = np.nansum(groups, axis=2) / np.where(sums[:, None], 1, np.maximum(count, 1))
    return np.where(whole, totals, np.nan), int(count[~whole].sum())


def _steady_gaps(gaps: np.ndarray, fewest: int = _STEADY) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of `fewest` or more equal gaps starts, and its gap."""
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    starts = starts[np.diff(starts, append=len(gaps)) >= fewest]
    return starts, gaps[starts]
