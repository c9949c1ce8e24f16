"""Frames that hold more than one thing: covariates or attributes beside the load, or covariates by meter."""

from collections.abc import Collection, Iterator, Mapping
from os import PathLike
from typing import Any

import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import words
from dkernel.readers.containers.sources import object_source
from dkernel.readers.objects.frames import as_arrow, frame_table, library
from dkernel.readers.options import read_options
from dkernel.readers.time.columns import find_timing
from dkernel.store.reader import Store

Part = tuple[Any, dict[str, Any]]
"""Data, and the flags of `ingest` that read it."""


def items(data: Any) -> list[Any]:
    """One frame, several or none, as a list."""
    return [] if data is None else list(data) if isinstance(data, list | tuple) else [data]


def column_names(data: Any) -> list[str]:
    """Those of a frame, or the variables of a dataset. A file has none that are looked at."""
    if isinstance(data, str | PathLike) or not library(data):
        return []
    if library(data) == "xarray":
        return list(map(str, getattr(data, "variables", data.coords)))
    if hasattr(type(data), "collect_schema"):
        return data.collect_schema().names()
    return list(map(str, data.column_names if library(data) == "pyarrow" else getattr(data, "columns", ())))


def covariate_parts(data: Any, flags: dict[str, Any], store: Store, names: Collection[str] = ()) -> Iterator[Part]:
    """The covariates in `data`, or only those with these `names`.

    Where a column has the ids of meters, each meter is a site. A covariate that is the same for all has no sites.
    """
    flags = flags | {"value_column": list(names)} if names else flags
    if library(data) == "xarray" and hasattr(data, "data_vars") and not flags.get("ignore_column"):
        # Each set of dimensions is a table of its own.
        wanted = items(flags.get("value_column")) or [str(name) for name in data.data_vars if name != "load"]
        shapes = {name: frozenset(data[name].dims) for name in wanted if name in data}
        if len({*shapes.values()}) > 1 and all("time" in dims for dims in shapes.values()):
            for dims in dict.fromkeys(shapes.values()):
                yield data, flags | {"value_column": [name for name in shapes if shapes[name] == dims]}
            return
    if flags.get("site_column") or flags.get("site") or not (found := _by_meter(data, store)):
        yield data, flags
        return
    frame, meter = found
    table = frame_table(object_source(frame, "covariates"))
    timing = find_timing(table, read_options(flags))
    times = [frame.columns[c] for c in (*timing.columns, timing.issued, timing.lead) if c is not None]
    left_out = {meter, *times, *items(flags.get("ignore_column"))}
    numeric = [name for name in frame.select_dtypes(["number", "bool"]) if name not in left_out]
    values = items(flags.get("value_column")) or numeric
    # Local times come twice when the clocks go back.
    repeat = frame.groupby([meter, *times], observed=True, dropna=False).cumcount().rename(None)
    by_time = frame.groupby([*times, repeat], sort=False, observed=True, dropna=False)
    flags = flags | {"ignore_column": None}
    for name in values:
        is_shared, known = by_time[name].nunique().max() <= 1, store.manifest.covariates.get(name)
        if known and not known.sites and not is_shared:
            raise InputError(f"{name!r} differs between meters, and the model was fitted on one for all. Fit it again.")
        if is_shared and not (known and known.sites):
            yield by_time[name].first().droplevel(-1).reset_index(), flags | {"value_column": name}
        else:
            yield frame[[meter, *times, name]], flags | {"value_column": name, "site_column": meter}


def attribute_part(data: Any, flags: Mapping[str, Any], names: Collection[str], meter_column: Any) -> Part:
    """The attributes with these `names`, which a long frame of loads repeats on each row."""
    if library(data) == "xarray":
        return data, dict(flags)
    frame = _as_pandas(data.compute() if library(data) == "dask" else data)
    ids = [name for name in frame if name not in names and words.meter_rank(name) is not None]
    if not (meter := meter_column if meter_column in frame else min(ids, key=_rank, default=None)):
        raise InputError(f"The load has {next(iter(names))!r}, but no column of ids. Give the attributes as meters=.")
    return frame[[meter, *names]].drop_duplicates(ignore_index=True), {**flags, "meter_column": meter}


def is_meter_column(name: str) -> bool:
    """Whether a heading is plainly that of meters' ids. Stations may be numbered as the meters are."""
    return words.meter_rank(name) is not None and _rank(name) < words.METER.index("site")


def _by_meter(data: Any, store: Store) -> tuple[pd.DataFrame, str] | None:
    """`data` in pandas and its column of meters' ids, if it is a frame in memory that has one."""
    if library(data) not in ("pandas", "polars", "pyarrow"):
        return None
    frame = _as_pandas(data)
    for name in sorted(filter(is_meter_column, frame), key=_rank):
        if any(str(label) in store.rows for label in frame[name].unique()):
            return frame, name
    return None


def _as_pandas(data: Any) -> pd.DataFrame:
    return as_arrow(data).to_pandas(ignore_metadata=True)


def _rank(name: str) -> int:
    return words.meter_rank(name) or 0
