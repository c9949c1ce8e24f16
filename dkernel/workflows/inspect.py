"""`dkernel inspect`: what a store holds, and its data quality."""

from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd

from dkernel.forecasting.meter import RECENT_DAYS
from dkernel.store.reader import Store
from dkernel.timegrid import Span

_METERS_AT_A_TIME = 64


@dataclass(frozen=True)
class StoreSummary:
    """What a store holds.

    Attributes
    ----------
    timezone, step, unit : str or None
    start, end : pandas.Timestamp or None
        The start of the first reading's interval and the end of the last one's.
    meters : pandas.DataFrame
        By meter: the count of ``readings``, the ``first`` and ``last``, the intervals ``missing``
        between them, the ``mean``, the counts of ``zeros`` and ``negatives``, and whether it is
        ``flat`` or ``stale``.
    covariates : pandas.DataFrame
        By covariate: its ``step``, its ``fill``, and its ``first`` and ``last`` observation.
    attributes : dict
        The count of distinct values of each meter attribute.
    """

    timezone: str | None
    step: str | None
    unit: str | None
    start: pd.Timestamp | None
    end: pd.Timestamp | None
    meters: pd.DataFrame
    covariates: pd.DataFrame
    attributes: dict[str, int]


def inspect(store: str | PathLike[str]) -> StoreSummary:
    """Read a whole store, a few meters at a time, and summarise it."""
    source = Store(store)
    manifest, grid = source.manifest, source.manifest.grid
    start, end = (grid.time(source.first), grid.time(source.stop)) if grid else (None, None)
    step = str(Span(grid.step)) if grid else None
    attributes = source.attributes.nunique().to_dict()
    return StoreSummary(
        manifest.timezone, step, manifest.unit, start, end, _meters(source), _covariates(source), attributes
    )


def _meters(store: Store) -> pd.DataFrame:
    tables = [_quality(store, loads.read(store.first, store.stop)) for loads in store.slices(_METERS_AT_A_TIME)]
    return (pd.concat(tables) if tables else pd.DataFrame()).set_axis(pd.Index(store.meters, name="meter"))


def _quality(store: Store, values: np.ndarray) -> pd.DataFrame:
    known = ~np.isnan(values)
    count, first, after_last = known.sum(axis=1), known.argmax(axis=1), known[:, ::-1].argmax(axis=1)
    return pd.DataFrame(
        {
            "readings": count,
            "first": store.grid.times(store.first + first).where(count > 0),
            "last": store.grid.times(store.stop - 1 - after_last).where(count > 0),
            "missing": np.where(count > 0, values.shape[1] - first - after_last - count, 0),
            "mean": np.nansum(values, axis=1) / np.where(count > 0, count, np.nan),
            "zeros": (values == 0).sum(axis=1),
            "negatives": (values < 0).sum(axis=1),
            "flat": np.fmin.reduce(values, axis=1) == np.fmax.reduce(values, axis=1),
            "stale": ~known[:, -RECENT_DAYS * store.grid.slots :].any(axis=1),
        }
    )


def _covariates(store: Store) -> pd.DataFrame:
    zone, rows = store.manifest.timezone or "UTC", {}
    for name, covariate in store.manifest.covariates.items():
        span = (pd.Timestamp(seconds, unit="s", tz=zone) for seconds in store.covariate_span(name))
        rows[name] = [str(Span(covariate.step)), covariate.fill, *span]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["step", "fill", "first", "last"])
