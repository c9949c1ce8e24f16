"""Write the fixture of the current formats: ``python -m tests.formats.make_fixture``.

Run it once for each new format version. An earlier release's fixture is never made again.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import dkernel
from dkernel.cluster.kinds.local import Local
from dkernel.forecasting.kinds import KINDS
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.job.nightly import Nightly
from dkernel.store import manifest, versions
from tests.helpers import make_job, make_store

COMMON = '[forecast]\nquantiles = [0.1, 0.9]\n[data]\ncovariates = ["temperature"]\n'


def sited(folder):
    """A job on a smooth series, whose store has a history, two sites and an issued forecast."""
    index = pd.date_range(end="2024-10-28T23:00", periods=45 * 24, freq="h", tz="Europe/London", name="time")
    rng = np.random.default_rng(0)
    air = pd.Series(10 + rng.normal(0, 9, len(index) + 24), index.append(index[-24:] + pd.Timedelta(days=1)))
    air = air.ewm(span=48).mean().round(1).rename("temperature")
    load = 60 - 2 * air[index] + 5 * np.sin(np.arange(len(index)) * np.pi / 12) + rng.normal(0, 0.3, len(index))
    store = make_store(folder, load.round(2).to_frame("city"))
    for site, offset in {"north": -1, "south": 1}.items():
        dkernel.ingest((air[index] + offset).reset_index(), store, site=site)
        dkernel.ingest((air[-24:] + offset).reset_index(), store, site=site, issued="2024-10-28T12:00")
    return make_job(folder, COMMON)


def main():
    name = f"store{manifest.FORMAT_VERSION}-model{versions.FORMAT_VERSION}"
    target, fleet = Path(__file__).absolute().with_name(name), generate_fleet(4, "2024-10-17", "2024-10-29")
    if target.with_suffix(".zip").exists():
        raise SystemExit(f"{name}.zip exists already.")
    loads = fleet.loads.resample("1h").sum().round(3)
    with tempfile.TemporaryDirectory() as home, contextlib.chdir(home), Local(workers=1).start() as client:
        make_store(Path("fleet"), loads.iloc[-8 * 24 :], fleet.weather, fleet.meters)
        make_store(Path("one"), loads[["0002"]], fleet.weather)
        jobs = [make_job(Path("fleet"), f"{COMMON}total = true")]
        jobs += [make_job(Path("one"), f'{COMMON}[model]\nkind = "{kind}"', name=kind) for kind in KINDS]
        jobs.append(sited(Path("sites")))
        for path in jobs:
            # Relative paths, so that the record holds no path of the machine that made it.
            paths = {"store": path.parent / "fleet.zarr", "output": path.parent / f"run-{path.stem}"}
            job = dkernel.load_job(path).model_copy(update=paths | {"nightly": Nightly()})
            assert set(dkernel.train(job, client=client).statuses) == {"fitted"}, path
            dkernel.forecast(job, output=path.with_suffix(".csv"), client=client)
            for scratch in ("work", "runs"):
                shutil.rmtree(job.output / scratch, ignore_errors=True)
        shutil.make_archive(str(target), "zip")


if __name__ == "__main__":
    main()
