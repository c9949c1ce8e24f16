"""Adding up what each batch of meters contributes to its groups."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.engine.covariates.locations import Location
from dkernel.engine.fleet import Batch
from dkernel.engine.window import Window
from dkernel.forecasting.reconciliation import Groups, group_loads
from dkernel.store.arrays import digest
from dkernel.store.bundle import write_bundle


class GroupSums:
    """Running sums by group, of arrays whose second-last axis is a batch's groups."""

    def __init__(self, groups: Groups, n_meters: int) -> None:
        self.groups = groups
        self.weights = np.zeros(n_meters)
        self.totals: dict[str, np.ndarray] = {}
        self._locations: dict[int, Location] = {}

    def add(
        self, batch: Batch, weights: np.ndarray | None = None, *, locations: Sequence[Any] = (), **shares: np.ndarray
    ) -> None:
        """Add a batch's shares, each under its name, and note its meters' weights and saved locations."""
        if len(batch.groups):
            self._locations |= {
                row: Location.of(own) for row, own in zip(batch.loads.rows, locations, strict=False) if own
            }
        if weights is not None:
            self.weights[batch.loads.rows.start : batch.loads.rows.stop] = weights
        for name, share in shares.items():
            if name not in self.totals:
                self.totals[name] = np.zeros((*share.shape[:-2], len(self.groups.names), share.shape[-1]))
            self.totals[name][..., batch.groups, :] += share

    @property
    def group_weights(self) -> np.ndarray:
        """The sum of each group's meters' weights."""
        return abs(self.groups.members) @ self.weights

    def loads(self) -> np.ndarray:
        """Each group's series, from the shares added as ``series``."""
        return group_loads(self.totals["series"], self.group_weights)

    def member_rows(self) -> list[np.ndarray]:
        """For each group, the rows in the store of the meters in its series."""
        by_group = self.groups.members.tocsr()
        rows = np.split(by_group.indices, by_group.indptr[1:-1])[: len(self.groups.names)]
        return [row[self.weights[row] > 0].astype(np.int32) for row in rows]

    def members(self, meters: list[str]) -> list[str]:
        """For each group, a digest of the meters in its series, and their signs. A model fits only the same ones."""
        is_export = self.groups.members.sum(axis=0) < 0
        return [digest(sorted("-" * int(is_export[i]) + meters[i] for i in rows)) for rows in self.member_rows()]

    def write_loads(self, work: Path, size: int, meters: list[str], window: Window) -> list[list[str]]:
        """Write the groups' names, series, members and locations, `size` to a bundle; return each bundle's names."""
        columns: dict[str, Any] = {
            "names": self.groups.names,
            "loads": self.loads(),
            "members": self.members(meters),
            "rows": self.member_rows(),
            "locations": [self._location(rows.tolist(), window).saved for rows in self.member_rows()],
        }
        parts = [slice(start, start + size) for start in range(0, len(self.groups.names), size)]
        for number, part in enumerate(parts):
            write_bundle(work / f"group-loads-{number}", {key: values[part] for key, values in columns.items()})
        return [self.groups.names[part] for part in parts]

    def _location(self, rows: list[int], window: Window) -> Location:
        if window.locator is None or not self._locations:
            return window.location
        members = ((self._locations.get(row, window.location), float(self.weights[row])) for row in rows)
        return window.locator.of_group(members, window.location)
