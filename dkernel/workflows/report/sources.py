"""The results in a job's output folder. Large tables are streamed, and only a few series are kept."""

from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.cluster.runner import Runner
from dkernel.engine.data_quality import readings_end, recent_quality
from dkernel.engine.fleet import Fleet
from dkernel.engine.tables import pieces, read_table
from dkernel.forecasting.reconciliation import TOTAL
from dkernel.store.manifest import TILE_METERS
from dkernel.store.versions import Version, Versions


class Sources:
    """A job's results, each read when first needed. One that does not exist is None."""

    def __init__(self, fleet: Fleet, quality: pd.DataFrame | None = None) -> None:
        self.fleet, self.store, self.grid = fleet, fleet.store, fleet.grid
        self.folder, self.unit = fleet.job.output, fleet.store.manifest.unit
        if quality is not None:
            self.quality = quality

    def path(self, name: str) -> Path | None:
        """A file of the output folder."""
        return self.folder / name if (self.folder / name).is_file() else None

    @cached_property
    def version(self) -> Version | None:
        """The current version."""
        versions = Versions(self.folder)
        return versions.current() if versions.names() else None

    @cached_property
    def forecast(self) -> Path | None:
        """The forecast with the latest origin."""
        return max(self.folder.glob("forecasts/[0-9]*.parquet"), default=None)

    @cached_property
    def scores(self) -> pd.DataFrame | None:
        """The backtest's scores, by meter."""
        path = self.path("backtest-scores.csv")
        return None if path is None else read_table(path).set_index("meter")

    @cached_property
    def featured(self) -> list[str]:
        """The series that get a plot, in order of preference: the total, a few groups, then meters."""
        groups = sorted(self.fleet.groups.names, key=lambda name: name != TOTAL)[:3]
        return groups + self.quality.sort_values("missing", kind="stable").index[:4].tolist()

    @cached_property
    def quality(self) -> pd.DataFrame:
        """See `recent_quality`."""
        return recent_quality(self.fleet, readings_end(self.fleet), Runner())

    def readings(self, names: list[str], first: int, stop: int) -> pd.DataFrame:
        """Meters and groups at ticks ``first:stop``. A group is the sum of the readings that there are."""
        groups = self.fleet.groups
        table = pd.DataFrame(np.nan, self.grid.times(np.arange(first, stop)), names)
        for loads in self.store.slices(TILE_METERS):
            ids = np.array(self.store.ids(loads), object)
            touched, block = groups.touching(loads.rows)
            members = {groups.names[group]: row > 0 for group, row in zip(touched, block, strict=True)}
            wanted = {name: rows for name in names if (rows := members.get(name, ids == name)).any()}
            values = loads.read(first, stop) if wanted else np.empty(0)
            for name, rows in wanted.items():
                share = pd.DataFrame(values[rows].T, table.index).sum(axis=1, min_count=1)
                table[name] = table[name].add(share, fill_value=0)
        return table


def rows_for(path: Path, meters: list[str]) -> pd.DataFrame:
    """The rows of a Parquet table that belong to these meters."""
    return pd.concat(piece[piece["meter"].isin(meters)] for piece in pieces(path))
