"""The default model's RMSE over that of `--compare lightgbm`, on the yardstick's fleets and test days."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import dkernel
from benchmarks.yardstick import FLEETS, yardstick

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=FLEETS)
    for name in parser.parse_args().fleets:
        with TemporaryDirectory() as folder:
            job = yardstick().write_job(yardstick().public_fleet(name), Path(folder))
            ranking = dkernel.backtest(job, compare=["lightgbm"]).ranking
        print(f"{name}: {1 / ranking.loc['lightgbm', 'rmse_ratio']:.3f}")
        print(ranking[["rmse_ratio", "p_value", "better", "worse", "cpu_seconds"]], flush=True)
