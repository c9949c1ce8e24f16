"""The compiled core of the exact incremental and decremental ε-SVR.

With f(x) = Σⱼ θⱼ k(x, xⱼ) + b and hᵢ = f(xᵢ) − yᵢ, the KKT conditions are Σθ = 0 and

    margin set      0 < |θᵢ| < C    hᵢ = −ε sign θᵢ
    error set       |θᵢ| = C        hᵢ sign θᵢ ≤ −ε
    remaining set   θᵢ = 0          |hᵢ| ≤ ε

One coefficient is driven at a time, while b and the margin's coefficients follow so that their
equations keep holding. The rates are a column of the bordered matrix [[K, 1], [1ᵀ, 0]], swept on b
and the margin set. A vector that is forgotten is driven to zero; then those that break their
condition are driven until none does. Each such step lowers the dual objective, so ties cannot
cycle, and a vector that the margin set spans meets a bound before it could make the matrix singular.
"""

from typing import NamedTuple

import numpy as np

from dkernel.solvers.online_svr.tableau import (
    NONE,
    Tableau,
    column,
    compiled,
    inlined,
    product,
    restart,
    set_column,
    sweep,
    times,
    write,
)

_TOLERANCE = 1e-9  # on the KKT conditions, as a share of the targets' range
_ROUNDING = 1e-14  # as a share of the terms that are summed into h
_SMALLEST_PIVOT = 1e-13  # as a share of the largest k(x, x)
_MOST_DRIFT = 1e-6  # the residual of a solve with the tableau, likewise
_STRICT_ATTEMPTS, _ATTEMPTS = 3, 12


class System(NamedTuple):
    """A window of n places. Vectors have one more entry, for b and the equation Σθ = 0."""

    bordered: np.ndarray
    tableau: Tableau
    y: np.ndarray
    theta: np.ndarray
    h: np.ndarray
    side: np.ndarray  # in the margin set the sign that θ may take, else 0; for b, 1
    bound: np.ndarray  # C, and 0 for a free place
    counts: np.ndarray  # the size of the margin set, migrations, refactorisations
    scales: np.ndarray  # the tolerance, the largest k(x, x), and the size of h for a unit of Σθ
    scratch: np.ndarray  # five rows; the last is the caller's
    epsilon: float
    C: float


MARGIN, MIGRATIONS, REFACTORISATIONS = range(3)
UNFACTORISED = -1  # The count of refactorisations of a system whose tableau is still to be built.
TOLERANCE, KERNEL_SIZE, SUM_WEIGHT = range(3)


@inlined
def insert(s: System, k: int, kernel_row: np.ndarray, y: float) -> None:
    """Put a vector into the free place `k` with θ = 0. `kernel_row` ends with the border's 1."""
    size = len(s.y)
    write(s.bordered, k, kernel_row)
    s.y[k], s.bound[k], s.h[k] = y, s.C, -y
    for j in range(size):
        s.h[k] += s.theta[j] * kernel_row[j]
    if not s.counts[MARGIN]:
        return
    # Its column is a solve with the margin's matrix, and one round of iterative refinement.
    x, solution, fitted, change, drift = s.scratch[0], s.scratch[1], s.scratch[2], s.scratch[3], 0.0
    for j in range(size):
        x[j] = -kernel_row[j] * abs(s.side[j])
    times(s.tableau, x, solution)
    for j in range(size):
        solution[j] *= abs(s.side[j])
    product(s.bordered, solution, fitted)
    for j in range(size):
        x[j] = (fitted[j] - kernel_row[j]) * abs(s.side[j])
        drift = max(drift, abs(x[j]))
    times(s.tableau, x, change)
    change[k] = 0.0  # The tableau's row k is still that of the vector that left.
    for j in range(size):
        change[k] += solution[j] * x[j]
    for j in range(size):
        solution[j] = change[j] + (solution[j] if s.side[j] else kernel_row[j] - fitted[j])
    set_column(s.tableau, k, solution)
    if drift > _MOST_DRIFT * max(s.scales[KERNEL_SIZE], 1.0):
        refactorise(s)


@inlined
def vacate(s: System, k: int) -> None:
    """Drive the coefficient at `k` to zero, and free its place."""
    s.bound[k] = 0.0
    if s.side[k]:
        _leave(s, k)
    if s.theta[k]:
        _drive(s, k, -1.0 if s.theta[k] > 0 else 1.0)
    s.theta[k] = 0.0


