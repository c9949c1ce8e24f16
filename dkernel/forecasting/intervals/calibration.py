"""Quantiles around any point forecast, learnt from its out-of-sample errors.

Three steps, each fitted on the residuals of the one before:

1. A log-linear model of the error's scale, on `ScaleFeatures`.
2. Linear quantile regressions of the scaled error at 0.1, 0.5 and 0.9, which give it its skew.
3. The distribution of the errors, standardised by those three anchor quantiles. It gives every other level, so
   quantiles cannot cross, and it is the part that each night's errors keep up to date.

A model that is not refitted is recalibrated on its recent forecasts instead: where too many of the recent
readings fell below one of the three quantiles, it is lowered to match.

For a model with a `Reference`, all of this is done on the load less the reference.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit

from dkernel.forecasting.features.series import covariate_moments, moments
from dkernel.forecasting.intervals.scale_features import ScaleFeatures, scale_features
from dkernel.forecasting.kinds.base import Reference
from dkernel.forecasting.plan import Plan
from dkernel.solvers.log_linear import fit_log_linear
from dkernel.solvers.pinball import solve_pinball
from dkernel.timegrid import DAY

ANCHORS = np.array([0.1, 0.5, 0.9])

TRACKED_DAYS = 56
"""How far back a model's record since it was fitted corrects its quantiles."""

_KNOTS = np.linspace(-7, 7, 57)  # the logits of the levels at which the distribution is kept
_SIZE_PENALTY, _SKEW_PENALTY = 2.0, 2.0  # in days of evidence
# Errors about a reference last for days, so their skew would be learnt from a few spells of weather.
_SKEW_PENALTY_ABOUT_REFERENCE = 1000.0
_WIDENING = 1.0  # for each standard deviation of `Reference.novelty`
_PREDICTORS_IN_SKEW = 0.3
_SKEW_ROWS = 4000
_NARROWEST = 0.02
_MEMORY_DAYS = 30
_PER_LOG_ODDS = 0.4  # how far an anchor moves, in distances between anchors; 0.46 for a logistic distribution
_TRUSTED_DAYS = 14


