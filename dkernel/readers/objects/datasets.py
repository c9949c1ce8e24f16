"""xarray datasets, and the Zarr and NetCDF files that hold them, as long tables.

Every dimension but time and the issue time counts the series: meters, stations, or a grid's cells.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from dkernel.errors import InputError, listing, suggest
from dkernel.readers import units, words
from dkernel.readers.containers.columnar import ColumnarTable, batch_rows
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import as_text
from dkernel.readers.objects.frames import frame_table
from dkernel.readers.options import ReadOptions

_ISSUE, _SERIES = "issued", "site"


@contextmanager
def dataset_table(source: Source, options: ReadOptions) -> Iterator[ColumnarTable]:
    """The loads, the covariates or the meters' attributes in a dataset, as `options.role` says."""
    if isinstance(source.data, xr.DataArray):
        yield _table(source, source.data.to_dataset(name=source.data.name or "load"), options)
    elif isinstance(source.data, xr.Dataset):
        yield _table(source, source.data.copy(), options)
    else:
        with _open(source) as dataset:
            yield _table(source, dataset, options)


def _open(source: Source) -> xr.Dataset:
    try:
        if isinstance(source.data, Path):
            dataset = xr.open_dataset(source.data, engine="zarr", consolidated=False, decode_timedelta=True)
        else:
            is_file = source.packed is None
            dataset = xr.open_dataset(Path(source.path) if is_file else source.seekable(), decode_timedelta=True)
    except (ValueError, OSError, ImportError, KeyError, TypeError, IndexError) as error:
        if not isinstance(source.data, Path) and (isinstance(error, ImportError) or "backends" in str(error)):
            raise InputError("Reading NetCDF 4 needs an engine. Run `pip install 'dkernel[netcdf]'`.") from None
        raise InputError(f"It cannot be read as a dataset ({error}). Write it again with xarray.") from None
    if not dataset.data_vars:
        raise InputError("It has no variables. If it is a dkernel store, give `dkernel.open_store(path)` or an export.")
    return dataset


def _table(source: Source, dataset: xr.Dataset, options: ReadOptions) -> ColumnarTable:
    time, issue = _time_coordinates(dataset, options)
    timed = {*dataset[time].dims, *(dataset[issue].dims if issue else ())}
    chosen = _variables(dataset, timed, options)
    dims = [dim for dim in dataset[chosen[0]].dims if dim not in timed]
    if options.role == "meters":
        columns = {str(key): _labels(v) for key, v in dataset.variables.items() if [*v.dims] == dims and [key] != dims}
        return frame_table(replace(source, data=pa.table({"meter": _ids(dataset, dims, options), **columns})))
    if options.is_load and not options.value_column:
        _check_loads(dataset, chosen[0], dims)
    labels = {"time": dataset[time].variable}
    flags: dict[str, Any] = {"time_column": ("time",), "value_column": tuple(map(str, chosen)), "ignore_column": ()}
    if issue and options.issued is None and not options.is_load:
        labels[_ISSUE], flags["issued_column"] = dataset[issue].variable, _ISSUE
    places = {} if options.is_load else _places(dataset, dims)
    if dims and (options.is_load or options.site is None):
        key = "meter" if options.is_load else _SERIES
        ids = np.array(_ids(dataset, dims, options).to_pylist(), object).reshape([dataset.sizes[dim] for dim in dims])
        labels[key], flags[f"{key}_column"] = xr.Variable(dims, ids), key
    elif any(dataset.sizes[dim] > 1 for dim in dims):
        raise InputError(f"--site names one site, and it has several along {listing(dims)}. Leave --site out.")
    left = [name for name in dataset.data_vars if name not in chosen and timed <= {*dataset[name].dims}]
    notes = [f"ignored the variables {listing(left)}; --as and --value-column choose others"] * bool(left)
    order = [*dims, *(dim for dim in dataset[chosen[0]].dims if dim in timed)]
    columns = labels | places | {str(name): dataset[name].variable for name in chosen}
    stated = {name: str(_unit(dataset, name) or "") for name in map(str, chosen)}
    source = replace(source, clock="UTC", prescribed=source.prescribed | flags, notes=notes)
    table = ColumnarTable(source, partial(_batches, columns, {dim: dataset.sizes[dim] for dim in order}, stated))
    table.is_columnar, table.is_dataset = False, True
    if isinstance(zone := dataset.attrs.get("timezone"), str):
        table.zones.setdefault(0, zone)
    return table


