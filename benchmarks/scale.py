"""A fleet and one ten times its size through ingest, train, forecast, nightly and profiles.

Each command is a process of its own with two workers, so its time includes starting Python and the
cluster. The job is the default kind, with the temperature and the total.
"""

import argparse
import shutil
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pyarrow as pa
import pyarrow.csv

import dkernel
from benchmarks.commands import Cost, count_files, measure
from benchmarks.common import FLEET_JOB, scaled_fleet
from dkernel.job.nightly import Nightly

COMMANDS = ("ingest", "train", "forecast", "nightly", "profiles")
_DAY = 48
_MONTH = 30


def prepare(folder: Path, n_meters: int, *, long: bool = False) -> None:
    """Write the job, the weather, a year of loads less two days, and a long CSV for each of those days."""
    loads, weather = scaled_fleet(n_meters)
    history = loads.iloc[: -2 * _DAY]
    history.to_parquet(folder / "wide.parquet")
    if long:
        _write_long(history, folder / "long.csv")
    for night, first in enumerate(range(len(history), len(loads), _DAY)):
        _write_long(loads.iloc[first : first + _DAY], folder / f"day-{night}.csv")
    weather.to_parquet(folder / "weather.parquet")
    (folder / "job.toml").write_text(FLEET_JOB, encoding="utf-8")
    (folder / "inbox").mkdir()


def ingest(folder: Path) -> Cost:
    """Fill the store of a prepared folder."""
    cost = measure(folder, "ingest", "wide.parquet", "--store", "fleet.zarr")
    dkernel.ingest(folder / "weather.parquet", folder / "fleet.zarr", role="covariates")
    return cost


def run(folder: Path, commands: list[str], workers: int = 2) -> Iterator[tuple[str, Cost]]:
    """The cost of each of these commands, in a prepared folder. Whatever one needs first is run too."""
    job = ("job.toml", "--workers", workers)
    if (folder / "long.csv").exists():
        yield "ingest, long CSV", measure(folder, "ingest", "long.csv", "--store", "fleet.zarr")
        shutil.rmtree(folder / "fleet.zarr")
        (folder / "long.csv").unlink()
    yield "ingest, wide Parquet", ingest(folder)
    if {"train", "forecast", "nightly"} & set(commands):
        yield "train", measure(folder, "train", *job)
    if "forecast" in commands:
        yield "forecast", measure(folder, "forecast", *job)
    if "nightly" in commands:
        # The first night after a train has nothing to learn from yet, so the second is the ordinary one.
        for night, name in enumerate(("first night", "nightly")):
            shutil.move(folder / f"day-{night}.csv", folder / "inbox")
            yield name, measure(folder, "nightly", *job)
    if "profiles" in commands:
        yield "profiles", measure(folder, "profiles", *job)


def growth(sizes: tuple[int, int], commands: list[str]) -> None:
    """Print each command's cost at both sizes, and then how it grew."""
    costs = list[dict[str, Cost]]()
    print("| Meters | Command | Wall, s | CPU, s | Worker, MB | Driver, MB | Files: store | output | both, at peak |")
    print("|---" * 9 + "|")
    for size in sizes:
        costs.append({})
        with TemporaryDirectory() as name:
            prepare(folder := Path(name), size, long="ingest" in commands)
            for command, cost in run(folder, commands):
                costs[-1][command] = cost
                store, output = count_files(folder / "fleet.zarr"), count_files(folder / "run")
                print(
                    f"| {size:,} | {command} | {cost.wall:.1f} | {cost.cpu:.1f} | {cost.worker / 1e6:.0f} | "
                    f"{cost.driver / 1e6:.0f} | {store} | {output} | {max(cost.peak_files, store + output)} |",
                    flush=True,
                )
            month = _files_after_a_month(folder / "run") if "nightly" in commands else None
    print(f"\nFor {sizes[1] / sizes[0]:g} times the meters (targets: time 11, a worker under 1,000 MB, a flat driver):")
    for (command, small), large in zip(costs[0].items(), costs[1].values(), strict=True):
        print(
            f"{command}: wall {large.wall / small.wall:.1f} times, CPU {large.cpu / small.cpu:.1f} times; worker "
            f"{large.worker / 1e6:.0f} MB; driver {(large.driver - small.driver) / 1e6:+.0f} MB"
        )
    if month:
        print(f"At the last night's rate, {_MONTH} nights leave {month:,} files in the output (target: hundreds)")


def speed_up(size: int) -> None:
    """Print the time of `train` on one worker over that on two."""
    with TemporaryDirectory() as name:
        prepare(folder := Path(name), size)
        ingest(folder)
        costs = []
        for workers in (1, 2):
            costs.append(cost := measure(folder, "train", "job.toml", "--workers", workers))
            print(f"train, {size:,} meters, {workers} worker(s): {cost.wall:.1f} s, CPU {cost.cpu:.1f} s", flush=True)
            shutil.rmtree(folder / "run")
    print(f"two workers are {costs[0].wall / costs[1].wall:.2f} times as fast as one (target 1.8)")


def _files_after_a_month(output: Path) -> int:
    """Versions are pruned. Each night also leaves a forecast, its scores, a summary and a run's record."""
    versions = sorted(output.glob("models/v*"))
    others = count_files(output) - sum(map(count_files, versions))
    return others + 4 * (_MONTH - 2) + Nightly().keep * count_files(versions[-1])


def _write_long(loads: pd.DataFrame, path: Path) -> None:
    times = pa.array(loads.index.strftime("%Y-%m-%dT%H:%MZ"), pa.string())
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        file.write(b"meter,time,load\n")
        for meter, load in loads.items():
            columns = {"meter": pa.repeat(meter, len(times)), "time": times, "load": pa.array(load, from_pandas=True)}
            pyarrow.csv.write_csv(pa.table(columns), file, options)


def main() -> None:
    parts = (*COMMANDS, "workers")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small fleets, to check the script")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    arguments = parser.parse_args()
    if commands := [name for name in COMMANDS if name in arguments.only]:
        growth((4, 40) if arguments.quick else (500, 5000), commands)
    if "workers" in arguments.only:
        # Starting up and the fleet's shared model take seconds on one core, whatever the fleet's size.
        # Here that is a few hundredths of the run, so the ratio tells of the part that grows.
        speed_up(8 if arguments.quick else 2000)


if __name__ == "__main__":
    main()
