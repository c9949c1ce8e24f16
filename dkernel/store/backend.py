"""The xarray engine "dkernel". xarray imports this whenever it opens anything, so the rest is imported late."""

import json
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing


class StoreBackend(BackendEntrypoint):
    """``xarray.open_dataset(store, engine="dkernel")``: the dataset of `open_store`, read as it is indexed."""

    description = "Open a dkernel store of meter readings"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None) -> xr.Dataset:
        """See `dkernel.open_store`."""
        from dkernel.store.dataset import open_store

        dataset = open_store(Path(filename_or_obj).expanduser()).drop_vars(drop_variables or [], errors="ignore")
        for name, values in list(dataset.data_vars.items()):
            if values.chunks:
                lazy = indexing.LazilyIndexedArray(_Array(values.data))
                encoding = {"preferred_chunks": dict(values.chunksizes)}
                dataset[name] = xr.Variable(values.dims, lazy, values.attrs, encoding)
        return dataset

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        """Whether it is the path of a store."""
        if not isinstance(filename_or_obj, str | PathLike):
            return False
        try:
            metadata = json.loads((Path(filename_or_obj).expanduser() / "zarr.json").read_bytes())
            return metadata["attributes"]["format"] == "dkernel store"
        except (OSError, ValueError, KeyError, TypeError):  # Another engine's, or none's.
            return False


class _Array(BackendArray):
    """A Dask array as one that xarray indexes, caches and chunks by itself."""

    def __init__(self, array: Any) -> None:
        self.shape, self.dtype, self._array = array.shape, array.dtype, array

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        return np.asarray(self._array[key].compute(scheduler="synchronous"))
