import numpy as np
import pytest
from numpy.testing import assert_equal

from dkernel.store.files.arrays import read_array
from dkernel.store.files.bundle import read_bundle, write_bundle


def test_nested_arrays_and_values_come_back_as_they_were(tmp_path):
    arrays = [np.float32([[0.1, 2]]), np.array([2**60 + 1, -1]), np.array([True]), np.empty((0, 3)), np.array([np.pi])]
    arrays += [np.arange(6.0).reshape(2, 3).T, np.arange(6.0)[::2]]
    content = {"arrays": arrays, "rest": {"text": "ü", "none": None, "numbers": [1, 0.1, np.inf, np.nan]}}
    write_bundle(tmp_path / "b", content)
    found = read_bundle(tmp_path / "b")
    assert_equal(found, content)
    assert [array.dtype for array in found["arrays"]] == [array.dtype for array in arrays]


def test_objects_are_refused_rather_than_pickled(tmp_path):
    with pytest.raises(TypeError):
        write_bundle(tmp_path / "b", {"model": object()})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("odd", [1.0, 1 + 2**-20, 2.0**20, 2.0**-30, np.nan])
def test_single_precision_is_halved_only_where_nothing_is_lost(tmp_path, odd):
    values = np.random.default_rng(0).normal(size=(64, 50)).astype(np.float16).astype(np.float32)
    values[3, 4] = odd
    write_bundle(tmp_path / "bundle", {"values": values})
    np.testing.assert_array_equal(read_bundle(tmp_path / "bundle")["values"], values, strict=True)
    assert read_array(tmp_path / "bundle")[1]["json"] == values.nbytes // (2 if odd == 1 else 1)


def test_a_long_list_comes_back_as_it_was(tmp_path):
    content = [[0.1, np.inf] * 20, [0.5, 1] * 20, [0.5, None] * 20]
    write_bundle(tmp_path / "bundle", content)
    assert repr(read_bundle(tmp_path / "bundle")) == repr(content)
