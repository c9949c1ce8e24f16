from collections import Counter

import numpy as np
import pyarrow as pa
from pandas.testing import assert_frame_equal

from dkernel import forecast, load_job, train
from dkernel.cluster.runner import Runner
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.tables import forecast_table
from dkernel.engine.window import forecast_window, training_window
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.memory import ArrayStore
from dkernel.timegrid import Grid
from tests.helpers import final_blocks, make_job, make_store

TEXT = '[data]\ncovariates = ["temperature"]\ngroup_by = ["tariff"]\ntotal = true\n[forecast]\nquantiles = [0.1, 0.9]'


def test_arrays_in_this_process_give_the_table_of_a_store_on_a_cluster(client, tmp_path):
    made = generate_fleet(5, "2024-10-05", "2024-10-27")
    loads, weather = made.loads.resample("1h").sum(), made.weather[["temperature"]]
    loads.iloc[50:80, 1] = np.nan
    make_store(tmp_path, loads, weather, made.meters)
    job = load_job(make_job(tmp_path, TEXT))
    train(job, client=client)
    expected = forecast(job, client=client).read()

    grid, first = Grid(3600, "Europe/London"), int(loads.index[0].timestamp()) // 3600
    arrays = ({name: table[name].to_numpy() for name in table} for table in (loads, weather))
    fleet = Fleet(job.model_copy(update={"store": tmp_path / "nowhere"}), ArrayStore(grid, first, *arrays, made.meters))
    origin, work = fleet.origin(None), tmp_path / "work"
    version = fit_fleet(fleet, training_window(fleet, origin), work, Runner())
    blocks = final_blocks(forecast_fleet(fleet, version, forecast_window(fleet, [origin]), work, Runner()))
    found = pa.concat_tables(forecast_table(block, grid, "auto", Counter()) for block in blocks).to_pandas()
    assert_frame_equal(found, expected, atol=1e-5)