@inlined
def settle(s: System) -> bool:
    """Restore the KKT conditions, and check them against the kernel matrix itself. False if that fails."""
    is_new = s.counts[REFACTORISATIONS] == UNFACTORISED
    for attempt in range(_ATTEMPTS):
        if (is_new and not attempt) or attempt > 1:
            refactorise(s)
        if is_new or attempt:
            correct(s)
        # Where the matrix is too ill-conditioned for the tolerance, each further attempt asks for less.
        _measure(s, 3.0 ** max(attempt - _STRICT_ATTEMPTS, 0))
        for _ in range(100 + 20 * len(s.y)):
            k, direction = _steepest(s)
            if k < 0:
                break
            _drive(s, k, direction)
        product(s.bordered, s.theta, s.h)
        worst = abs(s.h[-1]) * s.scales[SUM_WEIGHT]
        for j in range(len(s.bound)):
            s.h[j] -= s.y[j]
            h, theta, bound = s.h[j], s.theta[j], s.bound[j]
            worst = max(worst, _gain(h, theta, bound, s.epsilon, 1.0), _gain(h, theta, bound, s.epsilon, -1.0))
        if worst <= 2 * s.scales[TOLERANCE] and np.isfinite(s.h[-1] + s.theta[-1]):
            return True
    return False


@inlined
def intercept(s: System) -> float:
    """b. With no coefficient strictly between its bounds, the middle of the range that is optimal."""
    up, down, slack = -np.inf, -np.inf, 4 * s.scales[TOLERANCE] / s.scales[SUM_WEIGHT]
    for j in range(len(s.bound)):
        if s.bound[j]:
            up = max(up, _gain(s.h[j], s.theta[j] + slack, s.C, s.epsilon, 1.0))
            down = max(down, _gain(s.h[j], s.theta[j] - slack, s.C, s.epsilon, -1.0))
    return s.theta[-1] + (up - down) / 2 if np.isfinite(up - down) else np.nan


@compiled
def refactorise(s: System) -> None:
    """Rebuild the tableau for the present coefficients, largest pivot first. None of them changes."""
    _measure(s, 1.0)
    s.counts[REFACTORISATIONS] += 1
    s.counts[MARGIN] = 0
    values, diagonal = s.scratch[0], s.tableau.diagonal
    for j in range(len(s.bound)):
        s.side[j] = 0.0
    while True:
        k, pivot = NONE, _SMALLEST_PIVOT * s.scales[KERNEL_SIZE]
        for j in range(len(s.bound)):
            if not s.side[j] and 0 < abs(s.theta[j]) < s.bound[j] and (diagonal[j] > pivot or not s.counts[MARGIN]):
                k, pivot = j, diagonal[j]
        if k < 0:
            return
        if s.counts[MARGIN]:
            column(s.tableau, k, values)
            sweep(s.tableau, k, values)
        else:
            restart(s.tableau, s.bordered, k, s.scratch[0])
        s.side[k] = 1.0 if s.theta[k] > 0 else -1.0
        s.counts[MARGIN] += 1


@inlined
def correct(s: System) -> None:
    """Newton steps that put the margin vectors back on the edge of the tube, and Σθ back to zero."""
    size = len(s.y)
    errors, rates = s.scratch[0], s.scratch[1]
    for _ in range(4 * size):
        if not (s.counts[MARGIN] or _start_margin(s, -1.0 if s.h[-1] > 0 else 1.0)):
            return
        for j in range(size):
            errors[j] = -(s.h[j] + s.epsilon * s.side[j]) * abs(s.side[j])
        errors[-1] = -s.h[-1]
        times(s.tableau, errors, rates)
        step, blocker = _move(s, rates, 1.0, 1.0)
        for j in range(size):
            s.h[j] += step * errors[j]
        if blocker < 0:
            return
        _leave(s, blocker)


@compiled
def _gain(h: float, theta: float, bound: float, epsilon: float, direction: float) -> float:
    """How fast the dual objective falls as θ moves in `direction`. A positive gain breaks a KKT condition."""
    if direction * theta >= bound:
        return -np.inf
    return -direction * h - (epsilon if direction * theta >= 0 else -epsilon)


