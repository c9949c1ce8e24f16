"""Bringing a Fixed-Size model up to date with new, late and corrected readings, without a pass over its window.

The rows of the last `OPEN_DAYS` are open, and the earlier ones settled. A model keeps the Gram matrix of its settled
rows, which is their loss's curvature, and that loss's gradient, which at the optimum balances the open rows'. A night
builds the rows since then afresh, and takes one Newton step. The loss is quadratic, so the step is exact, and
float32's rounding touches only the step.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from dkernel.forecasting.features.series import moments
from dkernel.forecasting.kinds.auto.search import SOME_LANDMARKS
from dkernel.forecasting.kinds.base import FOR_UPDATES, State
from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan
from dkernel.solvers.nystroem import Basis, Expansion, total_weight

OPEN_DAYS = 8
"""Readings of these last days may still arrive or change at no cost. An earlier change brings a full refit."""

_MOST_GROWTH = 0.1
_MOST_OPEN_SCALE = 1.1  # the standard deviation of all readings over that of the settled ones
_WILD = 1000.0  # the mean square of some rows' columns over that of the settled rows'


@dataclass(frozen=True)
class Settled:
    """What a model keeps of its settled rows, as plain data.

    Attributes
    ----------
    first, stop : int
        The ticks of their readings.
    last_full_fit : int
        The tick at which the readings of the last pass over the whole window ended.
    checksums : ndarray
        Of those readings, by week.
    triangle : ndarray
        The lower triangle of their Gram matrix, without the target.
    gradient : ndarray of shape (size,)
        Half that of their squared errors and the penalty, at the model's coefficients.
    centre : ndarray
        That of the `Basis`.
    mean_weight : float
        What the rows' weights were divided by.
    model : int
        A checksum of the model's weights, which are saved apart from this.
    """

    first: int
    stop: int
    last_full_fit: int
    checksums: np.ndarray
    triangle: np.ndarray
    gradient: np.ndarray
    centre: np.ndarray
    mean_weight: float
    model: int

    def holds_for(self, load: np.ndarray, plan: Plan) -> bool:
        """Whether little has been added since the last full fit, and no settled reading has changed."""
        first, known = plan.clock.first, ~np.isnan(load)
        added = np.count_nonzero(known[max(self.last_full_fit - first, 0) :])
        if not self.first <= first < self.stop <= first + len(load) or added > _MOST_GROWTH * np.count_nonzero(known):
            return False
        now = _checksums(load[: self.stop - first], plan)[1:]  # The first week may be cut short.
        return np.array_equal(now, self.checksums[len(self.checksums) - len(now) :])

    def goes_with(self, model: Expansion, basis: Basis) -> bool:
        """Whether a rebuilt basis has its old columns. Rounding on another machine could reorder the landmarks."""
        is_alike = self.model == _checksum(model) and basis.centre.shape == self.centre.shape
        return is_alike and bool(abs(basis.centre - self.centre).max() <= 2e-5)

    @property
    def diagonal(self) -> np.ndarray:
        """That of their Gram matrix."""
        return self.triangle[np.cumsum(np.arange(1, len(self.gradient) + 1)) - 1].astype(np.float64)

    def moved_on(self, load: np.ndarray, plan: Plan) -> Self:
        """The record of the readings that are settled by the end of `load`. `stepped` brings in their rows."""
        first, stop = plan.clock.first, max(self.stop, _settled_stop(plan))
        return replace(self, first=first, stop=stop, checksums=_checksums(load[: stop - first], plan))

    def stepped(
        self, model: Expansion, basis: Basis, settling: np.ndarray, still_open: np.ndarray, C: float
    ) -> tuple[Expansion, Self]:
        """The model with the rows that were not settled, given as two Gram matrices of the model's errors."""
        lower, upper = _triangle(basis.size)
        triangle, total = settling.take(lower) + self.triangle, settling.copy()
        total.ravel()[lower] = total.ravel()[upper] = triangle
        total += still_open
        total[:-1, -1] -= self.gradient
        coefficients = basis.solve(total, [C])[:, 0]
        step = basis.expansion(coefficients)
        sums = {name: getattr(model, name) + getattr(step, name) for name in ("weights", "slopes", "intercept")}
        model, gradient = replace(model, **sums), _balancing(still_open, coefficients)
        return model, replace(self, triangle=triangle.astype(np.float32), gradient=gradient, model=_checksum(model))


def for_updates(load: np.ndarray, plan: Plan, rows: Rows, basis: Basis, gram: np.ndarray, fit: np.ndarray) -> State:
    """What a model's state must hold to be updated. `gram` is that of `rows`, and `fit` its solution."""
    first, stop = plan.clock.first, _settled_stop(plan)
    # The few large models would need megabytes for this, so they pass over their window instead.
    if len(basis.landmarks) > SOME_LANDMARKS or stop <= first:
        return {}
    latest = rows.only(slice(count_before(stop, rows, plan), None))
    still_open = basis.gram(latest.X, latest.y, latest.weights)
    # The scaling and the landmarks outlast any correction, so open readings must not have set them.
    if not _is_scaled_alike(load, load[: stop - first]) or is_wild(still_open, (gram - still_open).diagonal()[:-1]):
        return {}
    settled = Settled(
        first=first,
        stop=stop,
        last_full_fit=first + len(load),
        checksums=_checksums(load[: stop - first], plan),
        triangle=(gram - still_open).take(_triangle(basis.size)[0]).astype(np.float32),
        gradient=_balancing(still_open, fit[:, 0]),
        centre=basis.centre,
        mean_weight=rows.mean_weight,
        model=_checksum(basis.expansion(fit[:, 0])),
    )
    return {FOR_UPDATES: vars(settled)}


def is_wild(gram: np.ndarray, settled_diagonal: np.ndarray) -> bool:
    """Whether some rows are so large that their rounding would stay in the model after they had been corrected."""
    return not gram.trace() * settled_diagonal[-1] <= _WILD * total_weight(gram) * settled_diagonal.sum()


def count_before(tick: int, rows: Rows, plan: Plan) -> int:
    """How many of the rows have their target before `tick`."""
    return int(np.searchsorted(rows.index, np.searchsorted(plan.target, tick - plan.clock.first)))


def _is_scaled_alike(load: np.ndarray, settled: np.ndarray) -> bool:
    return not np.isnan(settled).all() and moments(load)[1] <= _MOST_OPEN_SCALE * moments(settled)[1]


def _settled_stop(plan: Plan) -> int:
    return plan.clock.first + len(plan.clock) - OPEN_DAYS * plan.clock.grid.slots


def _balancing(gram: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The gradient that balances that of the rows behind `gram`."""
    return gram[:-1, -1] - gram[:-1, :-1] @ coefficients


@cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices into the Gram matrix of `size` columns and a target: the lower triangle, and its mirror image."""
    rows, columns = np.tril_indices(size)
    return rows * (size + 1) + columns, columns * (size + 1) + rows


def _checksum(model: Expansion) -> int:
    return zlib.crc32(model.weights.tobytes())


def _checksums(load: np.ndarray, plan: Plan) -> np.ndarray:
    """For each week since 1970 that the start of a plan's load touches, a number that any correction changes."""
    week = 7 * plan.clock.grid.slots
    lead = plan.clock.first % week
    weeks = np.zeros((-(-(lead + len(load)) // week), week))
    weeks.ravel()[lead : lead + len(load)] = load
    weeks[np.isnan(weeks)] = np.pi
    weeks *= 1 + np.arange(week) / week
    return weeks.sum(axis=1)
