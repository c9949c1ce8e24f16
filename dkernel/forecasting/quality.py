"""Readings that a model should not learn from."""

import numpy as np

from dkernel.timegrid import Grid

_FLAT_DAYS = 2


def flagged(load: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether each reading lies in a flat line: one value, unchanged for days."""
    run = np.cumsum(np.append(True, load[1:] != load[:-1]))
    return np.bincount(run)[run] >= _FLAT_DAYS * grid.slots
