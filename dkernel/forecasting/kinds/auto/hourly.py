"""An hourly linear model on `Features`: one ridge regression for each hour of the local day."""

import numpy as np

from dkernel.forecasting.kinds.direct import Rows, in_half_precision
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.kernels.fused import DesignMatrix
from dkernel.solvers.ridge import solve_positive

_HOURS = 24
_PENALTY, _INTERCEPT_PENALTY = 30.0, 3.0
_NEIGHBOUR_WEIGHT = 0.5  # of the rows of the hours before and after
_SMOOTHING = np.eye(_HOURS) + _NEIGHBOUR_WEIGHT * (np.roll(np.eye(_HOURS), 1, 0) + np.roll(np.eye(_HOURS), -1, 0))


def fit_hourly(rows: Rows, plan: Plan) -> tuple[np.ndarray, float]:
    """For each hour the slopes and then the intercept, and the weighted sum of squared errors on `rows`."""
    centre, hours = np.einsum("ij->j", rows.X) / len(rows.y), plan.derived(_hours)[rows.index]
    grams = DesignMatrix.without_kernel(centre).grams(rows.X, rows.y, rows.weights, hours, _HOURS)
    systems = (_SMOOTHING @ grams.reshape(_HOURS, -1)).reshape(grams.shape)
    np.einsum("hii->hi", systems)[:, :-1] += [*[_PENALTY] * len(centre), _INTERCEPT_PENALTY]
    # With −1 for the target, a row times its Gram matrix times itself is the hour's squared error.
    residual = np.full(grams.shape[:2], -1.0)
    for row, system in zip(residual, systems, strict=True):
        row[:-1] = solve_positive(system[:-1, :-1], system[-1, :-1])
    error = float(np.vdot(residual, grams @ residual[..., None]))
    residual[:, -2] -= residual[:, :-2] @ centre
    return in_half_precision(residual[:, :-1]), error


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