def _check_loads(dataset: xr.Dataset, name: Hashable, dims: list[Hashable]) -> None:
    unit = str(_unit(dataset, str(name)) or "")
    is_grid = any(words.only(str(dim), words.LATITUDE) for dim in dims)
    if is_grid or unit == "K" or units.is_foreign(unit):
        raise InputError(
            f"{name!r} does not look like loads. If it is weather, give --as covariates; to store it as loads, give "
            f"--value-column {name}."
        )


def _unit(dataset: xr.Dataset, name: str) -> object:
    return dataset[name].attrs.get("units") or dataset[name].attrs.get("unit") or dataset.attrs.get("unit")


def _time_coordinates(dataset: xr.Dataset, options: ReadOptions) -> tuple[Hashable, Hashable | None]:
    """The times that the values are for, and those at which they were issued, if any."""
    times = [name for name, values in dataset.coords.items() if values.dtype.kind == "M"]
    for flag, name in (
        ("--time-column", next(iter(options.time_column), None)),
        ("--issued-column", options.issued_column),
    ):
        if name is not None and name not in times:
            raise InputError(
                f"{flag}: there is no coordinate of times called {name!r}. {suggest(name, map(str, times))}"
            )
    if not times:
        raise InputError("It has no coordinate of times on the standard calendar. Add one, with CF's `units`.")

    def is_issue(name: Hashable) -> bool:
        standard = dataset[name].attrs.get("standard_name")
        return standard == "forecast_reference_time" or words.mentions(str(name), words.ISSUED)

    leads = [name for name, values in dataset.coords.items() if values.dtype.kind == "m" and values.ndim == 1]
    if len(times) == 1 and leads:
        dataset.coords["valid_time"] = dataset[times[0]] + dataset[leads[0]]
        times.append("valid_time")
    others = [name for name in times if name != options.issued_column]
    time = next(iter(options.time_column), None) or max(
        others or times, key=lambda n: (dataset[n].ndim, not is_issue(n))
    )
    issues = [name for name in times if name != time and (is_issue(name) or dataset[time].ndim > 1)]
    # Reanalyses that were converted from GRIB carry a "reference time" that is the time itself.
    issues = [name for name in issues if not (dataset[name] == dataset[time]).all()]
    return time, options.issued_column or next(iter(issues), None)


def _variables(dataset: xr.Dataset, timed: set[Hashable], options: ReadOptions) -> list[Hashable]:
    """Loads have a dimension of meters, and covariates have not."""
    names = [name for name, v in dataset.data_vars.items() if v.dtype.kind in "fiub" and timed <= {*v.dims}]
    for name in (*options.value_column, *options.ignore_column):
        if name not in names:
            raise InputError(f"It has no variable {name!r} over time. {suggest(name, map(str, names))}")
    chosen: list[Hashable] = [*options.value_column]
    if not chosen:
        chosen = [name for name in names if name not in options.ignore_column]
        loads = [name for name in chosen if "meter" in dataset[name].dims]
        loads = [name for name in loads or chosen if words.is_value(str(name))] or loads
        chosen = [n for n in chosen if n not in loads] if options.role == "covariates" else loads or chosen
    if not chosen:
        raise InputError("It has no variable of that kind over time. Check --as, or name one with --value-column.")
    if len({frozenset(dataset[name].dims) for name in chosen}) > 1 and options.is_load:
        raise InputError(f"The load may be any of {listing(chosen)}. Name it with --value-column.")
    return [name for name in chosen if {*dataset[name].dims} == {*dataset[chosen[0]].dims}]


def _places(dataset: xr.Dataset, dims: list[Hashable]) -> dict[str, xr.Variable]:
    """The latitude and longitude of each series, if it has both."""
    found = {
        axis: dataset[name].variable
        for axis, vocabulary in (("latitude", words.LATITUDE), ("longitude", words.LONGITUDE))
        for name, values in dataset.variables.items()
        if {*values.dims} <= {*dims}
        and (words.only(str(name), vocabulary) or values.attrs.get("standard_name") == axis)
    }
    return found if len(found) == 2 else {}


