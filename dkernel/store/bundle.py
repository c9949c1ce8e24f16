"""Nested plain data with arrays in it, as one Zarr array: two files however many meters it holds."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.store.arrays import damaged, read_array, write_array

_MARK = "$array"


def write_bundle(target: Path, content: Any) -> None:
    """Store dicts, lists, JSON values and numeric arrays.

    The arrays are laid end to end as floats. The rest goes into the attribute ``content``, with
    ``{"$array": [offset, shape, dtype]}`` in each array's place.
    """
    arrays: list[np.ndarray] = []
    size = 0

    def encode(value: Any) -> Any:
        nonlocal size
        if isinstance(value, dict):
            if _MARK in value:
                raise ValueError(f"{_MARK!r} is reserved in bundles.")
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [encode(item) for item in value]
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):  # JSON has no such numbers.
            value = np.array(value)
        if not isinstance(value, np.ndarray):
            return value
        if value.dtype.kind not in "biuf":
            raise TypeError(f"A bundle holds numeric arrays only, got one of {value.dtype}.")
        arrays.append(value.ravel())
        size += value.size
        return {_MARK: [size - value.size, list(value.shape), value.dtype.name]}

    tree = encode(content)
    write_array(target, np.concatenate([np.empty(0, np.float32), *arrays]), attributes={"content": tree})


def read_bundle(path: Path) -> Any:
    """The inverse of `write_bundle`, except that tuples come back as lists."""
    try:
        values, attributes = read_array(path)
    except FileNotFoundError:
        raise damaged(path.parent, f"{path.name} is missing") from None

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        if _MARK not in value:
            return {key: decode(item) for key, item in value.items()}
        offset, shape, dtype = value[_MARK]
        array = values[offset : offset + math.prod(shape)].astype(dtype).reshape(shape)
        return array if shape else array.item()

    return decode(attributes["content"])
