"""Zarr arrays and groups that are written once, whole, and never changed."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from dkernel.errors import InputError
from dkernel.store.atomic import draft, write_json

_METADATA = "zarr.json"


def digest(*parts: Any) -> str:
    """A short name for this content: arrays, and anything that JSON can hold."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).data)
        else:
            state.update(json.dumps(part, sort_keys=True, default=str).encode())
    return state.hexdigest()[:16]


def write_array(
    target: Path, values: np.ndarray, *, rows: int | None = None, attributes: Mapping[str, Any] | None = None
) -> None:
    """Store `values` in one file. With `rows`, that many can be read without the rest."""
    whole = tuple(max(size, 1) for size in values.shape)
    with draft(target) as path:
        zarr.create_array(
            str(path),
            shape=values.shape,
            dtype=values.dtype,
            chunks=whole if rows is None else (rows, *whole[1:]),
            shards=None if rows is None else (-(-whole[0] // rows) * rows, *whole[1:]),
            fill_value=np.nan if values.dtype.kind == "f" else 0,
            compressors=ZstdCodec(level=1, checksum=True),
            chunk_key_encoding={"name": "default", "separator": "."},
            attributes=dict(attributes or {}),
            config={"write_empty_chunks": True},
        )[...] = values


def read_array(path: Path, rows: slice = slice(None)) -> tuple[np.ndarray, dict[str, Any]]:
    """Some rows of an array, and its attributes. Raises FileNotFoundError if it is not there."""
    try:
        array = zarr.open_array(str(path), mode="r", zarr_format=3)
        values = np.asarray(array[rows])
        # Zarr reads a missing chunk as the fill value; here that would turn lost data into gaps.
        if array.size:
            (path / ("c" + ".0" * array.ndim)).stat()
    except Exception as error:
        if not path.exists():
            raise FileNotFoundError(2, "No such file or directory", str(path)) from None
        if isinstance(error, PermissionError | MemoryError):
            raise
        raise damaged(path, error) from error
    return values, dict(array.attrs)


def encode_json(content: Any) -> np.ndarray:
    """`content` as an array of UTF-8 bytes: Zarr's string types are fixed-width or not yet standard."""
    return np.frombuffer(json.dumps(content, ensure_ascii=False).encode(), np.uint8)


def decode_json(array: np.ndarray) -> Any:
    """The inverse of `encode_json`."""
    return json.loads(array.tobytes())


def write_group(folder: Path, attributes: Mapping[str, Any] | None = None) -> None:
    """Make `folder` a Zarr group, or replace its attributes in one step."""
    write_json(folder / _METADATA, {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}})


def is_group(folder: Path) -> bool:
    """Whether `folder` has Zarr metadata."""
    return (folder / _METADATA).is_file()


def read_group(folder: Path, kind: str, newest: int) -> dict[str, Any]:
    """The attributes of a group of ours, whose format must be `kind` at version `newest` or older."""
    try:
        attributes = json.loads((folder / _METADATA).read_bytes()).get("attributes", {})
        found, version = attributes.get("format"), attributes.get("format_version")
    except (ValueError, AttributeError) as error:
        raise damaged(folder / _METADATA, error) from error
    if found != kind or not isinstance(version, int):
        raise InputError(f"{folder} holds Zarr data that is not a {kind}. Choose another path.")
    if version > newest:
        raise InputError(
            f"{folder} is a {kind} of format {version}, and this release reads up to {newest}. Upgrade dkernel."
        )
    return attributes


def damaged(path: Path, cause: object) -> InputError:
    """The error for stored data that cannot be read."""
    return InputError(f"{path} is damaged ({cause}). Restore it from a backup, or build it again in a new folder.")
