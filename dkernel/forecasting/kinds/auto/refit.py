"""The nightly refit of a lagged model, from what `update.for_updates` kept of its last fit."""

import numpy as np

from dkernel.forecasting.kinds.auto import update
from dkernel.forecasting.kinds.auto.covariates import without_unused
from dkernel.forecasting.kinds.auto.lagged import predict_pooled
from dkernel.forecasting.kinds.auto.search import basis_on
from dkernel.forecasting.kinds.base import Fit, State, TooFewReadings
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan


def update_lagged(previous: Fit, load: np.ndarray, plan: Plan, shared: State | None, memory_days: int) -> State | None:
    """The state with the new days added, or None if the model has to be fitted again."""
    state, model = previous.state, unpack(previous.state["model"])
    if "seen" not in state or not update.can_update(state["seen"], load, plan):
        return None
    basis, since = basis_on(model.kernel, model.centres), state["seen"]["stop"] - plan.clock.first
    if not update.is_same_basis(basis, state["curvature"]):
        return None
    state = state | {"seen": update.record_seen(load, plan, state["seen"])}
    if np.isnan(load[since:]).all():
        return state
    new = plan.derived(update.new_rows, since, memory_days)
    try:
        rows = Rows.of(load[-len(new.clock) :], new, Scaling(**state["scaling"]), fewest_days=0)
    except TooFewReadings:  # Their covariates are missing, or they follow a long gap.
        return None
    X = without_unused(rows, previous.tuned.get("covariates", {})).X
    errors = rows.y - model(X) - predict_pooled(shared, rows.X)
    gram = basis.gram(X, errors, rows.weights * rows.mean_weight / state["mean_weight"])
    model, curvature = update.stepped(model, basis, state["curvature"], gram, previous.tuned["C"])
    (low, high), (new_low, new_high) = state["bounds"], input_bounds(X)
    bounds = np.stack([np.fmin(low, new_low), np.fmax(high, new_high)])
    return state | {"model": pack(model), "curvature": curvature, "bounds": bounds}
