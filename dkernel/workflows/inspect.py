"""`dkernel inspect`: what a store holds, and its data quality."""

from collections.abc import Iterator
from dataclasses import dataclass
from os import PathLike

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.engine.tables import table_path, write_tables
from dkernel.forecasting.fallback import is_stale
from dkernel.forecasting.quality import flat_lines, runs, spikes
from dkernel.store.reader import Store
from dkernel.timegrid import Span

_METERS_AT_A_TIME = 64
_KINDS = ("gap", "flat line", "spike", "stale")
_TIME = pa.timestamp("us", "UTC")
_FINDINGS = pa.schema(
    {
        "meter": pa.string(),
        "kind": pa.string(),
        "start": _TIME,
        "end": _TIME,
        "intervals": pa.int64(),
        "value": pa.float64(),
    }
)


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
        between them, the ``mean``, the counts of ``zeros`` and ``negatives``, whether it is
        ``flat`` (one value throughout) or ``stale``, the count of ``gaps``, and the readings that
        are ``flat_lined`` or ``spikes``, which training leaves out.
    covariates : pandas.DataFrame
        By covariate: its ``step``, its ``fill``, and its ``first`` and ``last`` observation.
    attributes : dict
        The count of distinct values of each meter attribute.
    findings : pandas.DataFrame
        A row for each ``gap``, ``flat line``, ``spike`` and ``stale`` stretch: its ``meter``, ``kind``,
        ``start``, ``end``, length in ``intervals``, and first ``value``.
    """

    timezone: str | None
    step: str | None
    unit: str | None
    start: pd.Timestamp | None
    end: pd.Timestamp | None
    meters: pd.DataFrame
    covariates: pd.DataFrame
    attributes: dict[str, int]
    findings: pd.DataFrame


def inspect(store: str | PathLike[str], output: str | PathLike[str] | None = None) -> StoreSummary:
    """Read a whole store, a few meters at a time, and summarise it. `output` gets the findings as a table."""
    target, source = None if output is None else table_path(output), Store(store)
    manifest, grid = source.manifest, source.manifest.grid
    start, end = (grid.time(source.first), grid.time(source.stop)) if grid else (None, None)
    step = str(Span(grid.step)) if grid else None
    attributes = source.attributes.nunique().to_dict()
    meters, findings = _survey(source)
    if target:
        write_tables(
            target, [pa.Table.from_pandas(findings, _FINDINGS, preserve_index=False)], manifest.timezone or "UTC"
        )
    return StoreSummary(
        manifest.timezone, step, manifest.unit, start, end, meters, _covariates(source), attributes, findings
    )


def _survey(store: Store) -> tuple[pd.DataFrame, pd.DataFrame]:
    tables = []
    stretches: list[tuple[np.ndarray, ...]] = []
    for loads in store.slices(_METERS_AT_A_TIME):
        values = loads.read(store.first, store.stop)
        tables.append(_quality(store, values))
        for row, load, stale in zip(loads.rows, values, tables[-1]["stale"], strict=True):
            stretches += _stretches(store, row, load, stale)
    ids = pd.Index(store.meters, name="meter")
    if not tables:
        return pd.DataFrame(index=ids), pd.DataFrame(columns=_FINDINGS.names)
    rows, kinds, starts, stops, first_values = map(np.concatenate, zip(*stretches, strict=True))

    def tally(kind: str, weights: np.ndarray | int) -> np.ndarray:
        return np.bincount(rows, weights * (kinds == _KINDS.index(kind)), len(ids)).astype(int)

    lengths = stops - starts
    counts = {"gaps": tally("gap", 1), "flat_lined": tally("flat line", lengths), "spikes": tally("spike", lengths)}
    findings = {
        "meter": ids[rows],
        "kind": np.array(_KINDS)[kinds],
        "start": store.grid.times(store.first + starts),
        "end": store.grid.times(store.first + stops),
        "intervals": lengths,
        "value": first_values,
    }
    return pd.concat(tables).set_axis(ids).assign(**counts), pd.DataFrame(findings)


def _stretches(store: Store, row: int, load: np.ndarray, stale: bool) -> Iterator[tuple[np.ndarray, ...]]:
    """For each of `_KINDS`: the row, kind, start, stop and first value of each stretch."""
    known = ~np.isnan(load)
    begun, unfinished = np.logical_or.accumulate(known), np.logical_or.accumulate(known[::-1])[::-1]
    masks = (~known & begun & unfinished, flat_lines(load, store.grid), spikes(load, store.grid), ~unfinished & stale)
    for kind, mask in enumerate(masks):
        starts, stops = runs(mask)
        yield np.full(len(starts), row), np.full(len(starts), kind), starts, stops, load[starts]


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
            "stale": [is_stale(load, store.grid) for load in values],
        }
    )


def _covariates(store: Store) -> pd.DataFrame:
    zone, rows = store.manifest.timezone or "UTC", {}
    for name, covariate in store.manifest.covariates.items():
        span = (pd.Timestamp(seconds, unit="s", tz=zone) for seconds in store.covariate_span(name))
        rows[name] = [str(Span(covariate.step)), covariate.fill, *span]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["step", "fill", "first", "last"])
