"""The tiles of covariates that this process read last. Many sites share one, and it never changes."""

import threading
from collections import OrderedDict
from pathlib import Path

import numpy as np

from dkernel.store.files.arrays import read_array

_MOST_BYTES = 2**27

_arrays = OrderedDict[Path, np.ndarray]()
_lock = threading.Lock()


def cached_array(path: Path) -> np.ndarray:
    """The values of an array that is named for its content. They cannot be written to."""
    with _lock:
        if (values := _arrays.get(path)) is not None:
            _arrays.move_to_end(path)
            return values
    values = read_array(path)[0]
    values.flags.writeable = False
    with _lock:
        _arrays[path] = values
        while sum(array.nbytes for array in _arrays.values()) > _MOST_BYTES:
            _arrays.popitem(last=False)
    return values
