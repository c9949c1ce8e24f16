"""Fleets of a half-hourly year through ingest, train, forecast, a night and profiles.

Each command is a process of its own, so its time includes starting Python and the cluster. The job is
the default kind, with the temperature and the total. The night takes in a new day from one long CSV file.
"""

import argparse
import shutil
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.commands import Cost, count_bytes, count_files, measure
from benchmarks.common import FLEET_JOB
from benchmarks.fleet_files import write_fleet

COMMANDS = ("ingest", "train", "forecast", "nightly", "profiles")
_COLUMNS = ("Meters", "Command", "Wall, s", "CPU, s", "Driver's CPU, s", "Worker, MB", "Driver, MB")
_SIZES = ("Store, MB", "Store, files", "Version, MB", "Version, files", "All versions, MB")


def run(folder: Path, commands: Sequence[str], workers: int) -> Iterator[tuple[str, Cost]]:
    """The cost of each of these commands on the fleet in `folder`. Whatever one needs first is run too."""
    (folder / "job.toml").write_text(FLEET_JOB, encoding="utf-8")
    (folder / "inbox").mkdir()
    yield "ingest", measure(folder, "ingest", "loads", "--store", "fleet.zarr", "--workers", workers)
    shutil.rmtree(folder / "loads")
    measure(folder, "ingest", "weather.parquet", "--store", "fleet.zarr", "--as", "covariates")
    failed = []
    needed = {*commands, *["train"] * bool({"forecast", "nightly"} & {*commands})}
    for command in filter(needed.__contains__, COMMANDS[1:]):
        if command == "nightly":
            shutil.move(folder / "day.csv", folder / "inbox")
        try:
            cost = measure(folder, command, "job.toml", "--workers", workers)
        except SystemExit as failure:  # After so long a run, the other commands are still worth measuring.
            print(failure, file=sys.stderr, flush=True)
            failed.append(command)
        else:
            yield command, cost
    if failed:
        raise SystemExit(f"These commands failed: {', '.join(failed)}.")


def report(n_meters: int, arguments: argparse.Namespace) -> dict[str, Cost]:
    """Print a row for each command as it ends."""
    costs = {}
    with TemporaryDirectory(dir=arguments.folder) as name:
        start = time.perf_counter()
        write_fleet(folder := Path(name), n_meters, arguments.days)
        _row(f"{n_meters:,}", "(writing the files)", time.perf_counter() - start)
        for command, cost in run(folder, arguments.only, arguments.workers):
            costs[command], store = cost, folder / "fleet.zarr"
            versions = sorted(folder.glob("run/models/v*"))
            sizes = [count_bytes(store) / 1e6, count_files(store)]
            if versions:
                sizes += [count_bytes(versions[-1]) / 1e6, count_files(versions[-1]), count_bytes(*versions) / 1e6]
            times = (cost.wall, cost.cpu, cost.driver_cpu)
            _row(f"{n_meters:,}", command, *times, round(cost.worker / 1e6), round(cost.driver / 1e6), *sizes)
            if arguments.verbose:
                print(cost.output, flush=True)
    return costs


def _row(*cells: object) -> None:
    texts = [f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(texts + [""] * (len(_COLUMNS + _SIZES) - len(texts))), "|", flush=True)


def main() -> None:
    """Print the table, and how each command grew from the first size to the last."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1000, 10_000], help="the counts of meters")
    parser.add_argument("--quick", action="store_true", help="small fleets, to check the script")
    parser.add_argument("--only", nargs="+", choices=COMMANDS, default=COMMANDS, help="the commands to run")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--days", type=int, default=365, help="a shorter history")
    parser.add_argument("--folder", type=Path, help="where to work, with 200 kB free for each meter")
    parser.add_argument("--verbose", action="store_true", help="also print what each command says")
    arguments = parser.parse_args()
    sizes = [4, 40] if arguments.quick else arguments.sizes
    _row(*_COLUMNS, *_SIZES)
    print("|---" * len(_COLUMNS + _SIZES) + "|")
    costs = [report(size, arguments) for size in sizes]
    if len(sizes) > 1:
        print(f"\nFor {sizes[-1] / sizes[0]:g} times the meters (target for 10: 11 times the time, 1,000 MB each):")
        for (command, small), large in zip(costs[0].items(), costs[-1].values(), strict=True):
            print(f"{command}: wall {large.wall / small.wall:.1f} times, CPU {large.cpu / small.cpu:.1f} times")


if __name__ == "__main__":
    main()
