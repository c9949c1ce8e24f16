import shutil
from pathlib import Path
from zipfile import ZipFile

import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import dkernel
from dkernel.engine.tables import read_table
from dkernel.store import manifest, versions

FIXTURES = sorted(Path(__file__).parent.glob("*.zip"))
JOBS = [(path, name) for path in FIXTURES for name in ZipFile(path).namelist() if name.endswith(".toml")]


def test_the_current_formats_have_a_fixture():
    assert f"store{manifest.FORMAT_VERSION}-model{versions.FORMAT_VERSION}" in [path.stem for path in FIXTURES]


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.stem)
def test_a_released_store_opens_whole(fixture, tmp_path):
    shutil.unpack_archive(fixture, tmp_path)
    found, given = dkernel.open_store(tmp_path / "fleet/fleet.zarr"), pd.read_parquet(tmp_path / "fleet/load.parquet")
    assert_array_equal(found["load"].T, given)
    assert_array_equal(found["time"], given.index.tz_convert(None))
    assert_array_equal(
        found["temperature"], pd.read_parquet(tmp_path / "fleet/covariates.parquet").temperature[given.index]
    )
    assert_array_equal(found["tariff"], pd.read_parquet(tmp_path / "fleet/meters.parquet").tariff)
    assert found.attrs["timezone"] == "Europe/London"


@pytest.mark.parametrize(("fixture", "job"), JOBS, ids=lambda value: Path(value).stem)
def test_a_released_model_gives_the_forecast_that_it_gave(fixture, job, tmp_path, client):
    shutil.unpack_archive(fixture, tmp_path)
    found = dkernel.forecast(tmp_path / job, output=tmp_path / "now.csv", client=client).read()
    assert_frame_equal(
        found, read_table((tmp_path / job).with_suffix(".csv")), atol=2e-4 if "long" in fixture.stem else 2e-3
    )
