"""The nightly refit of a lagged model, from what `update.for_updates` kept of its last fit."""

import numpy as np

from dkernel.forecasting.kinds.auto.covariates import without_unused
from dkernel.forecasting.kinds.auto.pooled import predict_pooled
from dkernel.forecasting.kinds.auto.search import basis_on
from dkernel.forecasting.kinds.auto.update import Settled, count_before, is_wild
from dkernel.forecasting.kinds.base import FOR_UPDATES, Fit, State, TooFewReadings
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan


def update_lagged(previous: Fit, load: np.ndarray, plan: Plan, shared: State | None, memory_days: int) -> State | None:
    """The state with the latest days as they now stand, or None if the model has to be fitted again."""
    state = previous.state
    if FOR_UPDATES not in state or not (earlier := Settled(**state[FOR_UPDATES])).holds_for(load, plan):
        return None
    model = unpack(state["model"])
    basis, since = basis_on(model.kernel, model.centres), earlier.stop - plan.clock.first
    if not earlier.goes_with(model, basis):
        return None
    settled = earlier.moved_on(load, plan)
    if np.isnan(load[since:]).all():  # Without a gradient, it had no open rows before either.
        return None if earlier.gradient.any() else state | {FOR_UPDATES: vars(settled)}
    new = plan.derived(_rows_since, since, memory_days)
    try:
        rows = Rows.of(load[-len(new.clock) :], new, Scaling(**state["scaling"]), fewest_days=0)
    except TooFewReadings:  # Their covariates are missing, or they follow a long gap.
        return None
    X = without_unused(rows, previous.tuned.get("covariates", {})).X
    errors = rows.y - model(X) - predict_pooled(shared, rows.X)
    weights, split = rows.weights * rows.mean_weight / settled.mean_weight, count_before(settled.stop, rows, new)
    settling, still_open = (basis.gram(X[own], errors[own], weights[own]) for own in (slice(split), slice(split, None)))
    if is_wild(settling + still_open, settled.diagonal):
        return None
    model, settled = settled.stepped(model, basis, settling, still_open, previous.tuned["C"])
    (low, high), (new_low, new_high) = state["bounds"], input_bounds(X)
    bounds = np.stack([np.fmin(low, new_low), np.fmax(high, new_high)])
    return state | {"model": pack(model), "bounds": bounds, FOR_UPDATES: vars(settled)}


def _rows_since(plan: Plan, since: int, memory_days: int) -> Plan:
    """The rows from the position `since` on, over a clock that starts only as early as they need."""
    return plan.only(plan.target >= since).trimmed(memory_days)
