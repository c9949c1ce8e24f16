"""The global model: one Fixed-Size LS-SVR of a sample of the fleet's rows.

Every meter evaluates it on all its rows, so it has few landmarks, and those are chosen well.
"""

import numpy as np

from dkernel.forecasting.kinds.auto.covariates import without_unused
from dkernel.forecasting.kinds.auto.search import FEW_LANDMARKS, Trial, basis_on, scaled_kernel
from dkernel.forecasting.kinds.base import Rng, State
from dkernel.forecasting.kinds.direct import Rows, input_bounds, pack, unpack
from dkernel.solvers.selection import best_landmarks

# Landmarks and lengthscale: for homes, and for a fleet in which a small model lowers the MSE by `_WORTH_MANY`.
_NOISY, _REGULAR, _WORTH_MANY = (96, 1.5), (240, 2.0), 0.2
_CHEAP_EVALUATIONS = 500_000  # of the kernel for each meter. Within this, short histories get more landmarks.
_CANDIDATES, _SELECTION_ROWS = 384, 75_000
# The fleet's rows share their days' weather, so they hold less evidence than their count suggests.
_CAUTION = 0.3


def fit_pooled(rows: Rows, weights: dict[str, float], n_positions: int, rng: Rng) -> State:
    """The global model of several meters' rows, from histories of `n_positions`. `weights` are the covariates'."""
    rows = without_unused(rows, weights)
    candidates = rows.X[rows.draw(_CANDIDATES, rng)]
    some = rows.only(slice(None, None, -(-len(rows.y) // _SELECTION_ROWS)))
    probe = Trial.run(basis_on(scaled_kernel(rows, weights, _NOISY[1]), candidates[:FEW_LANDMARKS]), some)
    count, lengthscale = _NOISY if probe.gain < _WORTH_MANY else _REGULAR
    count = max(count, min(_CHEAP_EVALUATIONS // n_positions, _REGULAR[0]))
    many = basis_on(kernel := scaled_kernel(rows, weights, lengthscale), candidates)
    chosen = best_landmarks(many, many.gram(some.X, some.y, some.weights), probe.best_C * _CAUTION, count)
    trial = Trial.run(basis := basis_on(kernel, chosen), rows)
    model = basis.expansion(basis.solve(trial.gram, [trial.best_C * _CAUTION])[:, 0])
    return {"model": pack(model), "bounds": input_bounds(rows.X)}


def predict_pooled(shared: State | None, X: np.ndarray) -> np.ndarray | float:
    """The global model's value at each row of `X`, or 0 if there is none."""
    if not shared:
        return 0.0
    if "prepared" not in shared:  # Set up once, for all the meters of the task that has read this state.
        shared["prepared"] = unpack(shared["model"]).prepared()
    return shared["prepared"](X, shared["bounds"])
