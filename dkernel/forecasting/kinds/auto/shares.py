"""The structural model's share of the forecast at each lead, learnt from both models' held-out errors."""

import numpy as np

from dkernel.forecasting.plan import Plan
from dkernel.timegrid import HOUR

LEAD_HOURS = (1, 6, 24, 168)
"""The leads at which a share is learnt. Between them it is linear in the lead's logarithm."""

_EVEN_DAYS = 10.0  # of evidence that the overall share is a half
_ALIKE_DAYS = 3.0  # of evidence that a lead's share is the overall one
_HUBER = 1.5  # median absolute errors


def fit_shares(lagged: np.ndarray, structural: np.ndarray, actual: np.ndarray, plan: Plan) -> np.ndarray:
    """The share at each of `LEAD_HOURS`, from held-out forecasts of the rows of `plan`. NaN is skipped."""
    rows = np.isfinite(lagged + structural + actual)
    gap, error = (structural - lagged)[rows], (actual - lagged)[rows]
    if not gap.any():
        return np.zeros(len(LEAD_HOURS))
    sizes = abs(error - gap / 2)
    weights = 1 / np.maximum(sizes, _HUBER * np.median(sizes) + 1e-6 * abs(gap).mean())
    evidence = weights @ gap**2
    day = evidence / len(gap) * plan.clock.grid.slots
    overall = (weights @ (gap * error) + _EVEN_DAYS * day / 2) / (evidence + _EVEN_DAYS * day)
    columns = gap * np.array([shares_at(unit, plan)[rows] for unit in np.eye(len(LEAD_HOURS))])
    system = (columns * weights) @ columns.T + _ALIKE_DAYS * day * np.eye(len(LEAD_HOURS))
    return (overall + np.linalg.solve(system, columns @ (weights * (error - overall * gap)))).clip(0, 1)


def shares_at(shares: np.ndarray, plan: Plan) -> np.ndarray:
    """The share in each row of `plan`."""
    hours = (plan.target - plan.cutoff + 1) * plan.clock.grid.step / HOUR
    return np.interp(np.log(hours), np.log(LEAD_HOURS), shares)


def blend(lagged: np.ndarray, structural: np.ndarray, shares: np.ndarray, plan: Plan) -> np.ndarray:
    """The forecast of each row of `plan`, from those of the two models."""
    return lagged + shares_at(shares, plan) * (structural - lagged)
