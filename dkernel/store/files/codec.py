"""The one layout of Zarr v3 array that stores and models use: a single file of Zstandard chunks.

zarr's own pipeline takes some milliseconds a call, and a task makes hundreds of calls. So this layout is encoded here,
and the tests hold it equal to zarr's.
"""

import math
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Zstd

_ZSTD = Zstd(level=1, checksum=True)
_CRC_BYTES = 4


def describe_array(shape: tuple[int, ...], dtype: np.dtype, rows: int | None) -> dict[str, Any]:
    """The metadata, but for attributes, of an array in one chunk, or in one shard of chunks of `rows` rows."""
    whole, little = [max(size, 1) for size in shape], {"name": "bytes", "configuration": {"endian": "little"}}
    codecs: list[dict[str, Any]] = [
        little if dtype.itemsize > 1 else {"name": "bytes"},
        {"name": "zstd", "configuration": {"level": _ZSTD.level, "checksum": True}},
    ]
    if rows is not None:
        shard = {"chunk_shape": [rows, *whole[1:]], "codecs": codecs}
        shard |= {"index_codecs": [little, {"name": "crc32c"}], "index_location": "end"}
        codecs = [{"name": "sharding_indexed", "configuration": shard}]
        whole[0] = -(-whole[0] // rows) * rows
    return {
        "shape": list(shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": whole}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"f": "NaN", "b": False}.get(dtype.kind, 0),
        "codecs": codecs,
        "zarr_format": 3,
        "node_type": "array",
        "storage_transformers": [],
    }


def encode(values: np.ndarray, rows: int | None) -> bytes:
    """The data file of an array that is not empty."""
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    if rows is None:
        return _ZSTD.encode(values.reshape(-1).view(np.uint8))
    chunks = []
    for start in range(0, len(values), rows):
        chunk = np.full((rows, *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0, values.dtype)
        chunk[: len(values) - start] = values[start : start + rows]
        chunks.append(encode(chunk, None))
    sizes = np.array([len(chunk) for chunk in chunks])
    index = np.column_stack([sizes.cumsum() - sizes, sizes]).astype("<u8").tobytes()
    return b"".join([*chunks, index, _crc32c(index)])


def is_ours(metadata: dict[str, Any]) -> bool:
    """Whether `decode` can read an array. Another release of zarr may have described it otherwise."""
    ours = describe_array(tuple(metadata["shape"]), np.dtype(metadata["data_type"]), _chunk_rows(metadata))
    return metadata.items() >= ours.items()


def decode(file: Path, metadata: dict[str, Any], rows: slice) -> np.ndarray:
    """Some rows of the array whose data `file` this is. Of a shard, only the chunks that hold them are read."""
    (length, *rest), size = metadata["shape"], _chunk_rows(metadata)
    dtype = np.dtype(metadata["data_type"]).newbyteorder("<")
    start, stop, step = rows.indices(length)
    if step < 1:
        raise IndexError(f"Rows are read in rising order, got {rows}.")
    if stop <= start or not math.prod(rest):
        return np.empty((len(range(start, stop, step)), *rest), dtype)
    if size is None:
        return _decompress(file.read_bytes(), dtype, (length, *rest))[rows].copy()
    with file.open("rb", buffering=0) as shard:
        shard.seek(-16 * -(-length // size) - _CRC_BYTES, 2)
        tail = shard.read()
        if _crc32c(index := tail[:-_CRC_BYTES]) != tail[-_CRC_BYTES:]:
            raise ValueError("its index does not match its checksum")
        chunks = []
        for offset, count in np.frombuffer(index, "<u8").reshape(-1, 2)[start // size : -(-stop // size)].tolist():
            shard.seek(offset)
            chunks.append(_decompress(shard.read(count), dtype, (size, *rest)))
    return np.concatenate(chunks)[start % size : start % size + stop - start : step]


def _chunk_rows(metadata: dict[str, Any]) -> int | None:
    return metadata["codecs"][0].get("configuration", {}).get("chunk_shape", [None])[0]


def _decompress(data: bytes, dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    return np.frombuffer(_ZSTD.decode(data), dtype).reshape(shape)


def _crc32c(data: bytes) -> bytes:
    return google_crc32c.value(data).to_bytes(_CRC_BYTES, "little")
