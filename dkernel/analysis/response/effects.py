"""A model's sampled moves and their correction, as effects with intervals."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import toeplitz

from dkernel.analysis.response.correction import Correction, Terms
from dkernel.analysis.response.sampling import Sample, levels_of, onto_levels

LEVEL = 0.9

_PROBED_ROWS = 12_000
_MOST_PROBES = 4

Columns = dict[str, np.ndarray]


def curve(
    samples: Sequence[Sample],
    changes: np.ndarray,
    values: np.ndarray,
    age: np.ndarray,
    terms: Terms,
    correction: Correction,
) -> tuple[Columns, bool]:
    """``effect, low, high, spread`` for each change, and whether any effect is detectable.

    `values` and `age` give, for each observation, the covariate and the steps since its change began.
    """
    effect, error, spread = np.full((3, len(changes)), np.nan)
    for i, (change, sample) in enumerate(zip(changes, samples, strict=True)):
        if len(sample.rows):
            moves = terms.moves(values[sample.rows], change, age[sample.rows])
            total = sample.moves + moves @ correction.coefficients
            effect[i], spread[i] = total.mean(), np.sqrt(max(total.var() - sample.background, 0))
            error[i] = np.sqrt(correction.variance(moves.mean(axis=0)) + total.var() / sample.independent)
    # Of many 90% intervals, some exclude zero by chance. The curve has one free slope a segment.
    tests = min(len(changes), len(terms.knots) - 1)
    detectable = bool((abs(effect) > correction.multiplier(1 - (1 - LEVEL) / tests) * error).any())
    return _interval(effect, error, correction) | {"spread": spread}, detectable


def by_lead(
    move: Callable[[np.ndarray], np.ndarray],
    series: np.ndarray,
    target: np.ndarray,
    lead: np.ndarray,
    event: np.ndarray,
    terms: Terms,
    correction: Correction,
    rng: np.random.Generator,
) -> Columns:
    """``effect, low, high`` at each step of `event`, a path of changes, under the linearised response.

    ``move(shift)`` gives the change of the forecasts at the positions `target` when `shift` is added
    to the covariate `series`. Regressing it on the lags of a random shift gives every lag at once.
    """
    lags, size, levels = np.arange(len(event)), np.nanstd(series) / 2, levels_of(series)
    normal, moment, slopes = 1e-9 * size**2 * np.eye(len(lags)), np.zeros(len(lags)), []
    for _ in range(min(-(-_PROBED_ROWS // len(target)), _MOST_PROBES)):
        probed = (series + size * rng.choice([-1, 1], len(series))).clip(terms.knots[0], terms.knots[-1])
        shift = onto_levels(series, np.nan_to_num(probed - series), levels, rng.random(len(series)))
        probed, rows = series + shift, rng.permutation(len(target))[:_PROBED_ROWS]
        at = target[rows]
        design = np.where(lags <= lead[rows, None], shift[np.maximum(at[:, None] - lags, 0)], 0)
        moves = move(shift)[rows]
        design -= design.mean(axis=0)
        normal, moment = normal + design.T @ design, moment + design.T @ moves
        slopes.append(shift[at] @ (terms.segments(probed[at]) - terms.segments(series[at])) / (shift[at] @ shift[at]))

    # Row k of `pulse`: how the terms move k steps after a unit change of one interval.
    within = (lags[:, None] >= terms.edges[:-1]) & (lags[:, None] < terms.edges[1:])
    pulse = np.hstack([np.outer(lags == 0, np.mean(slopes, axis=0)), within / np.diff(terms.edges)])
    convolve = np.tril(toeplitz(event))
    effect = convolve @ (np.linalg.solve(normal, moment) + pulse @ correction.coefficients)
    return _interval(effect, np.sqrt(correction.variance(convolve @ pulse)), correction)


def rebound(effect: np.ndarray, event: np.ndarray) -> float:
    """The share of the load moved during an event that comes back after it. NaN if nothing follows."""
    during = effect[event != 0].sum()
    return float(-effect[event == 0].sum() / during) if during and not event.all() else np.nan


def _interval(effect: np.ndarray, error: np.ndarray, correction: Correction) -> Columns:
    margin = correction.multiplier(LEVEL) * error
    return {"effect": effect, "low": effect - margin, "high": effect + margin}
