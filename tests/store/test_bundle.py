import numpy as np
import pytest
from numpy.testing import assert_equal

from dkernel.store.bundle import read_bundle, write_bundle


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
