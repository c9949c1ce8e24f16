"""Running yₜ = g(zₜ) + eₜ forward, where zₜ holds earlier values of y, and eₜ = Σₖ ρₖ eₜ₋ₖ + noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkernel.kernels.base import row_blocks
from dkernel.solvers.nystroem import Expansion


@dataclass(frozen=True)
class Regressors:
    """What zₜ is made of, at every position t of a series.

    Attributes
    ----------
    sources : ndarray of int, shape (n_positions, n_lags)
        The earlier positions whose values come first in zₜ.
    exogenous : ndarray of shape (n_positions, n_inputs)
        The rest of zₜ.
    """

    sources: np.ndarray
    exogenous: np.ndarray

    def at(self, series: np.ndarray, positions: np.ndarray | slice) -> np.ndarray:
        """zₜ for each of these positions."""
        return np.hstack([series[self.sources[positions]], self.exogenous[positions]])


def free_run(
    g: Expansion,
    rho: Sequence[float],
    regressors: Regressors,
    series: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    bounds: Sequence[float] = (-np.inf, np.inf),
) -> np.ndarray:
    """Simulate from each start, on `series` before it and on the run's own output from there on.

    The runs advance together. Their output is held within `bounds`, and has the shape
    (n_starts, max(lengths)), with NaN after each run's end.
    """
    out = np.full((len(starts), lengths.max(initial=0)), np.nan)
    evaluate = replace(g, centres=g.centres.astype(np.float64)).prepared()
    taps, longest_first = np.asarray(rho, float), np.argsort(-lengths, kind="stable")
    for batch in row_blocks(len(starts), len(g.centres)):
        runs = longest_first[batch]
        first, steps = starts[runs, None], np.arange(lengths[runs[0]])
        errors = np.empty((len(runs), len(taps)))
        for k in range(len(taps)):
            before = np.maximum(first[:, 0] - 1 - k, 0)
            errors[:, k] = series[before] - evaluate(regressors.at(series, before))
        for step, live in enumerate(np.searchsorted(-lengths[runs], -steps)):
            positions = first[:live, 0] + step
            sources = regressors.sources[positions]
            own = sources - first[:live]
            lags = np.where(own < 0, series[sources], out[runs[:live, None], np.maximum(own, 0)])
            values = evaluate(np.concatenate([lags, regressors.exogenous[positions]], axis=1))
            if taps.size:
                errors = np.column_stack([errors[:live] @ taps, errors[:live, :-1]])
                values += errors[:, 0]
            out[runs[:live], step] = np.minimum(np.maximum(values, bounds[0]), bounds[1])
    return out


def is_stationary(rho: Sequence[float]) -> bool:
    """Whether residuals with these AR coefficients die away."""
    return bool(np.isfinite(rho).all() and (abs(np.roots(np.append(1, np.negative(rho)))) < 1 - 1e-9).all())
