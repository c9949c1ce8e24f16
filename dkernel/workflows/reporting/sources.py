"""What a job has left in its output folder. Large tables are streamed, and only a few series are kept."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet

from dkernel.errors import InputError
from dkernel.forecasting.hierarchy import TOTAL
from dkernel.forecasting.quality import flagged
from dkernel.forecasting.recent import RECENT_DAYS
from dkernel.store.versions import Version, Versions
from dkernel.workflows.fleet import Fleet
from dkernel.workflows.tables import read_table

QUALITY_DAYS = 28

_ROWS_AT_A_TIME = 250_000
_METERS_AT_A_TIME = 256


class Sources:
    """A job's results, each read when first needed. One that does not exist is None."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.store, self.grid = fleet, fleet.store, fleet.grid
        self.folder, self.unit = fleet.job.output, fleet.store.manifest.unit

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
        """By meter, over the last `QUALITY_DAYS`: the shares ``missing``, ``flagged`` and ``negative``; ``stale``."""
        store, parts = self.store, []
        first = max(store.first, store.stop - QUALITY_DAYS * self.grid.slots)
        for loads in store.slices(_METERS_AT_A_TIME):
            values = loads.read(first, store.stop)
            gaps = np.isnan(values)
            columns = {
                "missing": gaps.mean(axis=1),
                "flagged": [flagged(load, self.grid).mean() for load in values],
                "negative": (values < 0).mean(axis=1),
                "stale": gaps[:, -RECENT_DAYS * self.grid.slots :].all(axis=1),
            }
            parts.append(pd.DataFrame(columns, pd.Index(store.ids(loads), name="meter")))
        return pd.concat(parts)

    def readings(self, names: list[str], first: int, stop: int) -> pd.DataFrame:
        """Meters and groups at ticks ``first:stop``. A group is the sum of the readings that there are."""
        groups = self.fleet.groups
        table = pd.DataFrame(np.nan, self.grid.times(np.arange(first, stop)), names)
        for loads in self.store.slices(_METERS_AT_A_TIME):
            ids = np.array(self.store.ids(loads), object)
            touched, block = groups.touching(loads.rows)
            members = {groups.names[group]: row > 0 for group, row in zip(touched, block, strict=True)}
            wanted = {name: rows for name in names if (rows := members.get(name, ids == name)).any()}
            values = loads.read(first, stop) if wanted else np.empty(0)
            for name, rows in wanted.items():
                share = pd.DataFrame(values[rows].T, table.index).sum(axis=1, min_count=1)
                table[name] = table[name].add(share, fill_value=0)
        return table


def pieces(path: Path, columns: list[str] | None = None) -> Iterator[pd.DataFrame]:
    """A Parquet table, some rows at a time."""
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(_ROWS_AT_A_TIME, columns=columns):
                yield batch.to_pandas()
    except pyarrow.ArrowInvalid as error:
        raise InputError(f"{path} is damaged ({error}). Delete it, or run the command that wrote it again.") from None


def rows_for(path: Path, meters: list[str]) -> pd.DataFrame:
    """The rows of a Parquet table that belong to these meters."""
    return pd.concat(piece[piece["meter"].isin(meters)] for piece in pieces(path))
