"""The linear model that forecasts the structural model's residuals: a robust ridge regression."""

import numpy as np

from dkernel.forecasting.features.residuals import ResidualFeatures
from dkernel.forecasting.features.series import moments
from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.plan import Plan

_PENALTY_DAYS = 20.0  # of evidence, per unit of the errors' variance
_ROUNDS = 3
_HUBER = 1.5  # median absolute errors
_MOST_ROWS = 20_000


def fit_correction(
    residual: np.ndarray, structural: np.ndarray, plan: Plan, index: np.ndarray
) -> tuple[State, np.ndarray]:
    """The model's state, and its forecasts of the residuals of the rows `index`, which it is fitted on."""
    scale = moments(residual)[1]
    features = ResidualFeatures.of(residual / scale, structural, plan)
    stride = -(-len(index) // _MOST_ROWS)
    rows = index[(np.arange(len(index)) + plan.clock.day[plan.target[index]]) % stride == 0]
    X = features.design(rows)
    y = (residual[plan.target[rows]] / scale - features.baseline[rows]).astype(np.float32)
    penalty = _PENALTY_DAYS * max(plan.clock.grid.slots / stride, 4) * np.eye(len(X))
    errors = y
    for _ in range(_ROUNDS):
        weights = 1 / np.maximum(abs(errors), _HUBER * np.median(abs(errors)) + 1e-6)
        weights /= weights.mean()
        weighted = X * np.sqrt(weights)
        variance = np.mean(weights * errors**2) + 1e-3
        coefficients = np.linalg.solve(weighted @ weighted.T + variance * penalty, X @ (weights * y)).astype(np.float32)
        errors = y - coefficients @ X
    return {"scale": scale, "coefficients": coefficients}, scale * _evaluate(coefficients, features, index)


def predict_correction(state: State, residual: np.ndarray, structural: np.ndarray, plan: Plan) -> np.ndarray:
    """The residual that is expected in each row of `plan`."""
    features = ResidualFeatures.of(residual / state["scale"], structural, plan)
    return state["scale"] * _evaluate(state["coefficients"], features, np.arange(len(plan)))


def _evaluate(coefficients: np.ndarray, features: ResidualFeatures, rows: np.ndarray) -> np.ndarray:
    blocks = np.array_split(rows, 1 + len(rows) // 2000)
    return features.baseline[rows] + np.concatenate([coefficients @ features.design(block) for block in blocks])
