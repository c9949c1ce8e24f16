"""Nested plain data with arrays in it, as one Zarr array: two files however many meters it holds."""

import json
import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.errors import describe
from dkernel.filesystem import appears
from dkernel.store.files.arrays import Damaged, encode_json, read_array, write_array

_MARK, _AS = "$array", "as"
_PLAIN = frozenset({str, int, bool, type(None)})
_FEWEST_PACKED, _FEWEST_HALVED = 16, 256  # numbers


def write_bundle(target: Path, content: Any) -> None:
    """Store dicts, lists, JSON values and numeric arrays.

    The arrays' bytes are laid end to end, little-endian. The rest follows them as JSON, from the
    offset in the attribute ``json``, with ``{"$array": [offset, shape, dtype]}`` in each array's place.
    A long list of floats is stored as an array, and a float32 array as float16 if that loses nothing. The entry's
    ``as`` then says what it was.
    """
    arrays: list[bytes] = []
    size = 0

    def store(array: np.ndarray) -> dict[str, Any]:
        nonlocal size
        if array.dtype.kind not in "biuf":
            raise TypeError(f"A bundle holds numeric arrays only, got one of {array.dtype}.")
        name, little_endian = _described(array.dtype)
        arrays.append(array.astype(little_endian, copy=False).tobytes())
        size += array.nbytes
        return {_MARK: [size - array.nbytes, array.shape, name]}

    def encode(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, np.ndarray):
            return store(value) if (half := _halved(value)) is None else store(half) | {_AS: "float32"}
        if isinstance(value, dict):
            if _MARK in value:
                raise ValueError(f"{_MARK!r} is reserved in bundles.")
            return {key: encode(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            if len(value) >= _FEWEST_PACKED and set(map(type, value)) == {float}:
                return store(np.array(value)) | {_AS: "list"}
            return [encode(item) for item in value]
        if isinstance(value, np.generic):
            value = value.item()
        # JSON has no infinity and no NaN.
        return store(np.array(value)) if isinstance(value, float) and not math.isfinite(value) else value

    tree = encode_json(encode(content))
    write_array(target, np.frombuffer(b"".join([*arrays, tree.tobytes()]), np.uint8), attributes={"json": size})


def read_bundle(path: Path, *, verify: bool = False) -> Any:
    """The inverse of `write_bundle`, except that tuples come back as lists."""
    if not verify:
        appears(path)  # Another node may have written it a moment ago.
    data, attributes = read_array(path, verify=verify)

    def decode(entry: dict[str, Any]) -> Any:
        if _MARK not in entry:
            return entry
        offset, shape, dtype = entry[_MARK]
        array = np.ndarray(shape, _described(dtype)[1], data, offset)
        return array.tolist() if not shape or entry.get(_AS) == "list" else array.astype(entry.get(_AS, dtype))

    try:
        return json.loads(data[attributes["json"] :].tobytes(), object_hook=decode)
    except (ValueError, KeyError, TypeError) as error:
        raise Damaged(path, describe(error)) from error


@cache
def _described(dtype: np.dtype | str) -> tuple[str, np.dtype]:
    """A type's name and its little-endian form, which NumPy is slow to work out."""
    return np.dtype(dtype).name, np.dtype(dtype).newbyteorder("<")


def _halved(array: np.ndarray) -> np.ndarray | None:
    """A large float32 array in half precision, if that holds it exactly."""
    if array.dtype != np.float32 or array.size < _FEWEST_HALVED or (array.view(np.uint32) & 0x1FFF).any():
        return None
    with np.errstate(over="ignore", under="ignore"):
        half = array.astype(np.float16)
    return half if np.array_equal(half, array) else None
