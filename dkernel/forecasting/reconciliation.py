"""Groups of meters: the series that their models see, and forecasts that add up."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.plan import Plan

TOTAL = "total"

MOST_ESTIMATED = 0.1
"""The share of a group that may be estimated before its load counts as unknown."""

_LARGEST_MOVE = 0.25  # standard deviations of a meter


@dataclass(frozen=True)
class Groups:
    """Named sums of meters. ``members[g, m]`` is 1 if meter m counts towards group g, or −1 if against it."""

    names: list[str]
    members: sparse.csc_array

    @classmethod
    def of(
        cls, n_meters: int, attributes: Mapping[str, Sequence[str | None]], total: bool, signs: np.ndarray | None = None
    ) -> Self:
        """A group ``name=value`` for each value of each attribute, and the total if asked for.

        Meters without a value form the group ``name=(none)``, so each attribute covers the fleet.
        A meter whose sign is 0 is in no group.
        """
        labels = [[f"{name}={value or '(none)'}" for value in values] for name, values in attributes.items()]
        labels += [[TOTAL] * n_meters] * total
        signs = np.ones(n_meters) if signs is None else signs
        columns = np.flatnonzero(signs)
        names = [name for level in labels for name in sorted({level[meter] for meter in columns})]
        index = {name: row for row, name in enumerate(names)}
        rows = np.array([index[level[meter]] for level in labels for meter in columns], np.int64)
        columns = np.tile(columns, len(labels))
        return cls(names, sparse.csc_array((signs[columns], (rows, columns)), (len(names), n_meters)))

    def touching(self, meters: range) -> tuple[np.ndarray, np.ndarray]:
        """The groups that these meters belong to, and the dense block of `members` between them."""
        block = self.members[:, meters.start : meters.stop]
        groups = np.unique(block.indices)
        return groups, block.tocsr()[groups].toarray()


def contribution(load: np.ndarray, model: MeterModel, clock: Clock) -> np.ndarray:
    """What a meter with a weight gives its groups' series: shape (2, positions).

    The first row is its load, with its profile standing in for gaps, so that a gap does not look
    like a drop in load. The second is its weight in those gaps.
    """
    assert model.profile is not None
    gap = np.isnan(load)
    return np.stack([np.where(gap, model.profile.flat[clock.profile_cells], load), gap * model.weight])


def contributions(
    members: np.ndarray, loads: Iterable[np.ndarray], models: Sequence[MeterModel], clock: Clock
) -> np.ndarray:
    """The sum of a batch's `contribution` to each of its groups: shape (2, groups, positions). Batches add."""
    sums = np.zeros((2, len(members), len(clock)))
    for column, load, model in zip(members.T, loads, models, strict=True):
        if model.weight and len(groups := np.flatnonzero(column)):
            load, estimated = contribution(load, model, clock)
            sums[0, groups] += column[groups[0]] * load
            sums[1, groups] += estimated
    return sums


def group_loads(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The groups' series from their summed `contributions`; a gap where too much is estimated."""
    return np.where(sums[1] < MOST_ESTIMATED * weights[:, None], sums[0], np.nan)


def adjustments(members: sparse.csc_array, weights: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
    """Multipliers λ such that meter m should move by ``weights[m] · Σ_g members[g, m] λ[g]``.

    This is the weighted least-squares reconciliation, with a meter's weight as its variance and a
    group's the sum of its meters'. With a single level, a group ends halfway between its own
    forecast and the sum of its meters'. No group moves a meter by over a quarter of its weight.

    Parameters
    ----------
    disagreement : ndarray of shape (n_groups, n_rows)
        Each group's own forecast minus the sum of its weighted meters'; NaN where it has none.
    """
    shared, multipliers = (members * weights) @ members.T, np.zeros_like(disagreement)
    system = sparse.csc_array(shared + sparse.diags_array(np.where(shared.diagonal() > 0, shared.diagonal(), 1.0)))
    patterns, pattern = np.unique(~np.isnan(disagreement), axis=1, return_inverse=True)
    for number, has_own in enumerate(patterns.T):
        if len(groups := np.flatnonzero(has_own)):
            cells = np.ix_(groups, pattern.ravel() == number)
            multipliers[cells] = splu(sparse.csc_array(system[groups][:, groups])).solve(disagreement[cells])
    return multipliers.clip(-_LARGEST_MOVE, _LARGEST_MOVE)


def departure_moments(forecast: np.ndarray, model: MeterModel, plan: Plan) -> np.ndarray:
    """What a meter adds to the sums that `lone_departure` needs: shape (4, n_rows)."""
    if not model.weight or model.profile is None:
        return np.zeros((4, len(plan)))
    departure = forecast - model.profile.flat[plan.clock.profile_cells[plan.target]]
    return np.stack([departure, departure**2, model.weight * departure, np.full(len(plan), model.weight**2)])


def lone_departure(moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How far a few members' forecasts lie from their profiles, as a share of each group's weight, squared.

    What all members share, as in a cold spell, is taken off first. The rest adds in quadrature, so that the ordinary
    departures of many small meters come to little.
    """
    total, squares, weighted, squared_weights = moments
    weights = np.where(weights > 0, weights, np.inf)[:, None]
    shared = total / weights
    return (squares - 2 * shared * weighted + shared**2 * squared_weights) / weights**2
