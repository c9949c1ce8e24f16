"""An hourly linear model on `Features`: one ridge regression for each hour of the local day."""

from itertools import pairwise

import numpy as np

from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan, layout_only

_HOURS = 24
_PENALTY, _INTERCEPT_PENALTY = 30.0, 3.0
_NEIGHBOUR_WEIGHT = 0.3  # of the rows of the hours before and after


def fit_hourly(rows: Rows, plan: Plan) -> tuple[np.ndarray, float]:
    """For each hour the slopes and then the intercept, and the weighted sum of squared errors on `rows`."""
    hours = plan.derived(_hours)[rows.index]
    order, centre = np.argsort(hours, kind="stable"), rows.X.mean(axis=0)
    columns = np.empty((len(centre) + 2, len(order)), np.float32)
    np.take(rows.X.T, order, axis=1, out=columns[:-2], mode="clip")
    columns[:-2] -= centre[:, None]
    columns[-2], columns[-1] = 1, rows.y[order]
    columns *= np.sqrt(rows.weights[order], dtype=np.float32)
    blocks = (columns[:, start:stop] for start, stop in pairwise(np.searchsorted(hours[order], range(_HOURS + 1))))
    grams = np.array([block @ block.T for block in blocks], np.float64)

    smooth = grams + _NEIGHBOUR_WEIGHT * (np.roll(grams, 1, axis=0) + np.roll(grams, -1, axis=0))
    penalty = np.diag([*[_PENALTY] * len(centre), _INTERCEPT_PENALTY])
    coefficients = np.linalg.solve(smooth[:, :-1, :-1] + penalty, smooth[:, :-1, -1:])
    residual = np.concatenate([coefficients, np.full((_HOURS, 1, 1), -1)], axis=1)
    coefficients[:, -1, 0] -= coefficients[:, :-1, 0] @ centre
    return coefficients[..., 0].astype(np.float32), float((residual * (grams @ residual)).sum())


def predict_hourly(coefficients: np.ndarray, X: np.ndarray, plan: Plan) -> np.ndarray:
    """The model's value at each row of `plan`, whose inputs are `X`."""
    by_row = row_coefficients(coefficients, plan)
    return np.einsum("ij,ij->i", X, by_row[:, :-1], dtype=np.float64) + by_row[:, -1]


def row_coefficients(coefficients: np.ndarray, plan: Plan) -> np.ndarray:
    """Those of each row's hour."""
    return coefficients[plan.derived(_hours)]


@layout_only
def _hours(plan: Plan) -> np.ndarray:
    return (plan.clock.slot[plan.target] * _HOURS // plan.clock.grid.slots).astype(np.int8)
