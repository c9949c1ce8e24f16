"""Registers: running totals, whose differences are the loads."""

import numpy as np

from dkernel.timegrid import HOUR

_FEWEST_RISES = 8
_LONGER_THAN_ANY_RAMP = 20 * HOUR  # No load rises, or stays level, for so long.


def is_register(seconds: np.ndarray, values: np.ndarray) -> bool | None:
    """Whether a series only rises, but for a rare reset. None if it is too short, too flat or too even to tell."""
    known = ~np.isnan(values)
    seconds, values = seconds[known], values[known]
    change = np.diff(values)
    rises, falls = np.flatnonzero(change > 0), np.flatnonzero(change < 0)
    span = int(np.ptp(seconds)) if len(seconds) else 0
    resets = np.count_nonzero(values[falls + 1] < values[falls] / 2)
    slips = len(falls) - resets
    if slips > (len(rises) + 80) // 100 or resets > 1 + span / _LONGER_THAN_ANY_RAMP or (values < 0).any():
        return False
    if len(rises) < max(_FEWEST_RISES, 5 * len(falls)):
        return False if len(falls) > 1 or (resets and not len(rises)) else None
    sizes, waits = change[rises[1:]], np.diff(seconds[rises + 1])
    rates = sizes / waits
    is_even = np.mean(np.isclose(rates, np.median(rates), rtol=1e-3, atol=0)) >= 0.75
    is_long = span >= _LONGER_THAN_ANY_RAMP or (span >= 6 * HOUR and values.min() > 20 * np.ptp(values))
    return True if is_long and not is_even else None


def may_be_register(values: np.ndarray) -> bool:
    """Whether a series never falls, and stands far above its rises."""
    values = values[~np.isnan(values)]
    change = np.diff(values)
    return bool(np.count_nonzero(change) >= 3 and change.min() >= 0 and values[0] > 200 * change.mean())


def typical_gain(series: np.ndarray) -> float:
    """The median rise along the rows of `series`, or 0 if there is none."""
    change = np.diff(series)
    return float(np.median(change[change > 0])) if (change > 0).any() else 0.0


def stands_high(values: np.ndarray, gain: float) -> bool:
    """Whether a series is at the level of a register that typically gains `gain`. Zeros are the same either way."""
    values = values[~np.isnan(values)]
    return bool(not values.any() or values.max() > 20 * gain)


def is_constant(values: np.ndarray) -> bool:
    """Whether a series repeats one value other than zero."""
    values = values[~np.isnan(values)]
    return bool(len(values) > 1 and values[0] and (values == values[0]).all())


def differences(seconds: np.ndarray, values: np.ndarray, step: int) -> tuple[np.ndarray, int]:
    """What each row's register gained in the `step` before each reading, and the count of resets and rollovers.

    The energy of a longer gap cannot be shared among its intervals, so they stay gaps.
    """
    gains = np.full(values.shape, np.nan)
    gains[:, 1:] = np.where(np.diff(seconds) == step, np.diff(values), np.nan)
    jumps = 0
    for row in np.flatnonzero((gains < 0).any(axis=1)):
        jumps += _mend_falls(values[row], gains[row])
    # Subtraction leaves 0.32499999999982 of 5120.325 - 5120.
    return gains.round(8), jumps


def _mend_falls(readings: np.ndarray, gains: np.ndarray) -> int:
    """Falls of an ordinary size stay: a net register runs backwards in the sun."""
    usual = np.quantile(gains[gains > 0], 0.9, method="lower") if (gains > 0).any() else 0
    before = readings - gains
    jumps = np.flatnonzero((gains < 0) & ((gains < -20 * usual) | ((readings < before / 2) & (gains < -2 * usual))))
    if not len(jumps):
        return 0
    plausible, smallest = 10 * usual, -gains[jumps].max()
    # A reading that drops out or shoots up comes with a second leap, the other way.
    gains[(gains > smallest / 2) & (gains > plausible)] = np.nan
    restarts = [jump for jump in jumps if 0 < readings[jump] <= plausible]
    for jump in jumps:
        capacities = (base ** np.ceil(np.emath.logn(base, max(before[jump], 1)) + 1e-12) for base in (10, 2**16))
        wrapped = [gain for capacity in capacities if 0 <= (gain := capacity + gains[jump]) <= plausible]
        if wrapped and before[jump] > 20 * plausible:
            gains[jump] = wrapped[0]
        else:  # A counter that starts from zero each day has lost nothing, unlike a meter that was exchanged.
            gains[jump] = readings[jump] if len(restarts) > 1 and jump in restarts else np.nan
    return len(jumps)
