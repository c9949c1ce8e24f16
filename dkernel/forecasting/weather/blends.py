"""Which sites a series follows, and with what weights, learnt from its daily loads.

Every station follows the seasons, so what tells them apart is the weather of the day. Both the load and a
piecewise linear function of each site's daily mean therefore lose their moving average before they are compared.
"""

from typing import NamedTuple

import numpy as np

MOST_SITES = 8

_AVERAGED_DAYS, _FEWEST_DAYS = 15, 21
_KNOTS = (0.25, 0.5, 0.75)
_EVIDENCE = 5.0  # The log likelihood ratio that a site needs, beyond the logarithm of the count of sites.
_RELEVANT = 0.5  # of the best site's explained variance
_PRIOR_STD, _SMALLEST_WEIGHT = 0.2, 0.02
_DAYS_A_DRAW = 2  # Daily residuals are autocorrelated.


class Blend(NamedTuple):
    """A column that the models see: ``weights @ values`` of a covariate at some sites.

    The weights sum to one, and `means` has each site's mean in training.
    """

    column: str
    covariate: str
    sites: tuple[str, ...]
    weights: tuple[float, ...]
    means: tuple[float, ...]

    @property
    def is_extra(self) -> bool:
        """Whether it is one site, given beside the blend that has the covariate's name."""
        return self.column != self.covariate

    @property
    def mean(self) -> float:
        """The column's mean in training."""
        return float(np.dot(self.weights, self.means))

    def combine(self, values: np.ndarray, *, covers: bool = True) -> np.ndarray:
        """The column, from each site's values along the first axis.

        If the sites cover for each other, one that is out departs from its mean as the others do from theirs.
        """
        weights, means = np.array(self.weights), np.array(self.means).reshape(-1, *[1] * (values.ndim - 1))
        if (is_out := np.isnan(values)).any() and covers and len(weights) > 1:
            shares = weights.reshape(means.shape) * ~is_out
            with np.errstate(invalid="ignore"):
                values = np.where(is_out, means + np.nansum(shares * (values - means), 0) / shares.sum(0), values)
        return np.tensordot(weights, values, 1)


def daily_means(values: np.ndarray, slots: int) -> np.ndarray:
    """The mean of each run of `slots` along the last axis, counted back from its end. NaN if a fifth is missing."""
    days = values[..., values.shape[-1] % slots :].reshape(*values.shape[:-1], -1, slots)
    counts = np.count_nonzero(~np.isnan(days), axis=-1)
    return np.where(5 * counts > 4 * slots, np.nansum(days, axis=-1) / np.maximum(counts, 1), np.nan)


class Survey:
    """The daily means of all sites, of shape (n_sites, n_days), set up to rank them for one series after another."""

    def __init__(self, daily: np.ndarray, day_types: np.ndarray) -> None:
        self.day_types = day_types
        self.bases = np.zeros((len(daily), len(_KNOTS) + 1, daily.shape[1]), np.float32)
        for basis, values in zip(self.bases, daily, strict=True):
            if np.count_nonzero(known := ~np.isnan(values)) >= _FEWEST_DAYS:
                columns = _anomalies(_hinges(values), known, day_types)
                _, sizes, vectors = np.linalg.svd(columns, full_matrices=False)
                basis[:] = vectors * (sizes > 1e-6 * sizes[0])[:, None]

    def relevant(self, load: np.ndarray) -> tuple[np.ndarray, float]:
        """The few sites that clearly explain a daily load, best first, and the share of it that the best explains."""
        count = np.count_nonzero(known := ~np.isnan(load))
        anomalies = _anomalies(load[None], known, self.day_types)[0] if count >= _FEWEST_DAYS else np.zeros(0)
        if not anomalies.any():
            return np.empty(0, int), 0.0
        explained = ((self.bases @ (anomalies / np.linalg.norm(anomalies)).astype(np.float32)) ** 2).sum(axis=1)
        # The bases span all days, and the load only its own.
        explained = np.minimum(explained.astype(float) * len(load) / count, 0.99)
        evidence = -count / _DAYS_A_DRAW / 2 * np.log1p(-explained)
        best = np.argsort(-explained, kind="stable")[:MOST_SITES]
        if evidence[best[0]] < _EVIDENCE + np.log(len(explained)):
            return best[:0], 0.0
        return best[explained[best] >= _RELEVANT * explained[best[0]]], float(explained[best[0]])


def learn_weights(load: np.ndarray, sites: np.ndarray, prior: np.ndarray, day_types: np.ndarray) -> np.ndarray:
    """Weights on the simplex under which the blend of the sites' daily means best explains a daily load.

    The load is a piecewise linear function g of the blend. Gauss-Newton steps alternate with fits of g, under a
    Gaussian prior round `prior`, so a noisy series stays close to that.
    """
    from scipy.optimize import nnls  # Slow to import, and only needed with sites.

    known, weights = ~np.isnan(load + sites.sum(axis=0)), prior
    if len(prior) == 1 or np.count_nonzero(known) < _FEWEST_DAYS:
        return prior
    target, sites = _anomalies(load[None], known, day_types)[0], np.where(known, sites, np.nan)
    for _ in range(3):
        blend = weights @ sites
        hinges = _hinges(blend)
        columns = _anomalies(hinges, known, day_types)
        coefficients = np.linalg.lstsq(columns.T, target, rcond=1e-8)[0]
        residuals = target - coefficients @ columns
        if not (noise := np.sqrt(_DAYS_A_DRAW * np.mean(residuals[known] ** 2))):
            break
        slope = coefficients[0] + coefficients[1:] @ (hinges[1:] > 0)
        effects = _anomalies(slope * (sites - blend), known, day_types).T / noise
        effects -= columns.T @ np.linalg.lstsq(columns.T, effects, rcond=1e-8)[0]  # g is fitted again after the step.
        stiff = 1e3 * max(float(np.linalg.norm(effects)), 1 / _PRIOR_STD)  # The row that makes the weights sum to one.
        rows = np.vstack([effects, np.eye(len(prior)) / _PRIOR_STD, np.full(len(prior), stiff)])
        weights = nnls(rows, np.concatenate([residuals / noise, prior / _PRIOR_STD, [stiff]]))[0]
    weights = weights * (weights >= _SMALLEST_WEIGHT)
    return weights / weights.sum()


def _hinges(values: np.ndarray) -> np.ndarray:
    knots = np.quantile(values[~np.isnan(values)], _KNOTS)
    return np.vstack([values, np.maximum(values - knots[:, None], 0)])


def _anomalies(rows: np.ndarray, known: np.ndarray, day_types: np.ndarray) -> np.ndarray:
    """Each row less its moving average and then its mean on each type of day; zero where it is not `known`."""
    rows, reach = np.where(known, rows, 0), _AVERAGED_DAYS // 2
    sums = np.pad(np.vstack([rows, known]), [(0, 0), (reach + 1, reach)]).cumsum(axis=1)
    sums = sums[:, _AVERAGED_DAYS:] - sums[:, :-_AVERAGED_DAYS]
    rows = (rows - sums[:-1] / np.maximum(sums[-1], 1)) * known
    is_type = (day_types == np.unique(day_types)[:, None]) & known
    return rows - (rows @ is_type.T / np.maximum(is_type.sum(axis=1), 1)) @ is_type
