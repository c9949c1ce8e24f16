"""An estimate of 100,000 and a million meters on 10 to 100 nodes, from costs measured on this machine.

It prints the tables of docs/sizing.md, which states the assumptions.
"""

import argparse
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import dkernel
from benchmarks import scale
from benchmarks.commands import Cost, count_bytes, count_files
from benchmarks.common import FLEET_JOB, seconds
from dkernel.cluster.local import Local
from dkernel.engine.data_quality import survey_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.window import training_window
from dkernel.store.bundle import write_bundle
from dkernel.store.manifest import TILE_METERS
from dkernel.workflows.nightly.scoring import score_forecasts

CORES_A_NODE = 32
BYTES_A_SECOND = 2e9  # of the shared file system, for all nodes together
TRAIN_SECONDS = 15 * 60  # what the sizing table allows

_INGEST = "ingest, long CSV"
# For each command: the bundles that a task writes, the share of the year that is read, and the versions moved.
_TRAFFIC = {"train": (2, 1, 1), "forecast": (2, 0.3, 1), "nightly": (4, 2, 3), "profiles": (1, 1, 0)}


@dataclass(frozen=True)
class Run:
    """The commands on one fleet, and the bytes of its store and of a version."""

    meters: int
    costs: dict[str, Cost]
    store_bytes: int
    version_bytes: int


@dataclass(frozen=True)
class Rates:
    """A command's seconds whatever the fleet, and its seconds and the driver's bytes for each further meter."""

    fixed: float
    workers: float
    serial: float
    driver_base: float
    driver_bytes: float


@dataclass(frozen=True)
class Units:
    """The seconds of a task in the scheduler, of writing a bundle and of scoring a meter; the files of a meter."""

    task: float
    bundle: float
    score: float
    store_files: float


def run(folder: Path, meters: int, kind: str) -> Run:
    """Take a fleet through every command."""
    folder.mkdir()
    scale.prepare(folder, meters, long=kind == "profile")
    (folder / "job.toml").write_text(f'{FLEET_JOB}[model]\nkind = "{kind}"\n', encoding="utf-8")
    costs = dict(scale.run(folder, list(scale.COMMANDS)))
    return Run(meters, costs, count_bytes(folder / "fleet.zarr"), count_bytes(folder / "run/models/v0001"))


def unit_costs(folder: Path, fleet: Fleet, n_tasks: int) -> Units:
    """The scheduler runs in this process, and is given empty tasks that carry what real ones do."""
    meters, window = len(fleet.store.meters), training_window(fleet, fleet.end)
    batches = fleet.batches(TILE_METERS) * n_tasks
    with Local(workers=2).runner() as runner:
        survey = survey_fleet(fleet, runner)
        score = seconds(lambda: score_forecasts(fleet, survey, folder / "scores", runner), repeats=3)[0]
        start = time.process_time()
        runner.run("nothing", partial(_nothing, window), batches[:n_tasks])
        task = (time.process_time() - start) / n_tasks
    names = (folder / f"bundle-{number}" for number in range(50))
    bundle = seconds(lambda: write_bundle(next(names), [np.zeros(1)]), repeats=50)[0]
    return Units(task, bundle, score / meters, count_files(fleet.store.path / "load") / meters)


def _nothing(*arguments: object) -> None:
    pass


def rates(command: str, fitted: Sequence[Run], cheap: Sequence[Run]) -> Rates:
    """The workers' cost is from the default kind. The driver's is from larger fleets of a kind that costs little."""

    def line(runs: Sequence[Run], values: Iterable[float]) -> tuple[float, float]:
        slope, intercept = np.polyfit([run.meters for run in runs], list(values), 1)
        return max(slope, 0), max(intercept, 0)

    big = [run.costs[command] for run in cheap]
    memory, base = line(cheap, (cost.driver for cost in big))
    if command == _INGEST:  # It is one process, whose buffers stop growing.
        serial, fixed = line(cheap, (cost.wall for cost in big))
        return Rates(fixed, 0, serial, big[-1].driver, 0)
    small = [run.costs[command] for run in fitted]
    workers, _ = line(fitted, (cost.cpu - cost.driver_cpu for cost in small))
    serial, _ = line(cheap, (cost.driver_cpu for cost in big))
    return Rates(line(fitted, (cost.wall for cost in small))[1], workers, serial, base, memory)


