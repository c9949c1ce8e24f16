import json

import numpy as np
import pytest
import zarr
from zarr.codecs import GzipCodec, ZstdCodec

from dkernel.store.files import codec
from dkernel.store.files.arrays import read_array, write_array

CASES = [((37, 5), "f8", 16), ((32, 3), "f4", 16), ((2, 9), "f8", None), ((70,), "u1", None), ((5,), "i8", 2)]
CASES += [((0, 4), "f8", 16), ((3, 0), "f8", None), ((6,), "?", None)]


def write_with_zarr(path, values, rows, compressor):
    whole = tuple(max(size, 1) for size in values.shape)
    zarr.create_array(
        str(path),
        shape=values.shape,
        dtype=values.dtype,
        chunks=whole if rows is None else (rows, *whole[1:]),
        shards=None if rows is None else (-(-whole[0] // rows) * rows, *whole[1:]),
        fill_value=np.nan if values.dtype.kind == "f" else 0,
        compressors=compressor,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )[...] = values


@pytest.mark.parametrize(("shape", "dtype", "rows"), CASES)
def test_zarr_and_the_codec_read_each_other(tmp_path, shape, dtype, rows):
    values = np.random.default_rng(0).uniform(0, 99, shape).astype(dtype)
    write_array(tmp_path / "ours", values, rows=rows)
    write_with_zarr(tmp_path / "theirs", values, rows, ZstdCodec(level=1, checksum=True))
    np.testing.assert_array_equal(zarr.open_array(str(tmp_path / "ours"))[...], values, strict=True)
    assert codec.is_ours(json.loads((tmp_path / "theirs" / "zarr.json").read_bytes()))
    for part in (slice(None), slice(1, 2), slice(15, 33), slice(17, 99), slice(99, 120)):
        found = read_array(tmp_path / "theirs", part)[0]
        np.testing.assert_array_equal(found, values[part], strict=True)
        assert found.flags.writeable


def test_any_other_layout_is_read_by_zarr(tmp_path):
    write_with_zarr(tmp_path / "other", values := np.arange(12.0).reshape(4, 3), None, GzipCodec())
    np.testing.assert_array_equal(read_array(tmp_path / "other", slice(1, 3))[0], values[1:3])
