import shutil
from pathlib import Path

from pandas.testing import assert_frame_equal

import dkernel
from dkernel.engine.tables import read_table
from dkernel.store import plain
from dkernel.workflows.forecaster import workspace

FOLDER = Path(__file__).parent / "python"


def test_the_current_formats_have_a_fixture():
    assert (FOLDER / f"forecaster{workspace.FORMAT_VERSION}.zip").is_file()
    assert (FOLDER / f"export{plain.FORMAT_VERSION}.zip").is_file()


def test_a_released_forecaster_gives_the_forecast_that_it_gave(tmp_path):
    for fixture in FOLDER.glob("forecaster*.zip"):
        shutil.unpack_archive(fixture, folder := tmp_path / fixture.stem)
        model = dkernel.Forecaster.load(folder / "model")
        assert (model.kind, model.quantiles, model.covariates_) == ("arx", [0.1, 0.9], ["temperature"])
        expected = read_table(folder / "forecast.csv")
        assert_frame_equal(model.predict(), expected, check_dtype=False, check_categorical=False, atol=2e-3)


def test_a_released_export_is_ingested_whole(tmp_path):
    for fixture in FOLDER.glob("export*.zip"):
        shutil.unpack_archive(fixture, folder := tmp_path / fixture.stem)
        dkernel.ingest(folder / "export.zarr", folder / "fleet.zarr")
        found = dkernel.open_store(folder / "fleet.zarr")
        assert found["load"].values.tolist() == [[1, 3, 2, 5]]
        assert found["temperature"].values.tolist() == [[7, 8, 6, 9]]
        assert (found["site"].item(), found["tariff"].item()) == ("north", "day")
