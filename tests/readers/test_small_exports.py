"""Small files in the layouts of real publishers, against the figures that come with them."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from dkernel import inspect
from dkernel.cli.app import app
from tests.readers.reading import covariate, stored

LISTED = Path(os.environ.get("DKERNEL_DATA", ""), "small_exports", "expected.json")
EXPECTED = json.loads(LISTED.read_bytes()) if LISTED.is_file() else {"none": {}}


@pytest.mark.parametrize("name", EXPECTED)
def test_count_sum_and_first_interval(tmp_path, real_data, name):
    expected = EXPECTED[name]
    arguments = ["ingest", str(real_data / "small_exports" / name), "--store", str(tmp_path / "s.zarr")]
    result = CliRunner().invoke(app, [*arguments, *expected["flags"]], catch_exceptions=False)
    if "--stamps end" in expected.get("or_refuse", ""):
        assert "--stamps end" in result.stderr
        arguments[-1] = str((tmp_path := tmp_path / "again") / "s.zarr")
        CliRunner().invoke(app, [*arguments, *expected["flags"], "--stamps", "end"], catch_exceptions=False)
    if "covariate" in expected:
        found = covariate(tmp_path, expected["covariate"]).groupby("time")[["value"]].last()
    else:
        found = stored(tmp_path)
        assert len(found.columns) == expected["meters"]
        assert expected.get("meter", found.columns[0]) == found.columns[0]
        assert "unit" not in expected or inspect(tmp_path / "s.zarr").unit == expected["unit"]
    assert found.count().sum() == expected["count"]
    assert np.nansum(found) == pytest.approx(expected["sum"], abs=1e-6)
    assert found.index[0] == pd.Timestamp(expected["first_utc"]).tz_convert(None)
    assert "last_utc" not in expected or found.index[-1] == pd.Timestamp(expected["last_utc"]).tz_convert(None)