@dataclass(frozen=True)
class Model:
    """The measured costs, and what follows from them."""

    rates: dict[str, Rates]
    units: Units
    store_bytes: float
    version_bytes: float
    fleet: Fleet

    def batches(self, command: str, meters: int) -> tuple[int, int]:
        """Their size and their count. A forecast follows a night, and has its batches."""
        size = self.fleet.batch_size(meters, light=command in ("nightly", "forecast"))
        return size, math.ceil(meters / size)

    def parts(self, command: str, meters: int, cores: int) -> dict[str, float]:
        """The seconds of each part. None is taken to overlap with another."""
        rates = self.rates[command]
        parts = {"start": rates.fixed, "driver": rates.serial * meters}
        if command == _INGEST:
            return parts
        (size, tasks), (bundles, year, versions) = self.batches(command, meters), _TRAFFIC[command]
        traffic = meters * (year * self.store_bytes + versions * self.version_bytes)
        return parts | {
            "workers": math.ceil(tasks / cores) * size * rates.workers,
            "scheduler": tasks * self.units.task * (1 + (command == "nightly")),
            "storage": traffic / BYTES_A_SECOND + tasks * bundles * self.units.bundle,
            "scoring": meters * self.units.score * (command == "nightly"),
        }

    def estimate(self, command: str, meters: int, cores: int) -> str:
        """The time, and its largest part."""
        parts = self.parts(command, meters, cores)
        return f"{sum(parts.values()) / 60:.1f} ({max(parts, key=parts.__getitem__)})"

    def sizing(self, meters: int) -> list[str]:
        """A row of the sizing table."""
        cores = 2
        while cores < meters and sum(self.parts("train", meters, cores).values()) > TRAIN_SECONDS:
            cores *= 2
        driver = max(rates.driver_base + rates.driver_bytes * meters for rates in self.rates.values())
        keep = self.fleet.job.nightly.keep
        files = meters * self.units.store_files + 2 * keep * self.batches("nightly", meters)[1]
        sizes = (driver, meters * self.store_bytes, keep * meters * self.version_bytes)
        count = f"{cores:,}" if cores < meters else "none enough"
        return [
            f"{meters:,}",
            count,
            *(f"{size / 1e9:,.{2 * (size < 1e9)}f}" for size in sizes),
            f"{round(files, -2):,.0f}",
        ]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in [header, *rows]]
    print("", lines[0], "|---" * len(header) + "|", *lines[1:], sep="\n")


def report(model: Model) -> None:
    """Print the measured costs, the estimate and the sizing table."""
    units, names = model.units, {command: f"`{command.partition(',')[0]}`" for command in model.rates}
    table(
        ["Command", "Start, s", "Workers, CPU ms a meter", "Driver, ms a meter", "Driver, kB a meter"],
        [
            [
                names[c],
                f"{r.fixed:.0f}",
                f"{1e3 * r.workers:.1f}",
                f"{1e3 * r.serial:.2f}",
                f"{r.driver_bytes / 1e3:.1f}",
            ]
            for c, r in model.rates.items()
        ],
    )
    measured = {
        "A task, in the driver and its scheduler": f"{1e3 * units.task:.1f} ms",
        "Writing and syncing an empty bundle": f"{1e3 * units.bundle:.1f} ms",
        "Scoring a meter's forecasts, in one task": f"{1e3 * units.score:.2f} ms",
        "A meter-year in the store": f"{model.store_bytes / 1e3:.0f} kB, {units.store_files:.2f} files",
        "A meter in a version": f"{model.version_bytes / 1e3:.0f} kB",
    }
    table(["Unit", "Cost"], measured.items())
    table(
        ["Meters", "Nodes", *names.values()],
        [
            [f"{meters:,}", nodes, *(model.estimate(command, meters, nodes * CORES_A_NODE) for command in names)]
            for meters in (100_000, 1_000_000)
            for nodes in (10, 30, 100)
        ],
    )
    table(
        [
            "Meters",
            "Cores to train in 15 minutes",
            "Driver, GB at most",
            "Store, GB a year",
            "Kept versions, GB",
            "Files",
        ],
        map(model.sizing, (1_000, 10_000, 100_000, 1_000_000)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small fleets, to check the script")
    quick = parser.parse_args().quick
    sizes = {"auto": (4, 12), "profile": (16, 64)} if quick else {"auto": (128, 512), "profile": (1024, 5120)}
    with TemporaryDirectory() as name:
        folder = Path(name)
        fitted, cheap = ([run(folder / f"{kind}-{n}", n, kind) for n in counts] for kind, counts in sizes.items())
        fleet = Fleet(dkernel.load_job(folder / f"profile-{cheap[-1].meters}" / "job.toml"))
        units = unit_costs(folder, fleet, 50 if quick else 2000)
        version_bytes = (fitted[1].version_bytes - fitted[0].version_bytes) / (fitted[1].meters - fitted[0].meters)
        by_command = {command: rates(command, fitted, cheap) for command in (_INGEST, *_TRAFFIC)}
        report(Model(by_command, units, cheap[-1].store_bytes / cheap[-1].meters, version_bytes, fleet))


if __name__ == "__main__":
    main()