def _ids(dataset: xr.Dataset, dims: list[Hashable], options: ReadOptions) -> pa.Array:
    """The name of each series: its labels, or for a cell of a grid its coordinates."""
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    named = options.site_column if options.role == "covariates" else options.meter_column
    texts = [name for name, values in dataset.variables.items() if {*values.dims} <= {*dims} and values.ndim]
    if named is not None and named not in texts:
        raise InputError(f"It has no coordinate {named!r} that labels its series. {suggest(named, map(str, texts))}")
    named = named or next((str(name) for name in texts if dataset[name].attrs.get("cf_role") == "timeseries_id"), None)
    places = _places(dataset, dims)
    if named is None and places and (len({*places["latitude"].dims, *places["longitude"].dims}) > 1 or not dims):
        if extra := [dim for dim in dims if sizes[dim] > 1 and not any(dim in v.dims for v in places.values())]:
            raise InputError(f"Its grid has the further dimension {listing(extra)}. Select one level of it in xarray.")
        latitudes, longitudes = (values.set_dims(sizes).values.ravel() for values in places.values())
        return pa.array(list(map(words.place_name, latitudes, longitudes)))
    telling = [named] if named else [dim for dim in dims if sizes[dim] > 1] or dims[:1]
    parts = [_labels(dataset[name].variable.set_dims(sizes)).to_pylist() for name in telling]
    return pa.array([":".join(labels) for labels in zip(*parts, strict=True)])


def _labels(values: xr.Variable) -> pa.Array:
    return as_text(pa.array(values.values.ravel().tolist(), from_pandas=True))


def _batches(
    columns: dict[str, xr.Variable],
    sizes: dict[Hashable, int],
    stated: dict[str, str],
    names: list[str] | None,
    most: int,
) -> Iterator[pa.RecordBatch]:
    names = names or list(columns)
    schema_units = {name: {"units": unit} for name, unit in stated.items()}
    chunks = next(columns[name] for name in stated)
    own = chunks.encoding.get("preferred_chunks", {}) | {
        dim: max(lengths) for dim, lengths in chunks.chunksizes.items()
    }
    for region in _regions(sizes, own, batch_rows(most, len(names))):
        shape = {dim: len(range(size)[region[dim]]) for dim, size in sizes.items()}
        arrays = [_flat(columns[name].isel(region, missing_dims="ignore"), shape) for name in names]
        fields = [pa.field(n, a.type, metadata=schema_units.get(n)) for n, a in zip(names, arrays, strict=True)]
        yield pa.RecordBatch.from_arrays(arrays, schema=pa.schema(fields))


def _flat(values: xr.Variable, shape: dict[Hashable, int]) -> pa.Array:
    """The values repeated over all dimensions, in one column."""
    if values.dtype.kind in "fiub" and values.ndim == len(shape):
        return pa.array(values.compute().transpose(*shape).values.ravel())
    positions = xr.Variable(values.dims, np.arange(values.size).reshape(values.shape)).set_dims(shape)
    distinct = values.to_index() if getattr(values.dtype, "tz", None) else values.values.ravel()
    return pa.array(distinct, from_pandas=True).take(positions.values.ravel())


def _regions(sizes: dict[Hashable, int], chunks: dict[Hashable, int], rows: int) -> Iterator[dict[Hashable, slice]]:
    """Blocks of about `rows` values. They are whole chunks of the data where those fit, so each is read once."""
    lengths = {dim: max(min(chunks.get(dim, 1), size), 1) for dim, size in sizes.items()}
    while np.prod([*lengths.values()]) > 16 * rows:
        longest = max(lengths, key=lengths.__getitem__)
        lengths[longest] = -(-lengths[longest] // 2)
    for dim in reversed(sizes):
        lengths[dim] = max(min(sizes[dim], lengths[dim] * max(rows // int(np.prod([*lengths.values()])), 1)), 1)
    for corner in np.ndindex(*(-(-sizes[dim] // length) for dim, length in lengths.items())):
        yield {
            dim: slice(i * length, (i + 1) * length) for i, (dim, length) in zip(corner, lengths.items(), strict=True)
        }
