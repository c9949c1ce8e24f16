import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dkernel
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.reader import Store
from tests.helpers import make_store, snapshot

FLEET = generate_fleet(3, "2024-03-01", "2024-04-10")
LOADS = FLEET.loads.set_axis(["007", "=1+1", "Zürich"], axis=1).mask(lambda loads: loads > 1.2)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    meters = pd.DataFrame(
        {"tariff name": ["a", None, "b", "c"], "site": "north"}, pd.Index([*LOADS, "x"], name="meter")
    )
    path = make_store(tmp_path_factory.mktemp("plain"), LOADS, FLEET.weather[["temperature"]], meters)
    rising = pd.DataFrame({"rising": np.arange(len(LOADS), dtype=float)}, LOADS.index)
    dkernel.ingest(rising, path, register=False, unit="kWh")
    wind = FLEET.weather[["sunshine"]].set_axis(["wind m/s"], axis=1)
    for number, site in enumerate(["south", "north"]):
        dkernel.ingest((wind + number).assign(lat=50.0 + number, lon=0.5), path, site=site, fill="hold")
    dkernel.ingest(wind[-48:] + 3, path, site="north", issued="2024-04-09T06:00")
    dkernel.ingest(FLEET.weather[["temperature"]][-48:] + 1, path, issued="2024-04-09T12:00")
    return path


@pytest.mark.filterwarnings("error")
def test_xarray_alone_reads_an_export(store, tmp_path):
    assert dkernel.export(store, tmp_path / "x.zarr") == LOADS.count().sum() + len(LOADS)
    found = xr.open_zarr(tmp_path / "x.zarr")
    assert_array_equal(found["load"].sel(meter=list(LOADS)).T, LOADS)
    assert_array_equal(found["time"], LOADS.index.tz_convert(None))
    assert_array_equal(found["temperature"], dkernel.open_store(store)["temperature"])
    assert_array_equal(found["wind%20m%2Fs"].sel(site="north")[::2], FLEET.weather["sunshine"][: len(LOADS) // 2] + 1)
    assert found.coords["tariff%20name"].values.tolist() == ["a", "", "b", ""]
    assert (found["load"].attrs["units"], found.attrs["timezone"]) == ("kWh", "Europe/London")


def test_an_export_is_ingested_to_an_equal_store(store, tmp_path):
    dkernel.export(store, tmp_path / "x.zarr")
    assert not dkernel.ingest(tmp_path / "x.zarr", tmp_path / "again.zarr").warnings
    ours, theirs = Store(tmp_path / "again.zarr"), Store(store)
    # Arrays are named for their content.
    assert ours.manifest.content() == theirs.manifest.content()
    again = dkernel.ingest(tmp_path / "x.zarr", tmp_path / "again.zarr")
    assert again.added == again.corrected == 0
    dkernel.ingest(tmp_path / "x.zarr", tmp_path / "loads.zarr", role="load")
    assert not Store(tmp_path / "loads.zarr").manifest.covariates


def test_an_export_replaces_only_an_export(store, tmp_path):
    before = snapshot(store)
    with pytest.raises(dkernel.InputError, match="not an earlier export"):
        dkernel.export(store, store)
    assert snapshot(store) == before
    dkernel.export(store, tmp_path / "x.zarr")
    dkernel.export(make_store(tmp_path / "small", LOADS[["007"]]), tmp_path / "x.zarr")
    assert set(xr.open_zarr(tmp_path / "x.zarr").variables) == {"load", "meter", "time"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["small", "x.zarr"]


@pytest.mark.parametrize("keys", [{"engine": "dkernel"}, {}, {"chunks": {}}])
def test_xarray_opens_a_store(store, keys):
    found = xr.open_dataset(store, **keys)
    assert_array_equal(found["load"].isel(meter=[2, 0], time=slice(5, 50, 3)).T, LOADS.iloc[5:50:3, [2, 0]])
    xr.testing.assert_identical(found.compute(), dkernel.open_store(store).compute())
    assert "load" not in xr.open_dataset(store, drop_variables="load", **keys)


def test_open_zarr_points_to_the_engine(store):
    assert 'engine="dkernel"' in xr.open_zarr(store, consolidated=False).attrs["comment"]
