"""`dkernel inspect`: what a store holds, and its data quality."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import repeat
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.engine.covariates.source import Covariates
from dkernel.engine.readings.end import readings_end
from dkernel.engine.readings.lives import Lives
from dkernel.engine.readings.screen import Screen, ScreenedLoad
from dkernel.engine.tables import table_path, write_tables
from dkernel.forecasting.fallback import is_stale
from dkernel.forecasting.screening.findings import Rules, runs
from dkernel.job.data import Data
from dkernel.store.reader import Store
from dkernel.timegrid import Span

_METERS_AT_A_TIME = 64
_TIME = pa.timestamp("us", "UTC")
_FINDINGS = pa.schema(
    {
        "meter": pa.string(),
        "kind": pa.string(),
        "start": _TIME,
        "end": _TIME,
        "intervals": pa.int64(),
        "value": pa.float64(),
        "factor": pa.float64(),
        "screened": pa.bool_(),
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
        are ``flat_lined`` or ``spikes``, and all that are ``screened`` out.
    covariates : pandas.DataFrame
        By covariate: its ``step``, its ``fill``, its ``first`` and ``last`` observation, how many
        are ``screened`` out, and how many ``sites`` and ``issues`` of forecasts it has.
    attributes : dict
        The count of distinct values of each meter attribute.
    findings : pandas.DataFrame
        A row for each gap, stale stretch and fault: its ``meter``, ``kind``, ``start``, ``end``, length
        in ``intervals``, first ``value``, any ``factor`` of its level, and whether it is ``screened`` out.
    covariate_findings : pandas.DataFrame
        The same for the covariates, with a column ``covariate`` in place of ``meter``.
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
    covariate_findings: pd.DataFrame = field(default_factory=pd.DataFrame)


def inspect(store: str | PathLike[str], output: str | PathLike[str] | None = None) -> StoreSummary:
    """Read and screen a whole store, a few meters at a time. `output` gets the findings as a table.

    In that table a covariate's rows have ``covariate:NAME`` as their ``meter``.
    """
    target, source = None if output is None else table_path(output), Store(store)
    manifest, grid, zone = source.manifest, source.manifest.grid, source.manifest.timezone or "UTC"
    start, end = (grid.time(source.first), grid.time(source.stop)) if grid else (None, None)
    step = str(Span(grid.step)) if grid else None
    covariates = Covariates.of(source, manifest.covariates, Data())
    (meters, findings), (variables, rejected) = _meters(source, covariates), _covariates(source, covariates, zone)
    if target:
        tables = findings, rejected.assign(meter="covariate:" + rejected["covariate"].astype(str))
        write_tables(target, (pa.Table.from_pandas(table, _FINDINGS, preserve_index=False) for table in tables), zone)
    attributes = source.attributes.nunique().to_dict()
    return StoreSummary(
        manifest.timezone, step, manifest.unit, start, end, meters, variables, attributes, findings, rejected
    )


def _meters(store: Store, covariates: Covariates) -> tuple[pd.DataFrame, pd.DataFrame]:
    ids = pd.Index(store.meters, name="meter")
    if not len(ids):
        return pd.DataFrame(index=ids), pd.DataFrame(columns=_FINDINGS.names)
    first, (end, ahead) = store.first, readings_end(store)
    rules = Rules(frozenset(covariates.extreme_days()))
    screen = Screen(store.grid, first, Lives(), rules).with_feed(store, first, end, np.empty(0, int))
    tables, stretches = [], list[list[Any]]()
    for meters in store.slices(_METERS_AT_A_TIME):
        loads = list(screen.read(meters, first, end, np.array([end]), repeat(np.nan)))
        later = meters.read(end, store.stop)
        tables.append(_quality(store, loads, np.hstack([[load.stored for load in loads], later])))
        for meter, load, after, stale in zip(store.ids(meters), loads, later, tables[-1]["stale"], strict=True):
            strays = after if meter in ahead else after[:0]
            stretches += ([meter, *stretch] for stretch in _stretches(load, strays, first, stale))
    findings = pd.DataFrame(stretches, columns=["meter", "kind", "start", "end", "value", "factor", "screened"])
    findings.insert(4, "intervals", findings["end"] - findings["start"])

    def tally(kind: str, weights: Any) -> pd.Series:
        return (
            (weights * (findings["kind"] == kind))
            .groupby(findings["meter"])
            .sum()
            .reindex(ids, fill_value=0)
            .astype(int)
        )

    lengths = findings["intervals"]
    counts = {"gaps": tally("gap", 1), "flat_lined": tally("flat line", lengths), "spikes": tally("spike", lengths)}
    table = pd.concat(tables).set_axis(ids).assign(**counts)
    table["screened"] = table.pop("screened")
    return table, findings.assign(**{name: store.grid.times(findings[name].to_numpy()) for name in ("start", "end")})


def _stretches(load: ScreenedLoad, strays: np.ndarray, first: int, stale: bool) -> Iterator[list[Any]]:
    """The kind, start, stop, first value and factor of each of a meter's findings, and whether it is screened out."""
    known = ~np.isnan(load.stored)
    begun, unfinished = np.logical_or.accumulate(known), np.logical_or.accumulate(known[::-1])[::-1]
    for kind, mask in {"gap": ~known & begun & unfinished, "stale": ~unfinished & stale}.items():
        yield from (
            [kind, first + start, first + stop, np.nan, np.nan, False] for start, stop in zip(*runs(mask), strict=True)
        )
    yield from ([f.kind, f.start, f.stop, f.value, f.factor, f.is_gap] for f in load.findings)
    for start, stop in zip(*runs(~np.isnan(strays)), strict=True):
        yield ["stray", first + len(known) + start, first + len(known) + stop, strays[start], np.nan, False]


def _quality(store: Store, loads: list[ScreenedLoad], values: np.ndarray) -> pd.DataFrame:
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
            "stale": [is_stale(load.stored, store.grid) for load in loads],
            "screened": [np.count_nonzero(np.isnan(load.values) & ~np.isnan(load.stored)) for load in loads],
        }
    )


def _covariates(store: Store, covariates: Covariates, zone: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    def time(seconds: float) -> pd.Timestamp:
        return pd.Timestamp(int(seconds), unit="s", tz=zone)

    rows, rejected = {}, []
    for name, covariate in store.manifest.covariates.items():
        ends, count, issues = list[float](), 0, set[float]()
        for site in (None, *covariates.sites(name)):
            times, forecasts = store.history(name, site)[0], store.issues(name, site)
            for found in covariates.observations(name, site).findings:
                length, label = (
                    int(np.diff(np.searchsorted(times, [found.start, found.stop]))[0]),
                    f"{name}@{site}" if site else name,
                )
                span = time(found.start), time(found.stop - 1 + covariate.step)
                rejected.append([label, found.kind, *span, length, found.value, np.nan, True])
                count += length
            ends += [pick(own) for own in (times, forecasts[1]) if len(own) for pick in (np.min, np.max)]
            issues.update(np.unique(forecasts[0]).tolist())
        span = (time(min(ends)), time(max(ends))) if ends else (pd.NaT, pd.NaT)
        rows[name] = [str(Span(covariate.step)), covariate.fill, *span, count, len(covariates.sites(name)), len(issues)]
    columns = ["step", "fill", "first", "last", "screened", "sites", "issues"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table, pd.DataFrame(rejected, columns=["covariate", *_FINDINGS.names[1:]])
