"""What setting a covariate, such as a price, can do to the load that follows one origin.

``respond(path)`` is the change of load at each step if the covariate follows `path`, not `planned`.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import lsq_linear

Respond = Callable[[np.ndarray], np.ndarray]

_MOST_ROUNDS = 8
_PROBE = 0.05  # of the width of the bounds
_RELUCTANCE = 0.02  # of the strongest response


def flexibility(
    respond: Respond, planned: np.ndarray, bounds: tuple[float, float], duration: int
) -> tuple[np.ndarray, np.ndarray]:
    """The most that the load falls and rises at each step, with its event alone set to either bound.

    Events of `duration` steps follow each other from the origin.
    """
    events = np.arange(len(planned)) // duration
    moves = np.zeros((3, len(planned)))  # The last row keeps to the plan.
    for event in range(events[-1] + 1):
        for row, bound in enumerate(bounds):
            moves[row, events == event] = respond(np.where(events == event, bound, planned))[events == event]
    return moves.min(axis=0), moves.max(axis=0)


def best_signal(respond: Respond, planned: np.ndarray, bounds: tuple[float, float], wanted: np.ndarray) -> np.ndarray:
    """The path within `bounds` whose response is nearest to `wanted` in least squares.

    Bounded Gauss-Newton steps, with a slight pull towards the plan so that a step with no
    influence keeps its planned value.
    """
    (low, high), identity = bounds, np.eye(len(planned))
    path = planned.clip(low, high)
    now, pull = respond(path), 0.0

    def cost(path: np.ndarray, response: np.ndarray) -> float:
        return float(np.sum((response - wanted) ** 2) + np.sum((pull * (path - planned)) ** 2))

    for _ in range(_MOST_ROUNDS):
        # Secants towards the middle, because single-precision models are too rough for tangents.
        probes = _PROBE * (high - low) * np.where(path > (low + high) / 2, -1, 1)
        jacobian = np.column_stack([respond(path + probe) - now for probe in np.diag(probes)]) / probes
        if not (pull := pull or _RELUCTANCE * abs(jacobian).max()):
            break
        system = np.vstack([jacobian / pull, identity])
        goal = np.concatenate([(wanted - now + jacobian @ path) / pull, planned])
        step = lsq_linear(system, goal, (low, high), method="bvls").x - path
        trials = [(trial, respond(trial)) for trial in (path + share * step for share in (1, 0.5, 0.25))]
        best, before = min(trials, key=lambda trial: cost(*trial)), cost(path, now)
        if cost(*best) < before:
            path, now = best
        if cost(*best) > 0.99 * before:
            break
    return path.clip(low, high)
