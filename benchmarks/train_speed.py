"""The CPU time of `dkernel train` on 2,000 meter-years of homes, against the first release.

That release is taken from the git history, and runs on the same libraries. Each side ingests the same files into a
store of its own, and trains as a process with two workers. The job has the temperature and the total.
"""

import argparse
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.common import FLEET_JOB, kernels_in_use, scaled_fleet

FIRST_RELEASE, TARGET = "c447b49", 2.5
ROOT = Path(__file__).parents[1]


def cpu_seconds(source: Path, folder: Path, *arguments: str) -> float:
    """Those of a command of the package in `source`, its workers' included."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command, env = [sys.executable, "-m", "dkernel", *arguments], os.environ | {"PYTHONPATH": str(source)}
    if (done := subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)).returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(n_meters: int, work: Path) -> None:
    archive = subprocess.run(["git", "archive", FIRST_RELEASE, "dkernel"], cwd=ROOT, capture_output=True, check=True)
    subprocess.run(["tar", "-x", "-C", work], input=archive.stdout, check=True)
    for role, table in zip(("load", "covariates"), scaled_fleet(n_meters), strict=True):
        table.to_parquet(work / f"{role}.parquet")
    sources = {"first": work, "now": ROOT}
    for name, source in sources.items():
        subprocess.run([sys.executable, "-m", "compileall", "-q", source / "dkernel"], check=True)
        (work / name).mkdir()
        (work / name / "job.toml").write_text(FLEET_JOB, encoding="utf-8")
        for role in ("load", "covariates"):
            cpu_seconds(source, work / name, "ingest", f"../{role}.parquet", "--store", "fleet.zarr", "--as", role)

    def train(name: str) -> float:
        shutil.rmtree(work / name / "run", ignore_errors=True)
        return cpu_seconds(sources[name], work / name, "train", "job.toml", "--workers", "2")

    # The first release's run lies between two of ours, so that a slow spell hits both sides.
    before, first, after = map(train, ("now", "first", "now"))
    print(kernels_in_use())
    print(
        f"{n_meters:,} meter-years: {before:.1f} and {after:.1f} s of CPU against {first:.1f} s, "
        f"{2 * first / (before + after):.2f} times as fast (target {TARGET})"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small fleet, to check the script")
    with TemporaryDirectory() as folder:
        main(64 if parser.parse_args().quick else 2000, Path(folder))
