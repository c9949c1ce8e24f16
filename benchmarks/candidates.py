"""Whether a structured, online or blended model beats `auto`, on the days before the yardstick's test days."""

import argparse
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client

import dkernel
from benchmarks.yardstick import FLEETS, yardstick
from dkernel.cluster.kinds.local import Local

KINDS = ("pl_ar_narx", "periodic_arx", "adaptive", "online_svr")
SHARES = (1.0, 0.5, 0.25)
MOST_TEST_DAYS = 120


def errors(fleet: Any, kinds: tuple[str, ...], client: Client) -> dict[str, pd.DataFrame]:
    """Each kind's errors with its default settings, with a column for each meter."""
    found = {}
    with TemporaryDirectory() as folder:
        job = yardstick().write_job(fleet, Path(folder))
        text = job.read_text("utf-8")
        for kind in kinds:
            job.write_text(f'{text}[model]\nkind = "{kind}"\n', "utf-8")
            table = dkernel.backtest(job, client=client).read()
            found[kind] = table.assign(e=table.forecast - table.actual).pivot(index="time", columns="meter", values="e")
    return found


def ratios(name: str, n_meters: int, client: Client) -> dict[tuple[str, float], float]:
    """The geometric mean over evenly spaced meters of a blend's RMSE over that of `auto`."""
    fleet = yardstick().public_fleet(name)
    fleet = replace(fleet, load=fleet.load.iloc[: fleet.split], test_days=min(fleet.test_days, MOST_TEST_DAYS))
    some = replace(fleet, load=fleet.load.iloc[:, :: -(-fleet.load.shape[1] // n_meters)])
    auto = errors(fleet, ("auto",), client)["auto"][list(map(str, some.load))]
    return {
        (kind, share): np.exp(np.log(((share * own + (1 - share) * auto) ** 2).mean() / (auto**2).mean()).mean() / 2)
        for kind, own in errors(some, KINDS, client).items()
        for share in SHARES
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=FLEETS)
    parser.add_argument("--meters", type=int, default=3, help="of each fleet; `auto` is still fitted on all")
    parser.add_argument("--workers", type=int)
    arguments, columns = parser.parse_args(), {}
    with Local(workers=arguments.workers).start() as client:
        for name in arguments.fleets:
            columns[name] = ratios(name, arguments.meters, client)
            table = pd.DataFrame(columns).rename_axis(["kind", "its share"])
            print(table.assign(mean=np.exp(np.log(table).mean(axis=1))).round(3), flush=True)


if __name__ == "__main__":
    main()
