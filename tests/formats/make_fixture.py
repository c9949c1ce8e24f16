"""Write the fixture of the current formats: ``python -m tests.formats.make_fixture``.

Run it once for each new format version. An earlier release's fixture is never made again.
"""

import contextlib
import shutil
import tempfile
from pathlib import Path

import dkernel
from dkernel.cluster.local import Local
from dkernel.forecasting.kinds import KINDS
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.job.nightly import Nightly
from dkernel.store import manifest, versions
from tests.helpers import make_job, make_store

COMMON = '[forecast]\nquantiles = [0.1, 0.9]\n[data]\ncovariates = ["temperature"]\n'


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
