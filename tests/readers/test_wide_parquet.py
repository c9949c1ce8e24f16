import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel import InputError, ingest, open_store


def test_a_table_wider_than_one_strip_keeps_its_columns_and_its_row_numbers(tmp_path):
    times = pd.date_range("2024-01-01", periods=96, freq="30min", tz="UTC", name="time")
    loads = pd.DataFrame(np.random.default_rng(0).uniform(size=(96, 513)), times).add_prefix("m")
    loads.to_parquet(tmp_path / "wide.parquet")
    ingest(tmp_path / "wide.parquet", tmp_path / "fleet.zarr")
    assert_array_equal(open_store(tmp_path / "fleet.zarr")["load"].sel(meter=list(loads)).T, loads)
    loads.iloc[6, 512] = np.inf
    loads.to_parquet(tmp_path / "wide.parquet")
    with pytest.raises(InputError, match=r"data row 7 .* of 'm512'"):
        ingest(tmp_path / "wide.parquet", tmp_path / "fleet.zarr")
