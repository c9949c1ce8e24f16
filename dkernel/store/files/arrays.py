"""Zarr arrays and groups that are written once, whole, and never changed."""

import hashlib
import json
import zlib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.errors import InputError
from dkernel.store.files import codec
from dkernel.store.files.atomic import draft, write_json

_METADATA, _CHECKSUM = "zarr.json", "checksum"
_GROUP = {"zarr_format": 3, "node_type": "group"}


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


class Damaged(InputError):
    """Stored data that is not what was written. `path` is the file or folder, and `cause` what is wrong with it."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(path, str(cause))
        self.path, self.cause = path, str(cause)

    def __str__(self) -> str:
        return f"{self.path} is damaged ({self.cause}). `dkernel verify` on the store or the job names the cure."


def write_array(
    target: Path, values: np.ndarray, *, rows: int | None = None, attributes: Mapping[str, Any] | None = None
) -> None:
    """Store `values` in one file. With `rows`, that many can be read without the rest."""
    metadata = codec.describe_array(values.shape, values.dtype, rows)
    data = codec.encode(values, rows) if values.size else b""
    metadata["attributes"] = {**(attributes or {}), "crc32": zlib.crc32(data)}
    with draft(target) as path:
        path.mkdir()
        if data:
            _chunk(path, values.ndim).write_bytes(data)
        (path / _METADATA).write_text(json.dumps(_with_checksum(metadata)), encoding="utf-8")


def read_array(path: Path, rows: slice = slice(None), *, verify: bool = False) -> tuple[np.ndarray, dict[str, Any]]:
    """Some rows of an array, and its attributes. `verify` also checks the bytes that do not bear on those rows."""
    try:
        metadata = _read_metadata(path)
        values, attributes = _decode(path, metadata, rows), metadata.get("attributes", {})
        if _CHECKSUM not in attributes and "." in path.name:
            _check_name(path, (path / _METADATA).stat().st_mtime_ns)
        if verify and "crc32" in attributes and attributes["crc32"] != _crc32(path, values):
            raise ValueError("its data does not match its checksum")
    except (PermissionError, MemoryError, Damaged):
        raise
    except FileNotFoundError as error:
        raise Damaged(path, "a file of it is missing" if path.exists() else "it is missing") from error
    except Exception as error:
        raise Damaged(path, error) from error
    return values, attributes


def encode_json(content: Any) -> np.ndarray:
    """`content` as an array of UTF-8 bytes: Zarr's string types are fixed-width or not yet standard."""
    return np.frombuffer(json.dumps(content, ensure_ascii=False).encode(), np.uint8)


def decode_json(array: np.ndarray) -> Any:
    """The inverse of `encode_json`."""
    return json.loads(array.tobytes())


def write_group(folder: Path, attributes: Mapping[str, Any] | None = None) -> None:
    """Make `folder` a Zarr group, or replace its attributes in one step."""
    metadata = {**_GROUP, "attributes": json.loads(json.dumps(attributes or {}))}
    write_json(folder / _METADATA, _with_checksum(metadata) if attributes else metadata)


def is_group(folder: Path) -> bool:
    """Whether `folder` has Zarr metadata."""
    return (folder / _METADATA).is_file()


def read_attributes(folder: Path, *, check: bool = True) -> dict[str, Any]:
    """The attributes of any Zarr group."""
    try:
        metadata = _read_metadata(folder, check)
    except FileNotFoundError:
        raise Damaged(folder / _METADATA, "it is missing") from None
    except (ValueError, AttributeError, TypeError) as error:
        raise Damaged(folder / _METADATA, error) from error
    if not metadata.items() >= _GROUP.items() or not isinstance(metadata.get("attributes"), dict):
        raise Damaged(folder / _METADATA, "it does not describe a Zarr group")
    return metadata["attributes"]


def read_group(folder: Path, kind: str, newest: int, checked_from: int) -> dict[str, Any]:
    """The attributes of a group of ours, whose format must be `kind` at version `newest` or older.

    Versions from `checked_from` on have a checksum.
    """
    attributes = read_attributes(folder, check=False)
    found, version = attributes.get("format"), attributes.get("format_version")
    if not (found == kind and isinstance(version, int) and version > newest):  # A later format may check otherwise.
        read_attributes(folder)
    if found != kind or not isinstance(version, int):
        raise InputError(f"{folder} holds Zarr data that is not a {kind}. Choose another path.")
    if version > newest:
        raise InputError(
            f"{folder} is a {kind} of format {version}, and this release reads up to {newest}. Upgrade dkernel."
        )
    if version >= checked_from and _CHECKSUM not in attributes:
        raise Damaged(folder / _METADATA, "its checksum is missing")
    return attributes


def _with_checksum(metadata: dict[str, Any]) -> dict[str, Any]:
    attributes = {key: value for key, value in metadata["attributes"].items() if key != _CHECKSUM}
    return metadata | {"attributes": attributes | {_CHECKSUM: digest(metadata | {"attributes": attributes})}}


def _read_metadata(folder: Path, check: bool = True) -> dict[str, Any]:
    metadata = json.loads((folder / _METADATA).read_bytes())
    attributes = metadata.get("attributes", {})
    has_checksum = _CHECKSUM in attributes or "crc32" in attributes
    if check and has_checksum and _with_checksum(metadata)["attributes"] != attributes:
        raise ValueError("its metadata does not match its checksum")
    return metadata


def _decode(path: Path, metadata: dict[str, Any], rows: slice) -> np.ndarray:
    file = _chunk(path, len(metadata["shape"]))
    # Zarr reads a missing or empty file as the fill value; here that would turn lost data into gaps.
    if all(metadata["shape"]) and not file.stat().st_size:
        raise ValueError("its data file is empty")
    if codec.is_ours(metadata):
        return codec.decode(file, metadata, rows)
    import zarr

    return np.asarray(zarr.open_array(str(path), mode="r", zarr_format=3)[rows])


@lru_cache(maxsize=4096)
def _check_name(path: Path, modified: int) -> None:
    """An array of store format 1 has no checksum of its metadata, but its name ends in a digest of its values."""
    if digest(_decode(path, _read_metadata(path), slice(None))) != path.suffix[1:]:
        raise ValueError("its values are not those that it was named for")


def _chunk(path: Path, ndim: int) -> Path:
    return path / ("c" + ".0" * ndim)


def _crc32(path: Path, values: np.ndarray) -> int:
    return zlib.crc32(chunk.read_bytes()) if (chunk := _chunk(path, values.ndim)).exists() else 0