@compiled
def _steepest(s: System) -> tuple[int, float]:
    """The vector outside the margin set whose step would gain the most, and its direction; -1 if none would."""
    h, theta, bound, side, diagonal = s.h, s.theta, s.bound, s.side, s.tableau.diagonal
    tolerance, floor = s.scales[TOLERANCE], _SMALLEST_PIVOT * s.scales[KERNEL_SIZE]
    k, direction, best = -1, 0.0, 0.0
    for j in range(len(bound)):
        up, down = _gain(h[j], theta[j], bound[j], s.epsilon, 1.0), _gain(h[j], theta[j], bound[j], s.epsilon, -1.0)
        gain = max(up, down)
        if gain > tolerance and not side[j]:
            step = min(gain / max(diagonal[j], floor), s.C)
            if gain * step > best:
                k, direction, best = j, 1.0 if up > down else -1.0, gain * step
    return k, direction


@compiled
def _drive(s: System, k: int, direction: float) -> None:
    """Move θₖ until it reaches 0 or ±C, or its vector the edge of the tube. Margin vectors leave on the way."""
    rates, floor = s.scratch[0], _SMALLEST_PIVOT * s.scales[KERNEL_SIZE]
    side = direction if direction * s.theta[k] >= 0 else -direction
    end = direction * s.C if side == direction else 0.0
    for _ in range(4 * len(s.y)):
        if not (s.counts[MARGIN] or _start_margin(s, -direction)) or s.side[k]:
            return
        gain = _gain(s.h[k], s.theta[k], s.bound[k], s.epsilon, direction) if s.bound[k] else np.inf
        if gain <= 0:
            return
        column(s.tableau, k, rates)
        room = abs(end - s.theta[k])
        step, blocker = _move(s, rates, direction, min(room, gain / max(rates[k], floor)))
        s.theta[k] = end if step == room else s.theta[k] + direction * step
        s.counts[MIGRATIONS] += 1
        if blocker >= 0:
            _leave(s, blocker)
        elif step < room and rates[k] > floor:
            sweep(s.tableau, k, rates)
            s.side[k] = side
            s.counts[MARGIN] += 1
        if blocker < 0 or step == room:
            return


@compiled
def _move(s: System, rates: np.ndarray, direction: float, step: float) -> tuple[float, int]:
    """Take `step` along a column, or less if a margin vector meets a bound first: the step, and that vector or -1."""
    theta, h, side, blocker = s.theta, s.h, s.side, -1
    for j in range(len(s.bound)):
        size, rate = side[j] * theta[j], -direction * side[j] * rates[j]
        if not 0 <= size + step * rate <= s.C and rate:
            step, blocker = min(max(((s.C if rate > 0 else 0.0) - size) / rate, 0.0), step), j
    for j in range(len(theta)):
        theta[j] -= direction * step * rates[j] * abs(side[j])
        h[j] += direction * step * rates[j] * (1 - abs(side[j]))
    if blocker >= 0:
        theta[blocker] = side[blocker] * s.C if direction * side[blocker] * rates[blocker] < 0 else 0.0
    return step, blocker


@compiled
def _leave(s: System, k: int) -> None:
    s.side[k] = 0.0
    s.counts[MARGIN] -= 1
    if s.counts[MARGIN]:
        values = s.scratch[0]
        column(s.tableau, k, values)
        if values[k] < 0:
            sweep(s.tableau, k, values)
        else:
            refactorise(s)


@compiled
def _start_margin(s: System, direction: float) -> bool:
    """With an empty margin set only b can move: shift it until a vector that can go in `direction` is on the edge."""
    k, best = NONE, -np.inf
    for j in range(len(s.bound)):
        gain = _gain(s.h[j], s.theta[j], s.bound[j], s.epsilon, direction)
        if s.bound[j] and gain > best:
            k, best = j, gain
    if k < 0:
        return False
    s.theta[-1] += direction * best
    for j in range(len(s.bound)):
        s.h[j] += direction * best
    s.side[k], s.counts[MARGIN] = direction if direction * s.theta[k] >= 0 else -direction, 1
    restart(s.tableau, s.bordered, k, s.scratch[0])
    return True


@compiled
def _measure(s: System, leeway: float) -> None:
    low, high, kernel_size, mass = np.inf, -np.inf, 1e-100, 0.0
    for j in range(len(s.bound)):
        if s.bound[j]:
            low, high = min(low, s.y[j]), max(high, s.y[j])
            kernel_size, mass = max(kernel_size, abs(s.bordered[j, j])), mass + abs(s.theta[j])
    spread, level = high - low if high > low else 1.0, max(high, -low, 0.0)
    s.scales[TOLERANCE] = leeway * (_TOLERANCE * spread + _ROUNDING * (kernel_size * mass + level))
    s.scales[KERNEL_SIZE], s.scales[SUM_WEIGHT] = kernel_size, max(kernel_size, spread / s.C)
