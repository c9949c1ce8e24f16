"""Bringing a Fixed-Size model up to date with a few new days, without a pass over its whole window.

The old coefficients already balance the old rows, so only the new rows pull on them, and the step
is their gradient over the window's curvature. The gradient is exact. The curvature comes from a
sample of the old rows, so it is rough, but it only scales a step that is small.
"""

from dataclasses import replace

import numpy as np

from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.plan import Plan
from dkernel.solvers.nystroem import Basis, Expansion

_MOST_GROWTH = 0.1
_ROWS_PER_COLUMN = 8
_STRIDES = (1, 5, 11, 17, 37, 61, 127)  # Primes, so that a sample visits every slot and weekday.


def record_seen(load: np.ndarray, plan: Plan, earlier: State | None = None) -> State:
    """What a fit has seen. After an update, pass the `earlier` record."""
    first, stop = plan.clock.first, plan.clock.first + len(load)
    full = earlier["last_full_fit"] if earlier else stop
    return {"first": first, "stop": stop, "last_full_fit": full, "checksums": _checksums(load, first, plan)}


def can_update(seen: State, load: np.ndarray, plan: Plan) -> bool:
    """Whether little has been added since the last full fit, and nothing it saw has changed."""
    first, stop = plan.clock.first, plan.clock.first + len(load)
    added = np.count_nonzero(~np.isnan(load[max(seen["last_full_fit"] - first, 0) :]))
    if not seen["first"] <= first < seen["stop"] <= stop or added > _MOST_GROWTH * np.count_nonzero(~np.isnan(load)):
        return False
    now = _checksums(load[: seen["stop"] - first], first, plan)[1:]  # The first week may be cut short.
    return np.array_equal(now, seen["checksums"][len(seen["checksums"]) - len(now) :])


def sampled_plan(plan: Plan, since: int, n_columns: int) -> tuple[Plan, int]:
    """The rows from the position `since` on, and one in every so many before; and that number."""
    stride = max(s for s in _STRIDES if s == 1 or len(plan) // s >= _ROWS_PER_COLUMN * n_columns)
    return plan.derived(_sample, since, stride), stride


def stepped(
    model: Expansion, X: np.ndarray, errors: np.ndarray, weights: np.ndarray, C: float, linear_penalty: float
) -> Expansion:
    """`model` after one Newton step. The `errors` of rows that it has already seen must be zero."""
    basis = Basis.build(
        model.kernel, model.centres, linear=range(X.shape[1]), linear_penalty=linear_penalty, dtype=X.dtype
    )
    step = basis.expansion(basis.solve(basis.gram(X, errors, weights), [C])[:, 0])
    # The basis may have reordered the centres, or dropped some that the others span.
    rows = {centre.tobytes(): row for row, centre in enumerate(model.centres)}
    combined = model.weights.copy()
    combined[[rows[centre.tobytes()] for centre in step.centres]] += step.weights
    return replace(
        model, weights=combined, slopes=model.slopes + step.slopes, intercept=model.intercept + step.intercept
    )


def _sample(plan: Plan, since: int, stride: int) -> Plan:
    keep = (plan.target >= since) | ((plan.clock.first + plan.target) % stride == 0)
    return replace(plan, origin=plan.origin[keep], target=plan.target[keep])


def _checksums(load: np.ndarray, first: int, plan: Plan) -> np.ndarray:
    """For each week since 1970 that the load touches, a number that any correction changes."""
    ticks, week = first + np.arange(len(load)), 7 * plan.clock.grid.slots
    terms = np.where(np.isnan(load), np.pi, load) * (1 + ticks % week / week)
    return np.bincount(ticks // week - first // week, terms)
