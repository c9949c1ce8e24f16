"""Frames and datasets, in memory and as Zarr and NetCDF."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dkernel import InputError, ingest, inspect, open_store
from tests.readers.reading import stored

TIMES = pd.date_range("2024-10-26", periods=150, freq="30min", tz="Europe/Zurich", name="time")
WIDE = pd.DataFrame(np.random.default_rng(0).random((150, 3)), TIMES, ["007", "b", "c"])
WIDE.iloc[5, 1] = np.nan
LONG = WIDE.reset_index().melt("time", var_name="meter", value_name="load")
NIXTLA = LONG.set_axis(["ds", "unique_id", "y"], axis=1)
DATASET = xr.Dataset(
    {"load": (("meter", "time"), WIDE.T.to_numpy(), {"units": "kWh"}), "temperature": ("time", np.arange(150.0))},
    {"meter": list(WIDE), "time": TIMES.tz_convert(None), "tariff": ("meter", ["day", "night", "day"])},
    {"timezone": "Europe/Zurich"},
)


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


FORMS = {
    "wide": lambda: WIDE,
    "wide with an unnamed index": lambda: WIDE.rename_axis(None),
    "long": lambda: LONG,
    "long and shuffled": lambda: LONG.sample(frac=1, random_state=0),
    "unique_id, ds, y": lambda: NIXTLA,
    "categorical ids": lambda: LONG.astype({"meter": pd.CategoricalDtype([*WIDE, "unused"])}),
    "nullable values": lambda: LONG.convert_dtypes(),
    "times as objects": lambda: LONG.astype({"time": object}),
    "a series with two levels": lambda: LONG.set_index(["meter", "time"])["load"],
    "unstacked": lambda: LONG.set_index(["time", "meter"]).unstack(),
    "a list of series": lambda: [WIDE[name] for name in WIDE],
    "polars long": lambda: polars(NIXTLA),
    "polars categorical": lambda: polars(LONG.astype({"meter": "category"})),
    "polars wide and lazy": lambda: polars(WIDE.reset_index()).lazy(),
    "dask long": lambda: dd.from_pandas(LONG, npartitions=4),
    "dask wide": lambda: dd.from_pandas(WIDE, npartitions=3),
    "arrow": lambda: pa.table(LONG),
    "dataset": lambda: DATASET,
    "chunked dataset": lambda: DATASET.transpose().chunk({"meter": 2, "time": 40}),
    "array": lambda: DATASET["load"].rename(None),
    "array of a frame": lambda: xr.DataArray(WIDE),
    "a variable a meter": lambda: WIDE.to_xarray(),
}


def check(folder):
    found = stored(folder)
    assert sorted(found) == list(WIDE)
    assert found.index.tolist() == TIMES.tz_convert(None).tolist()
    assert_array_equal(found[list(WIDE)], WIDE)


@pytest.mark.parametrize("form", FORMS)
def test_a_fleet_in_memory_reads_back_the_same(tmp_path, form):
    result = ingest(FORMS[form](), tmp_path / "s.zarr")
    assert (result.added, result.warnings) == (WIDE.count().sum(), {})
    check(tmp_path)


def test_a_frames_zone_becomes_the_stores_and_naive_times_are_local(tmp_path):
    ingest(WIDE, tmp_path / "aware.zarr")
    assert inspect(tmp_path / "aware.zarr").timezone == "Europe/Zurich"
    ingest(WIDE.tz_localize(None), tmp_path / "s.zarr", timezone="Europe/Zurich")
    check(tmp_path)


def test_numbers_may_be_ids_and_headings(tmp_path):
    ingest(NIXTLA.assign(unique_id=np.repeat([7, 8, 9], 150)), tmp_path / "s.zarr")
    assert ingest(WIDE.set_axis([7, 8, 9], axis=1), tmp_path / "s.zarr").unchanged == WIDE.count().sum()


@pytest.mark.parametrize("form", ["zarr", "scipy", "h5netcdf"])
def test_a_cf_dataset_gives_loads_covariates_and_attributes(tmp_path, form):
    if form == "zarr":
        DATASET.assign_coords(meter=np.array(list(WIDE), object)).drop_vars("tariff").to_zarr(
            path := tmp_path / "in.zarr", consolidated=False
        )
    else:
        pytest.importorskip(form)
        DATASET.to_netcdf(path := tmp_path / "in.nc", engine=form)
    ingest(path, tmp_path / "s.zarr")
    check(tmp_path)
    ingest(path, tmp_path / "s.zarr", role="covariates")
    ingest(DATASET if form == "zarr" else path, tmp_path / "s.zarr", role="meters")
    found = open_store(tmp_path / "s.zarr")
    assert (found.attrs["unit"], found.attrs["timezone"]) == ("kWh", "Europe/Zurich")
    assert found.temperature.values.tolist() == list(range(150))
    assert found.tariff.values.tolist() == ["day", "night", "day"]


def test_an_opened_store_can_be_ingested(tmp_path):
    ingest(WIDE, tmp_path / "first.zarr")
    ingest(open_store(tmp_path / "first.zarr"), tmp_path / "s.zarr")
    check(tmp_path)


def test_attributes_may_have_their_ids_in_the_index(tmp_path):
    ingest(WIDE, tmp_path / "s.zarr")
    ingest(pd.DataFrame({"region": ["x", "y", "x"]}, list(WIDE)), tmp_path / "s.zarr", role="meters")
    assert open_store(tmp_path / "s.zarr").region.values.tolist() == ["x", "y", "x"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (WIDE.to_numpy(), "type ndarray cannot be ingested"),
        ({"a": [1]}, "type dict cannot be ingested"),
        (WIDE.reset_index(drop=True), "No column holds dates"),
        (WIDE.iloc[:0], "no rows"),
        (WIDE.set_axis(["a", "a", "b"], axis=1), "Several columns are called 'a'"),
        (DATASET["load"].assign_attrs(units="K"), "--as covariates"),
        (DATASET.drop_vars("time"), "no coordinate of times"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_fleet_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        ingest(data, tmp_path / "s.zarr")
