"""Monte Carlo extraction: how a model's forecasts move when one covariate changes (Moret 2016, 4.2.1).

An observation is one forecast interval. The samples are shared equally among the changes, and an
observation counts for a change only if the changed value stays in the observed range.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_CURVE = np.delete(np.linspace(-3, 3, 13), 6)
_FEWEST_IN_RANGE = 0.005
_SHARE_CHANGED = 0.25
_MOST_LEVELS = 10
_RAREST_LEVEL = 0.005
_SHARE_AT_LEVELS = 0.9  # Interpolation onto the load's grid leaves some values in between.


@dataclass(frozen=True)
class Sample:
    """The observations drawn for one change.

    Attributes
    ----------
    moves : ndarray
        The change of the model's forecast at each of `rows`.
    independent : float
        How many independent draws they are worth.
    background : float
        The variance of `moves` that comes from other intervals' changes.
    """

    rows: np.ndarray
    moves: np.ndarray
    independent: float
    background: float = 0.0


def in_range(values: np.ndarray, change: float) -> np.ndarray:
    """Whether each value, once changed, still lies between the least and the greatest."""
    low, high = np.nanmin(values), np.nanmax(values)
    slack = 1e-6 * (high - low)  # A step from one tariff to another must not fail on rounding.
    return (values + change >= low - slack) & (values + change <= high + slack)


def default_changes(values: np.ndarray) -> np.ndarray:
    """Steps of half a standard deviation over ±3σ, less those that nearly always leave the range."""
    known = values[~np.isnan(values)]
    changes = (float(f"{change:.3g}") for change in _CURVE * known.std())
    return np.array([change for change in changes if in_range(known, change).mean() >= _FEWEST_IN_RANGE])


def persistence(anomalies: np.ndarray, longest: int) -> int:
    """The first lag, up to `longest`, at which the autocorrelation is below 1/e.

    The data say most about changes that last as long as the covariate's own do.
    """
    x = np.nan_to_num(anomalies)
    return next((lag for lag in range(1, longest) if x[lag:] @ x[:-lag] < x @ x / np.e), longest)


def sample_rows(
    move: Callable[[np.ndarray, float], np.ndarray],
    values: np.ndarray,
    changes: np.ndarray,
    samples: int,
    rng: np.random.Generator,
) -> list[Sample]:
    """Sample a model that can change each observation by itself, as ``move(rows, change)``.

    Drawing among the observations that stay in range equals redrawing until one does. One that is
    drawn twice is evaluated once.
    """
    drawn = []
    for change in changes:
        able = np.flatnonzero(in_range(values, change))
        draws = rng.integers(len(able), size=-(-samples // len(changes))) if len(able) else able
        counts = np.bincount(draws, minlength=len(able))
        rows, counts = able[counts > 0], counts[counts > 0]
        drawn.append(Sample(rows.repeat(counts), move(rows, change).repeat(counts), len(draws)))
    return drawn


def sample_events(
    move: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    events: np.ndarray,
    changes: np.ndarray,
    samples: int,
    rng: np.random.Generator,
) -> list[Sample]:
    """Sample a model that can only forecast a whole history, as ``move(the change of each event)``.

    Each pass is a randomised trial: it changes a quarter of the events, chosen at random. A change
    also reaches later events through the model's lags, but equally those that were changed and
    those that were not, so the mean move of the latter is subtracted.

    `events` numbers the event that each observation belongs to.
    """
    able = np.array([in_range(values, change) for change in changes])
    n_events, passes = events.max() + 1, int(np.ceil(samples / (_SHARE_CHANGED * max(able.sum(axis=1).mean(), 1))))
    drawn: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in changes]
    untouched = np.zeros((3, len(values)))  # count, sum and sum of squares
    for _ in range(min(passes, samples // 100 + 1)):
        choice = np.where(rng.random(n_events) < _SHARE_CHANGED, rng.integers(len(changes), size=n_events), -1)
        moves, choice = move(np.append(changes, 0)[choice]), choice[events]
        untouched += (choice < 0) * np.stack([np.ones_like(moves), moves, moves**2])
        for number, parts in enumerate(drawn):
            rows = np.flatnonzero((choice == number) & able[number])
            parts.append((rows, moves[rows]))

    results = []
    for parts, among in zip(drawn, able, strict=True):
        rows, moves = map(np.concatenate, zip(*parts, strict=True))
        count, total, squares = untouched[:, among].sum(axis=1)
        mean, independent = total / max(count, 1), sum(len(np.unique(events[part])) for part, _ in parts)
        results.append(Sample(rows, moves - mean, independent, squares / max(count, 1) - mean**2))
    return results


def levels_of(series: np.ndarray) -> np.ndarray | None:
    """The common values and the two extremes, if nearly all of `series` has one of a few values."""
    values, counts = np.unique(series[~np.isnan(series)], return_counts=True)
    common = counts >= _RAREST_LEVEL * counts.sum()
    if common.sum() > _MOST_LEVELS or counts[common].sum() < _SHARE_AT_LEVELS * counts.sum():
        return None
    return np.union1d(values[common], values[[0, -1]])


def onto_levels(values: np.ndarray, shift: np.ndarray, levels: np.ndarray | None, draws: np.ndarray) -> np.ndarray:
    """`shift`, lengthened or shortened at random so that each value that it moves lands on a level.

    With `draws` uniform on [0, 1) the mean shift is unchanged, so the mean response follows the
    straight line from level to level.
    """
    if levels is None:
        return shift
    place = np.interp(np.nan_to_num(values + shift), levels, np.arange(len(levels)))
    return np.where(
        shift == 0, 0, np.nan_to_num(levels[(place + draws).astype(int).clip(max=len(levels) - 1)] - values)
    )
