"""The files of a large fleet, written one at a time in little memory."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.common import scaled_fleet

METERS_A_FILE = 250
_DAY, _HOMES = 48, 400


def write_fleet(folder: Path, n_meters: int, days: int = 365) -> None:
    """Write ``weather.parquet``, wide Parquet files in ``loads`` for all days but the last, and that as ``day.csv``.

    The meters are London homes, shifted by whole weeks and scaled.
    """
    (folder / "loads").mkdir()
    _homes()[1].to_parquet(folder / "weather.parquet")
    groups = [range(first, min(first + METERS_A_FILE, n_meters)) for first in range(0, n_meters, METERS_A_FILE)]
    with ProcessPoolExecutor(2, get_context("fork")) as pool, (folder / "day.csv").open("wb") as file:
        file.write(b"meter,time,load\n")
        file.writelines(pool.map(partial(_write_group, folder, days), groups))


@cache
def _homes() -> tuple[pd.DataFrame, pd.DataFrame]:
    return scaled_fleet(_HOMES)


def _write_group(folder: Path, days: int, meters: range) -> bytes:
    """Returns the rows of the last day."""
    homes, rng = _homes()[0], np.random.default_rng(meters.start)
    times, ids = homes.index[-days * _DAY :], [f"m{meter:06d}" for meter in meters]
    values = np.empty((len(meters), len(times)))
    for row, home in zip(values, rng.integers(_HOMES, size=len(meters)), strict=True):
        row[:] = homes.iloc[-len(times) :, home].to_numpy() * rng.uniform(0.7, 1.4)
    values.round(3, out=values)
    columns = [pa.array(times[:-_DAY]), *map(pa.array, values[:, :-_DAY])]
    path = folder / "loads" / f"{meters.start:07d}.parquet"
    pyarrow.parquet.write_table(pa.table(columns, ["time", *ids]), path, write_statistics=False)
    day = {
        "meter": np.repeat(ids, _DAY),
        "time": np.tile(times[-_DAY:].strftime("%Y-%m-%dT%H:%MZ"), len(ids)),
        "load": pa.array(values[:, -_DAY:].ravel(), from_pandas=True),
    }
    rows = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(day), rows, pyarrow.csv.WriteOptions(include_header=False, quoting_style="none"))
    return rows.getvalue().to_pybytes()
