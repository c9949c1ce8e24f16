"""The results in a job's output folder. Large tables are streamed, and only a few series are kept."""

import logging
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dkernel.cluster.runner import Runner
from dkernel.engine.data_quality import Survey, survey_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.records import ISSUED, by_origin
from dkernel.engine.summaries import NightlyFiles
from dkernel.engine.tables import pieces, read_table
from dkernel.forecasting.evaluation.group_loads import group_actual, group_shares
from dkernel.forecasting.forecast_series import BY_MODEL, SOURCES
from dkernel.forecasting.reconciliation import TOTAL
from dkernel.store.files.arrays import Damaged
from dkernel.store.manifest import TILE_METERS
from dkernel.store.versions import Version, Versions

logger = logging.getLogger(__name__)

_MOST_NIGHTS = 60
_SCORED = ["meter", "level", "origin", "rmse"]


class Nights(NamedTuple):
    """The RMSE of issued forecasts: the median meter's and the total's by origin, and each meter's over them all."""

    median: pd.Series
    total: pd.Series
    by_meter: pd.Series


class Sources:
    """A job's results, each read when first needed. One that does not exist is None."""

    def __init__(self, fleet: Fleet, survey: Survey | None = None) -> None:
        self.fleet, self.store, self.grid = fleet, fleet.store, fleet.grid
        self.folder, self.unit = fleet.job.output, fleet.store.manifest.unit
        if survey is not None:
            self.survey = survey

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
        return max(by_origin(self.folder / ISSUED).values(), default=None)

    @cached_property
    def forecast_sources(self) -> pd.DataFrame:
        """Each ``meter`` and ``source`` that the latest forecast has together."""
        parts = (
            pieces(self.forecast, ["meter", "source"]) if self.forecast else [pd.DataFrame(columns=["meter", "source"])]
        )
        return pd.concat(part.drop_duplicates() for part in parts).drop_duplicates()

    @cached_property
    def nights(self) -> Nights:
        """The latest forecasts that were scored, read one at a time."""
        medians, totals, sums = {}, {}, pd.DataFrame(columns=["squares", "count"], dtype=float)
        for path in list(by_origin(NightlyFiles(self.folder).scores).values())[-_MOST_NIGHTS:]:
            try:
                table = pd.concat(pieces(path, _SCORED)).dropna().set_index("meter")
            except Damaged as error:
                logger.warning("The report leaves out a night. %s", error)
                continue
            is_meter, rmse = table["level"] == "meter", table["rmse"]
            if is_meter.any():
                medians[table["origin"].iloc[0]] = rmse[is_meter].median()
            if TOTAL in rmse.index[~is_meter]:
                totals[table["origin"].iloc[0]] = rmse[TOTAL]
            sums = sums.add(pd.DataFrame({"squares": rmse[is_meter] ** 2, "count": 1.0}), fill_value=0)
        median, total = (pd.Series(values, dtype=float).rename_axis("origin") for values in (medians, totals))
        return Nights(median, total, (sums["squares"] / sums["count"]) ** 0.5)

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
    def survey(self) -> Survey:
        """The state of the latest readings."""
        return survey_fleet(self.fleet, Runner())

    @property
    def quality(self) -> pd.DataFrame:
        """See `Survey.quality`."""
        return self.survey.quality

    def readings(self, forecasts: Path, names: list[str], first: int, stop: int) -> pd.DataFrame:
        """The screened loads of meters and groups at ticks ``first:stop``.

        A group's is its `group_actual`, with each member's mean in the table `forecasts` standing in for its gaps.
        """
        groups, times, rejected = self.fleet.groups, self.grid.times(np.arange(first, stop)), self.survey.rejected
        sizes, is_gone = (
            pd.Series(0.0, self.store.meters),
            self.quality["stale"].reindex(self.store.meters, fill_value=True),
        )
        for piece in pieces(forecasts, ["meter", "forecast"]) if set(names) & set(groups.names) else ():
            sizes.update(piece.groupby("meter")["forecast"].mean())
        chosen, table = [groups.names.index(name) for name in names if name in groups.names], dict[str, np.ndarray]()
        shares = np.zeros((5, len(chosen), len(times)))
        for loads in self.store.slices(TILE_METERS):
            ids, rows = self.store.ids(loads), slice(loads.rows.start, loads.rows.stop)
            if not chosen and set(names).isdisjoint(ids):
                continue
            values = self.fleet.lives.counted(loads, first, stop, rejected)
            table |= {name: values[ids.index(name)] for name in names if name in ids}
            source = np.where(is_gone.iloc[rows], SOURCES.index("profile:stale"), BY_MODEL)[:, None]
            forecast = np.broadcast_to(sizes.iloc[rows].to_numpy()[:, None], values.shape)
            shares += group_shares(groups.members[:, rows].tocsr()[chosen], values, forecast, source)
        table |= zip((groups.names[group] for group in chosen), group_actual(shares)[0], strict=True)
        return pd.DataFrame(table, times)


def rows_for(path: Path, meters: list[str]) -> pd.DataFrame:
    """The rows of a Parquet table that belong to these meters."""
    return pd.concat(piece[piece["meter"].isin(meters)] for piece in pieces(path))
