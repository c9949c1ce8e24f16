"""Groups of meters: the series that their models see, and forecasts that add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.fit_series import MeterModel

TOTAL = "total"

_MOST_ESTIMATED = 0.1


@dataclass(frozen=True)
class Groups:
    """Named sums of meters. ``members[g, m]`` is 1 if meter m counts towards group g."""

    names: list[str]
    members: sparse.csc_array

    @classmethod
    def of(cls, n_meters: int, attributes: Mapping[str, Sequence[str | None]], total: bool) -> Self:
        """A group ``name=value`` for each value of each attribute, and the total if asked for.

        Meters without a value form the group ``name=(none)``, so each attribute covers the fleet.
        """
        labels = [[f"{name}={value or '(none)'}" for value in values] for name, values in attributes.items()]
        labels += [[TOTAL] * n_meters] * total
        names = [name for level in labels for name in sorted(set(level))]
        index = {name: row for row, name in enumerate(names)}
        rows = np.array([index[name] for level in labels for name in level], np.int64)
        columns = np.tile(np.arange(n_meters), len(labels))
        return cls(names, sparse.csc_array((np.ones(len(rows)), (rows, columns)), (len(names), n_meters)))

    def touching(self, meters: range) -> tuple[np.ndarray, np.ndarray]:
        """The groups that these meters belong to, and the dense block of `members` between them."""
        block = self.members[:, meters.start : meters.stop]
        groups = np.unique(block.indices)
        return groups, block.tocsr()[groups].toarray()


def contributions(members: np.ndarray, loads: np.ndarray, models: Sequence[MeterModel], clock: Clock) -> np.ndarray:
    """A batch's share of its groups' series: shape (2, groups, positions). Shares add.

    The first plane sums the meters that have a weight, with each one's profile standing in for its
    gaps, so that a gap does not look like a drop in load. The second sums the weight in gaps.
    """
    sums, cells = np.zeros((2, len(members), loads.shape[1])), clock.profile_cells
    for column, load, model in zip(members.T, loads, models, strict=True):
        if model.weight and model.profile is not None:
            gap = np.isnan(load)
            sums[0, column > 0] += np.where(gap, model.profile.flat[cells], load)
            sums[1, column > 0] += gap * model.weight
    return sums


def group_loads(sums: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The groups' series from their summed `contributions`; a gap where too much is estimated."""
    return np.where(sums[1] < _MOST_ESTIMATED * weights[:, None], sums[0], np.nan)


def adjustments(members: sparse.csc_array, weights: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
    """Multipliers λ such that meter m should move by ``weights[m] · Σ_g members[g, m] λ[g]``.

    This is the weighted least-squares reconciliation, with a meter's weight as its variance and a
    group's the sum of its meters'. With a single level, a group ends halfway between its own
    forecast and the sum of its meters'.

    Parameters
    ----------
    disagreement : ndarray of shape (n_groups, n_rows)
        Each group's own forecast minus the sum of its weighted meters'; 0 where it has none.
    """
    shared = (members * weights) @ members.T
    own = shared.diagonal()
    return splu(sparse.csc_array(shared + sparse.diags_array(np.where(own > 0, own, 1.0)))).solve(disagreement)
