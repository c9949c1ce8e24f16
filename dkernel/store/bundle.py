"""Nested plain data with arrays in it, as one Zarr array: two files however many meters it holds."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.errors import describe
from dkernel.filesystem import appears
from dkernel.store.arrays import Damaged, encode_json, read_array, write_array

_MARK = "$array"


def write_bundle(target: Path, content: Any) -> None:
    """Store dicts, lists, JSON values and numeric arrays.

    The arrays' bytes are laid end to end, little-endian. The rest follows them as JSON, from the
    offset in the attribute ``json``, with ``{"$array": [offset, shape, dtype]}`` in each array's place.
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
        arrays.append(value.astype(value.dtype.newbyteorder("<"), copy=False).ravel().view(np.uint8))
        size += value.nbytes
        return {_MARK: [size - value.nbytes, list(value.shape), value.dtype.name]}

    tree = encode_json(encode(content))
    write_array(target, np.concatenate([*arrays, tree]), attributes={"json": size})


def read_bundle(path: Path, *, verify: bool = False) -> Any:
    """The inverse of `write_bundle`, except that tuples come back as lists."""
    if not verify:
        appears(path)  # Another node may have written it a moment ago.
    data, attributes = read_array(path, verify=verify)

    def decode(entry: dict[str, Any]) -> Any:
        if _MARK not in entry:
            return entry
        offset, shape, dtype = entry[_MARK]
        array = np.frombuffer(data, np.dtype(dtype).newbyteorder("<"), math.prod(shape), offset).astype(dtype)
        return array.reshape(shape) if shape else array.item()

    try:
        return json.loads(data[attributes["json"] :].tobytes(), object_hook=decode)
    except (ValueError, KeyError, TypeError) as error:
        raise Damaged(path, describe(error)) from error
