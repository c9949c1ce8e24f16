"""A store as a lazy xarray dataset."""

from functools import partial
from os import PathLike
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dkernel.store.files.arrays import digest
from dkernel.store.manifest import TILE_METERS, TILE_SITES
from dkernel.store.reader import Store
from dkernel.store.tiles import tile_width
from dkernel.timegrid import Span

_TILES_PER_CHUNK = 3


def open_store(path: str | PathLike[str]) -> xr.Dataset:
    """Open a store without reading its loads.

    Returns
    -------
    xarray.Dataset
        ``load(meter, time)`` as a Dask array with NaN for gaps, each covariate's observations on
        ``time`` or ``(site, time)``, and each meter attribute as a coordinate on ``meter``. ``time``
        is the start of the interval in UTC, over the span of the readings. ``attrs`` has the
        ``timezone``, ``step`` and ``unit``.
        Write ``dataset["load"]``, because ``dataset.load`` is a method of xarray's.
    """
    store = Store(path)
    grid, first, stop = store.grid, store.first, store.stop
    width = _TILES_PER_CHUNK * tile_width(grid)
    edges = [first, *range((first // width + 1) * width, stop, width), stop]
    slices = store.slices(TILE_METERS)
    name = f"load-{digest(str(store.path), store.manifest.tiles, store.manifest.meters)}"
    graph = {
        (name, i, j): (loads.read, edges[j], edges[j + 1])
        for i, loads in enumerate(slices)
        for j in range(len(edges) - 1)
    }
    chunks = (tuple(len(loads.rows) for loads in slices), tuple(np.diff(edges).tolist()))
    unit = {"unit": store.manifest.unit} if store.manifest.unit else {}
    attributes = store.attributes.reindex(store.meters)
    sites = store.manifest.site_names()
    return xr.Dataset(
        {
            "load": (("meter", "time"), da.Array(graph, name, chunks, dtype=np.float64), unit),
            **{key: _covariate(store, key, sites) for key in store.manifest.covariates},
        },
        coords={
            "meter": np.array(store.meters, dtype=object),
            "time": grid.seconds(np.arange(first, stop)).astype("datetime64[s]").astype("datetime64[ns]"),
            **({"site": np.array(sites, dtype=object)} if sites else {}),
            **{_label(key, sites): ("meter", attributes[key].to_numpy(object)) for key in attributes},
        },
        attrs={"timezone": grid.timezone, "step": str(Span(grid.step)), **unit},
    )


def _label(attribute: str, sites: list[str]) -> str:
    return "meter_site" if sites and attribute == "site" else attribute


def _covariate(store: Store, name: str, sites: list[str]) -> tuple[Any, Any]:
    """The dimensions and the values of a covariate. One that has sites is lazy."""
    if not store.describe(name).sites:
        return "time", store.covariate(name, store.first, store.stop)
    label = f"covariate-{digest(str(store.path), name, vars(store.describe(name)), sites, store.first, store.stop)}"
    parts = [tuple(sites[start : start + TILE_SITES]) for start in range(0, len(sites), TILE_SITES)]
    graph = {(label, i, 0): (partial(_read_sites, store, name, part),) for i, part in enumerate(parts)}
    return ("site", "time"), da.Array(graph, label, (tuple(map(len, parts)), (store.stop - store.first,)), dtype=float)


def _read_sites(store: Store, name: str, sites: tuple[str, ...]) -> np.ndarray:
    return np.array([store.covariate(name, store.first, store.stop, site) for site in sites])
