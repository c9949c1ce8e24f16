"""Bringing a Fixed-Size model up to date with a few new days, without a pass over its whole window.

The old coefficients already balance the old rows, so only the new rows pull on them, and the step
is their gradient over the curvature of all rows. That curvature is the Gram matrix, which the model
keeps. The loss is quadratic, so the step is exact, and float32's rounding touches only the step.
"""

from dataclasses import replace

import numpy as np

from dkernel.forecasting.kinds.auto.search import SOME_LANDMARKS
from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan
from dkernel.solvers.nystroem import Basis, Expansion

_MOST_GROWTH = 0.1


def for_updates(load: np.ndarray, plan: Plan, rows: Rows, basis: Basis, gram: np.ndarray, fit: np.ndarray) -> State:
    """What a model's state must hold to be updated. `gram` is that of `rows`, and `fit` its solution."""
    if len(basis.landmarks) > SOME_LANDMARKS:  # These few would need megabytes, so they pass over their window instead.
        return {}
    return {"seen": record_seen(load, plan), "curvature": curvature_of(basis, gram), "mean_weight": rows.mean_weight}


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


def new_rows(plan: Plan, since: int, memory_days: int) -> Plan:
    """The rows from the position `since` on, over a clock that starts only as early as they need."""
    new = plan.only(plan.target >= since)
    return new.between(max(int(new.cutoff.min()) - memory_days * plan.clock.grid.slots, 0), len(plan.clock))


def curvature_of(basis: Basis, gram: np.ndarray) -> State:
    """What `stepped` needs of the rows behind `gram`: its triangle without the target, and the basis' centre."""
    return {"triangle": gram[:-1, :-1][np.tri(basis.size, dtype=bool)].astype(np.float32), "centre": basis.centre}


def is_same_basis(basis: Basis, curvature: State) -> bool:
    """Whether a rebuilt basis has its old columns. Rounding on another machine could reorder the landmarks."""
    return basis.centre.shape == curvature["centre"].shape and np.allclose(basis.centre, curvature["centre"], atol=1e-5)


def stepped(model: Expansion, basis: Basis, curvature: State, gram: np.ndarray, C: float) -> tuple[Expansion, State]:
    """The model and its curvature with new rows added. `gram` is theirs, with the model's errors as the target."""
    earlier = np.zeros_like(gram)
    earlier[:-1, :-1][np.tri(basis.size, dtype=bool)] = curvature["triangle"]
    total = gram + earlier + np.tril(earlier, -1).T
    step = basis.expansion(basis.solve(total, [C])[:, 0])
    sums = {name: getattr(model, name) + getattr(step, name) for name in ("weights", "slopes", "intercept")}
    return replace(model, **sums), curvature_of(basis, total)


def _checksums(load: np.ndarray, first: int, plan: Plan) -> np.ndarray:
    """For each week since 1970 that the load touches, a number that any correction changes."""
    week = 7 * plan.clock.grid.slots
    weeks = np.pad(np.where(np.isnan(load), np.pi, load), (first % week, -(first + len(load)) % week)).reshape(-1, week)
    return (weeks * (1 + np.arange(week) / week)).sum(axis=1)
