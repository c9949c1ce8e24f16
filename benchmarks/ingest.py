"""Ingest of a long CSV beside `pyarrow.csv.read_csv`, and of many files and of one on two workers against one."""

import argparse
import resource
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks import commands, fleet_files

INTERVALS = 17_520


def write_fleet(path: Path, rows: int) -> int:
    """Write ``meter,time,load`` for a half-hourly year of each meter, to at least `rows` rows; return the count."""
    rng, meters = np.random.default_rng(0), -(-rows // INTERVALS)
    times = pa.array(np.datetime64("2023-01-01", "s") + 1800 * np.arange(INTERVALS)).cast(pa.string())
    loads = pa.array(np.arange(10_000) / 1000).cast(pa.string())
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
    with path.open("wb") as file:
        file.write(b"meter,time,load\n")
        for meter in range(meters):
            load = loads.take((1000 * rng.lognormal(-1.5, 0.8, INTERVALS)).astype(int).clip(max=len(loads) - 1))
            table = pa.table({"meter": pa.repeat(f"MAC{meter:06d}", INTERVALS), "time": times, "load": load})
            pyarrow.csv.write_csv(table, file, options)
    return meters * INTERVALS


def run(path: Path, store: Path | None) -> tuple[int, float, float]:
    """The rows, seconds and peak bytes of an ingest into `store`, or without one of pyarrow's read."""
    from dkernel import ingest

    start = time.perf_counter()
    rows = ingest(path, store).added if store else len(pyarrow.csv.read_csv(path))
    return rows, time.perf_counter() - start, 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(folder: Path, rows: int, repeats: int) -> tuple[int, float, float, float]:
    """The rows, the median seconds of ingest and of pyarrow, and ingest's peak bytes. Each run is a new process."""
    path, store = folder / "long.csv", folder / "fleet.zarr"
    rows, results = write_fleet(path, rows), []
    for target in [store, None] * repeats:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            results.append(process.submit(run, path, target).result())
        shutil.rmtree(store, ignore_errors=True)
    counts, seconds, peaks = zip(*results, strict=True)
    if set(counts) != {rows}:
        raise SystemExit(f"Expected {rows:,} rows, and read {counts}.")
    return rows, median(seconds[::2]), median(seconds[1::2]), max(peaks[::2])


def against_pyarrow(quick: bool) -> None:
    """Print the time and the memory of one process, at two sizes."""
    largest, per_row = 2_000_000 if quick else 50_000_000, []
    print(f"threads: {pa.cpu_count()}")
    for size in (largest // 4, largest):
        with TemporaryDirectory() as folder:
            rows, ours, theirs, peak = measure(Path(folder), size, 1 if quick else 3)
        per_row.append(ours / rows)
        print(
            f"{rows:>11,} rows: ingest {ours:.2f} s, pyarrow {theirs:.2f} s, ratio {ours / theirs:.2f} (target 2 at "
            f"50 million); peak memory {peak / 1e9:.2f} GB (target 2)"
        )
    print(f"time a row at 4 times the size: {per_row[1] / per_row[0]:.2f} times as long (1 is linear)")


def two_workers(folder: Path, files: str, label: str, repeats: int) -> None:
    """Print the median times of the whole command on one worker and on two."""
    costs = dict[int, list[commands.Cost]]({1: [], 2: []})
    for workers in [1, 2] * repeats:
        costs[workers].append(commands.measure(folder, "ingest", files, "--store", "fleet.zarr", "--workers", workers))
        shutil.rmtree(folder / "fleet.zarr")
    one, two = (median(cost.wall for cost in own) for own in costs.values())
    last = costs[2][-1]
    print(
        f"{label}: one worker {one:.1f} s, two {two:.1f} s, {one / two:.2f} times as fast; with two, CPU "
        f"{last.cpu:.1f} s, of which the driver {last.driver_cpu:.1f} s",
        flush=True,
    )


def main() -> None:
    """Print the figures beside their targets."""
    parts = ("pyarrow", "files", "file")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="little data, to check the script")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    parser.add_argument("--repeats", type=int, default=3, help="of the runs on workers")
    arguments = parser.parse_args()
    quick, repeats = arguments.quick, 1 if arguments.quick else arguments.repeats
    if "pyarrow" in arguments.only:
        against_pyarrow(quick)
    with TemporaryDirectory() as name:
        folder, meters = Path(name), 750 if quick else 20_000
        if "files" in arguments.only:
            fleet_files.write_fleet(folder, meters)
            label = f"{meters:,} meters in {meters // fleet_files.METERS_A_FILE} Parquet files (target 1.7)"
            two_workers(folder, "loads", label, repeats)
        if "file" in arguments.only:
            rows = write_fleet(folder / "long.csv", 2_000_000 if quick else 100_000_000)
            two_workers(folder, "long.csv", f"{rows:,} rows in one CSV file", repeats)


if __name__ == "__main__":
    main()