@dataclass(frozen=True)
class Calibration:
    """One series' error model, as plain data.

    Attributes
    ----------
    mean, std : float
        Standardise the load.
    covariates : dict
        The mean and the standard deviation of each.
    bounds : ndarray of shape (2,)
        The range of the logarithm of the factor on `ScaleFeatures.size`.
    size : ndarray of shape (n_predictors + 1,)
    skew : ndarray of shape (3, n_skew_predictors + n_predictors + 1)
        The coefficients of the first two steps, with the intercept last.
    places : ndarray
        Standardised quantiles of the errors: on the scale on which the `ANCHORS` are at −1, 0 and 1.
    trusted_days : float
        The weight of the fit against the track record.
    """

    mean: float
    std: float
    covariates: dict[str, tuple[float, float]]
    bounds: np.ndarray
    size: np.ndarray
    skew: np.ndarray
    places: np.ndarray
    trusted_days: float = _TRUSTED_DAYS

    @classmethod
    def fit(cls, load: np.ndarray, forecast: np.ndarray, plan: Plan, reference: Reference | None = None) -> Self:
        """Learn from forecasts of the rows of `plan` by a model that had not seen them. NaN is skipped."""
        load, forecast = _less(reference, load, forecast, plan)
        mean, std = moments(load)
        covariates = plan.derived(covariate_moments)
        errors = ((load[plan.target] - forecast) / std).astype(np.float32)
        seen = np.flatnonzero(np.isfinite(errors))
        all_rows = scale_features((load - mean) / std, (forecast - mean) / std, plan, covariates)
        features, errors = ScaleFeatures(*(part.take(seen, axis=-1) for part in vars(all_rows).values())), errors[seen]
        # Errors within a day go together, so a day is the unit of evidence, however fine its steps.
        per_day = max(plan.clock.grid.slots, 12)

        size = fit_log_linear(features.predictors, abs(errors) / features.size, _SIZE_PENALTY * per_day)
        fitted = size[:-1] @ features.predictors + size[-1]
        bounds = np.array([fitted.min() - 0.5, fitted.max() + 0.5])
        scale = features.size * np.exp(fitted)
        # Neighbouring errors say much the same, so a long record is thinned, to no fewer than one an hour.
        stride = max(min(per_day // 24, len(errors) // _SKEW_ROWS), 1)
        inputs = _skew_inputs(features, scale)
        C = stride / ((_SKEW_PENALTY_ABOUT_REFERENCE if reference else _SKEW_PENALTY) * per_day)
        X, y = inputs[:, ::stride].copy().T, (errors / scale)[::stride]
        slopes, intercepts, _ = solve_pinball(X, y, ANCHORS, C, tol=3e-3, max_iter=30)
        skew = np.column_stack([slopes, intercepts]).astype(np.float32)
        standardised = np.quantile(np.sort(_standardised(errors, _anchors(skew, inputs) * scale)), expit(_KNOTS))
        # A record has one forecast a horizon, and such errors hold for all of it.
        trusted = _TRUSTED_DAYS * (max(plan.horizon.seconds / DAY, 1) ** 0.75 if reference else 1)
        places = standardised.astype(np.float32)
        return cls(mean, std, covariates, bounds.astype(np.float32), size, skew, places, trusted)

    def updated(self, load: np.ndarray, forecast: np.ndarray, plan: Plan, reference: Reference | None = None) -> Self:
        """Take in new out-of-sample forecasts. Older errors fade over about a month."""
        standardised = _standardised(load[plan.target], self.anchors(load, forecast, plan, reference))
        seen = np.isfinite(standardised)
        if not seen.any():
            return self
        new = np.sort(standardised[seen])
        share = -np.expm1(-len(np.unique(plan.target[seen])) / plan.clock.grid.slots / _MEMORY_DAYS)
        points, levels = np.sort(np.append(self.places, new)), expit(_KNOTS)
        below = (np.searchsorted(new, points, "left") + np.searchsorted(new, points, "right")) / (2 * len(new))
        mixed = (1 - share) * np.interp(points, self.places, levels) + share * below
        return replace(self, places=np.interp(levels, mixed, points).astype(np.float32))

    def quantiles(
        self,
        load: np.ndarray,
        anchors: np.ndarray,
        plan: Plan,
        levels: np.ndarray,
        record: tuple[np.ndarray, Plan] | None = None,
    ) -> np.ndarray:
        """Shape (n_levels, n_rows), in the load's unit, from the `anchors` of the rows of `plan`.

        `record` has the anchors of the model's forecasts since it was fitted, and their plan, whose targets rise.
        """
        standardised, expected = (np.interp(logit(x), _KNOTS, self.places)[:, None] for x in (levels, ANCHORS))
        if record is not None:
            expected = _ordered(expected)
            earlier = from_anchors(record[0], expected)
            excess = _excess(load, earlier, record[1], plan.cutoff, self.trusted_days)
            moves = _PER_LOG_ODDS * np.diff(expected, axis=0).min() * excess
            standardised = from_anchors(expected - moves, _standardised(standardised, expected))
        return from_anchors(anchors, standardised)

    def anchors(self, load: np.ndarray, forecast: np.ndarray, plan: Plan, reference: Reference | None) -> np.ndarray:
        """The `ANCHORS` quantiles about a forecast, before the third step: shape (3, n_rows)."""
        readings, forecasts = ((values - self.mean) / self.std for values in _less(reference, load, forecast, plan))
        features = scale_features(readings, forecasts, plan, self.covariates)
        scale = features.size * np.exp((self.size[:-1] @ features.predictors + self.size[-1]).clip(*self.bounds))
        if reference:
            scale = scale * (1 + _WIDENING * reference.novelty[plan.target])
        return forecast + _anchors(self.skew, _skew_inputs(features, scale)) * scale * self.std


def stretched(quantiles: np.ndarray, load: np.ndarray, plan: Plan, record: tuple[np.ndarray, Plan]) -> np.ndarray:
    """A quantile model's own `quantiles`, with each side widened or narrowed about their first row, the median.

    `record` has the model's `ANCHORS` quantiles since it was fitted, and their plan, whose targets rise.
    """
    low, _, high = _PER_LOG_ODDS * _excess(load, *record, plan.cutoff, _TRUSTED_DAYS)
    offsets = quantiles - quantiles[0]
    return quantiles[0] + offsets * np.where(offsets < 0, 1 + low, 1 - high)


def from_anchors(anchors: np.ndarray, standardised: np.ndarray) -> np.ndarray:
    """Quantiles, a row for each level, from `standardised` ones on which `anchors` are at −1, 0 and 1."""
    low, middle, high = anchors
    return middle + standardised * np.where(standardised < 0, middle - low, high - middle)


def _less(
    reference: Reference | None, load: np.ndarray, forecast: np.ndarray, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    return (load - reference.load, forecast - reference.load[plan.target]) if reference else (load, forecast)


def _excess(
    load: np.ndarray, quantiles: np.ndarray, past: Plan, cutoffs: np.ndarray, trusted_days: float
) -> np.ndarray:
    """By anchor and cutoff, the log odds of a recent reading below that one of `quantiles`, less those due."""
    slots, actual = past.clock.grid.slots, load[past.target]
    counts = np.vstack([actual < quantiles, np.isfinite(actual - quantiles[1])])
    totals = np.pad(counts.cumsum(axis=1), ((0, 0), (1, 0)))
    start, stop = np.searchsorted(past.target, [cutoffs - TRACKED_DAYS * slots, cutoffs])
    recent, prior = totals[:, stop] - totals[:, start], trusted_days * max(slots, 12)
    below = (recent[:3] + prior * ANCHORS[:, None]) / (recent[3] + prior)
    # Clipped, so that corrected anchors keep their order.
    return (logit(below) - logit(ANCHORS)[:, None]).clip(-1.2, 1.2)


def _standardised(values: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    low, middle, high = anchors
    return (values - middle) / np.where(values < middle, middle - low, high - middle)


def _skew_inputs(features: ScaleFeatures, scale: np.ndarray) -> np.ndarray:
    return np.vstack([(features.skew_predictors / scale).clip(-8, 8), _PREDICTORS_IN_SKEW * features.predictors])


def _anchors(skew: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    return _ordered(skew[:, :-1] @ inputs + skew[:, -1:])


def _ordered(anchors: np.ndarray) -> np.ndarray:
    low, middle, high = anchors
    return np.stack([np.minimum(low, middle - _NARROWEST), middle, np.maximum(high, middle + _NARROWEST)])
