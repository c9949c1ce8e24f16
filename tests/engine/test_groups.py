import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import load_job
from dkernel.cluster.runner import Runner
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.forecast.output import ForecastTable
from dkernel.engine.window import forecast_window, training_window
from dkernel.store.files.bundle import read_bundle
from dkernel.store.memory import ArrayStore
from dkernel.timegrid import Grid
from tests.helpers import make_job

LOADS = np.random.default_rng(0).uniform(1, 2, (11, 12 * 24))
IDS = [f"m{i}" for i in range(11)]
ATTRIBUTES = pd.DataFrame({"feeder": list("abcdeabcdea"), "town": list("xxxxyyyyzzz")}, IDS)


def run(folder, size):
    folder.mkdir()
    text = f'batch_size = {size}\n[data]\ntotal = true\ngroup_by = ["feeder", "town"]\n[model]\nkind = "profile"'
    store = ArrayStore(Grid(3600, "UTC"), 480_000, dict(zip(IDS, LOADS, strict=True)), {}, ATTRIBUTES)
    fleet = Fleet(load_job(make_job(folder, text + "\n[forecast]\nquantiles = [0.1, 0.9]")), store)
    version = fit_fleet(fleet, training_window(fleet, fleet.end), folder, Runner())
    made = forecast_fleet(fleet, version, forecast_window(fleet, [fleet.end]), folder, Runner())
    ForecastTable([made], "profile", Runner()).write(folder / "table.parquet")
    return pd.read_parquet(folder / "table.parquet")


@pytest.mark.parametrize("size", [1, 4])
def test_groups_are_the_sums_of_their_members_however_both_are_batched(tmp_path, size):
    table = run(tmp_path / "parts", size)
    pd.testing.assert_frame_equal(table, run(tmp_path / "whole", 16), rtol=1e-9)
    bundles = map(read_bundle, (tmp_path / "parts").glob("group-loads-*"))
    series = {name: load for bundle in bundles for name, load in zip(bundle["names"], bundle["loads"], strict=True)}
    forecasts = table.pivot(index="meter", columns="time", values="forecast")
    assert len(series) == 9
    for name, load in series.items():
        key, _, value = name.partition("=")
        is_member = (ATTRIBUTES[key] == value).to_numpy() if value else np.ones(len(IDS), bool)
        assert_allclose(load, LOADS[is_member].sum(axis=0))
        assert_allclose(forecasts.loc[name], forecasts.loc[IDS][is_member].sum())
