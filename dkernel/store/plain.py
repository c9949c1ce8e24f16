"""A store as plain Zarr by the CF conventions, which needs no dkernel; and the way back.

The root group is the dataset of `open_store`. That leaves out what is not on the grid of the loads, so the group
`AS_STORED` has each covariate at its own times, with its sites and issue times, and all of the meters' attributes.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr

from dkernel.errors import InputError
from dkernel.store.files.arrays import read_array
from dkernel.store.files.atomic import discard, draft
from dkernel.store.manifest import TILE_METERS, Covariate, split_key
from dkernel.store.reader import Store
from dkernel.store.tiles import tile_width
from dkernel.store.writer import Writer
from dkernel.timegrid import Span

FORMAT = "dkernel export"
FORMAT_VERSION = 1
AS_STORED = "as_stored"

_TIME = {"units": "seconds since 1970-01-01 00:00:00", "calendar": "proleptic_gregorian"}
_ROWS = 2**18
_COLUMNS = {
    "site_number": (np.int32, {"long_name": "position in the group's attribute `sites`, or -1 for no site"}),
    "issued": (np.float64, _TIME | {"standard_name": "forecast_reference_time", "comment": "none if observed"}),
    "valid_time": (np.int64, _TIME),
    "value": (np.float64, {}),
}


def is_export(folder: Path) -> bool:
    """Whether `write_plain` wrote this folder."""
    try:
        attributes = json.loads((folder / AS_STORED / ".zattrs").read_bytes())
    except (OSError, ValueError):  # Other Zarr data, or none.
        return False
    return isinstance(attributes, dict) and attributes.get("format") == FORMAT


def write_plain(store: Store, target: Path) -> int:
    """Write a tile at a time, and return the count of readings. An earlier export is replaced."""
    if target.is_file() or (any(target.glob("*")) and not is_export(target)):
        raise InputError(f"{target} exists, and is not an earlier export. Give --output another name.")
    if target.resolve().is_relative_to(store.path.resolve()):
        raise InputError(f"--output must be outside the store, got {target}.")
    grid, unit = store.grid, store.manifest.unit
    attributes = {"Conventions": "CF-1.8", "featureType": "timeSeries", "timezone": grid.timezone}
    with draft(target) as path:
        # Version 2 is the one that every reader of Zarr knows, with text and consolidated metadata.
        root = zarr.create_group(str(path), zarr_format=2, attributes=attributes | {"step": str(Span(grid.step))})
        times = grid.seconds(np.arange(store.first, store.stop))
        time_attributes = _TIME | {"standard_name": "time", "long_name": "start of the interval, UTC"}
        _array(root, "time", {"time": len(times)}, np.int64, time_attributes)[:] = times
        _text(root, "meter", "meter", store.meters, {"cf_role": "timeseries_id"})
        sites = store.manifest.site_names()
        labels = {key: _label(key, sites) for key in store.attributes}
        for key, label in labels.items():
            _text(root, label, "meter", store.attributes[key].reindex(store.meters), {"long_name": key})
        stated = {"units": unit, "coordinates": " ".join(labels.values())}
        count = _write_loads(root, store, {key: value for key, value in stated.items() if value})
        _write_gridded_covariates(root, store, sites)
        _write_as_stored(root, store)
        zarr.consolidate_metadata(str(path), zarr_format=2)
        discard(target)
    return count


def restore(folder: Path, writer: Writer, *, attributes: bool) -> list[str]:
    """Add an export's covariates and, if asked, its meters' attributes. Returns their names."""
    group: Any = zarr.open_group(str(folder / AS_STORED), mode="r", zarr_format=2, use_consolidated=False)
    if group.attrs["format_version"] > FORMAT_VERSION:
        raise InputError("It was exported by a later release. Upgrade dkernel.")
    names = []
    for number in range(group.attrs["covariates"]):
        table = group[f"covariate_{number}"]
        name, step, fill, sites = (table.attrs[key] for key in ("name", "step_seconds", "fill", "sites"))
        # In the same order, which the sites' numbers and so the blends' sums follow.
        if name not in writer.manifest.covariates:
            writer.check_name(name, "covariate", taken=writer.view().attributes.columns)
            writer.manifest.covariates[name] = Covariate(step, sites=list(sites))
        for start in range(0, table["value"].shape[0], _ROWS):
            rows = pd.DataFrame({key: table[key][start : start + _ROWS] for key in _COLUMNS})
            for (site, is_observed), own in rows.groupby(["site_number", rows["issued"].isna()]):
                times, values = own["valid_time"].to_numpy(), own["value"].to_numpy()
                issued = None if is_observed else own["issued"].to_numpy(np.int64)
                where = None if site < 0 else sites[site]
                writer.add_covariate(name, times, values, step, fill, site=where, issued=issued)
        names.append(name)
    writer.place_sites(group.attrs["places"])
    if attributes and (keys := group["meters"].attrs["attributes"]):
        columns = {key: group[f"meters/attribute_{number}"][:].tolist() for number, key in enumerate(keys)}
        table = pd.DataFrame(columns, pd.Index(group["meters/id"][:].tolist(), dtype=object), dtype=object)
        writer.add_attributes(table.where(table != ""))
        names += keys
    return names


def _write_loads(root: zarr.Group, store: Store, attributes: Mapping[str, Any]) -> int:
    width, length, count = tile_width(store.grid), store.stop - store.first, 0
    shape = {"meter": len(store.meters), "time": length}
    array = _array(root, "load", shape, np.float64, attributes, (min(TILE_METERS, len(store.meters)), width))
    for loads in store.slices(TILE_METERS):
        for start in range(0, length, width):
            values = loads.read(store.first + start, store.first + min(start + width, length))
            array[loads.rows.start : loads.rows.stop, start : start + width] = values
            count += int(np.count_nonzero(~np.isnan(values)))
    return count


def _write_gridded_covariates(root: zarr.Group, store: Store, sites: list[str]) -> None:
    length = store.stop - store.first
    if sites:
        _text(root, "site", "site", sites, {})
    for name, covariate in store.manifest.covariates.items():
        shape = ({"site": len(sites)} if covariate.sites else {}) | {"time": length}
        chunks = (1, length)[-len(shape) :]
        array = _array(root, _label(name, sites), shape, np.float64, {"long_name": name}, chunks)
        if not covariate.sites:
            array[:] = store.covariate(name, store.first, store.stop)
        for site in covariate.site_names:
            array[sites.index(site)] = store.covariate(name, store.first, store.stop, site)


def _write_as_stored(root: zarr.Group, store: Store) -> None:
    manifest = store.manifest
    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "covariates": len(manifest.covariates)}
    group = root.create_group(AS_STORED, attributes=about | {"places": manifest.places})
    meters = group.create_group("meters", attributes={"attributes": list(store.attributes)})
    _text(meters, "id", "row", store.attributes.index, {})
    for number, key in enumerate(store.attributes):
        _text(meters, f"attribute_{number}", "row", store.attributes[key], {"long_name": key})
    for number, (name, covariate) in enumerate(manifest.covariates.items()):
        about = {"name": name, "step_seconds": covariate.step, "fill": covariate.fill, "sites": covariate.sites}
        table = group.create_group(f"covariate_{number}", attributes=about)
        arrays = [_array(table, key, {"row": 0}, *column, (_ROWS // 4,)) for key, column in _COLUMNS.items()]
        for rows in _stored_rows(store, covariate):
            for array, column in zip(arrays, rows, strict=True):
                array.append(column.astype(array.dtype))


def _stored_rows(store: Store, covariate: Covariate) -> Iterator[np.ndarray]:
    """The tiles, each with a row for each of the `_COLUMNS`, joined until they are worth a write."""
    held: list[np.ndarray] = []
    for tiles in covariate.tables:
        for key in sorted(tiles, key=split_key):
            tile = read_array(store.path / tiles[key])[0]
            rows = np.full((len(_COLUMNS), tile.shape[1]), [[-1], [np.nan], [0], [0]])
            rows[: len(tile) - 2], rows[2:] = tile[:-2], tile[-2:]
            held.append(rows)
            if sum(own.shape[1] for own in held) >= _ROWS:
                yield np.hstack(held)
                held = []
    if held:
        yield np.hstack(held)


def _label(name: str, sites: list[str]) -> str:
    """A name that can be a folder, and one word of CF's list of coordinates. `long_name` has the true one."""
    label = "".join(mark if mark.isalnum() or mark in "_-" else f"%{ord(mark):02X}" for mark in name)
    return f"meter_{label}" if label == AS_STORED or (sites and label == "site") else label


def _array(
    group: zarr.Group,
    name: str,
    shape: Mapping[str, int],
    dtype: Any,
    attributes: Mapping[str, Any],
    chunks: tuple[int, ...] | None = None,
) -> Any:
    return group.create_array(
        name,
        shape=tuple(shape.values()),
        dtype=dtype,
        chunks=chunks or tuple(max(size, 1) for size in shape.values()),
        fill_value=np.nan if dtype is np.float64 else None,
        attributes={**attributes, "_ARRAY_DIMENSIONS": list(shape)},
        config={"write_empty_chunks": dtype is not np.float64},
    )


def _text(group: zarr.Group, name: str, dim: str, texts: Sequence[Any], attributes: Mapping[str, Any]) -> None:
    array = _array(group, name, {dim: len(texts)}, str, attributes)
    array[:] = np.array(["" if pd.isna(text) else text for text in texts], object)
