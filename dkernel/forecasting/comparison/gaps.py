"""Filling gaps, for the methods that cannot skip them."""

import numpy as np


def filled(values: np.ndarray, periods: tuple[int, ...]) -> np.ndarray:
    """`values` with each NaN replaced by the mean of its phase, plus the interpolated departure from that.

    `periods` rise. The longest one that has a value at that phase counts.
    """
    known, steps = ~np.isnan(values), np.arange(len(values))
    if known.all():
        return values
    usual = np.full(len(values), values[known].mean())
    for period in periods:
        phase = steps % period
        sums, counts = (np.bincount(phase[known], weights, period) for weights in (values[known], None))
        usual = np.where(counts[phase] > 0, (sums / np.maximum(counts, 1))[phase], usual)
    departure = np.interp(steps, steps[known], (values - usual)[known], left=0, right=0)
    return np.where(known, values, usual + departure)
