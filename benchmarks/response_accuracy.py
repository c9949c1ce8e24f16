"""Planted and placebo prices on real loads, and what London's dynamic tariff gives.

A random price is redrawn every half hour, 3 hours or day, and one σ of it takes 5% off the mean load, or 20% off a
single home's. A placebo is such a price with no effect, on the last 120 days. London's high price is 67.2p and its low
one 3.99p, for the usual 11.76p.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.common import read
from dkernel.analysis.response.counterfactual import ONE_DAY
from dkernel.analysis.response.sampling import persistence
from dkernel.analysis.response.study import Experiment, SeriesResponse, study
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import Grid, Span

# The steps for which each kind of random price is held.
HOLDS = (1, 6, 48)


def ask(
    table: pd.DataFrame, changes: list[float], kind: str = "auto", samples: int = 100_000, duration: int | None = None
) -> SeriesResponse:
    """The response of the column ``load`` to ``price``, beside ``temperature``."""
    grid = Grid(1800, str(table.index.tz))
    first = int(table.index[0].timestamp()) // grid.step
    stop, covariates = first + len(table), {name: table[name].to_numpy(float) for name in ("temperature", "price")}
    plan = Plan.training(Clock.over(grid, first, stop), covariates, ONE_DAY, Span(0), stop)
    duration = duration or persistence(covariates["price"] - covariates["price"].mean(), grid.slots)
    question = Experiment(kind_class(kind)().for_counterfactuals(), stop, "price", np.array(changes), duration, samples)
    answer = study(question, table["load"].to_numpy(float), plan, np.random.default_rng(0))
    if answer.status != "fitted":
        raise SystemExit(f"{answer.status}: {answer.error}")
    return answer


def random_price(size: int, hold: int, seed: int) -> np.ndarray:
    """Normal with mean 0.2 and standard deviation 0.05, redrawn every `hold` steps."""
    return np.random.default_rng([hold, seed]).normal(0.2, 0.05, size // hold + 1).repeat(hold)[:size]


def real_loads() -> dict[str, pd.DataFrame]:
    """Half-hourly years of a region, of a mean of homes and of one home."""
    victoria = read("vic_elec/vic_elec.parquet").loc["2013"]
    london = read("london_lcl/dtou_aggregate_2013.parquet").tz_localize("UTC")
    homes = read("london_lcl/load.parquet").tz_localize("UTC").reindex(london.index)
    loads = {
        "Victoria": (victoria["Demand"], victoria["Temperature"]),
        "London, mean of homes": (homes.mean(axis=1), london["Temperature"]),
        "London, one home": (homes[homes.count().idxmax()], london["Temperature"]),
    }
    return {name: pd.DataFrame({"load": load, "temperature": air}) for name, (load, air) in loads.items()}


def planted(kind: str) -> None:
    """A price one standard deviation higher takes 5% off the mean load of a sum, and 20% off a home's."""
    print("Planted effect: found over true, with its 90% interval (target 0.85 to 1.15)")
    for name, table in real_loads().items():
        true, cells = -(0.2 if "one" in name else 0.05) * table["load"].mean(), []
        for hold in HOLDS:
            price = random_price(len(table), hold, 0)
            changed = table.assign(price=price, load=table["load"] + true * (price - 0.2) / 0.05)
            found = {key: column[0] / true for key, column in ask(changed, [0.05], kind).tables["effects"].items()}
            cells.append(f"held {hold / 2:g}h: {found['effect']:.2f} ({found['high']:.2f} to {found['low']:.2f})")
        print(f"  {name:22}", "  ".join(cells), flush=True)


def placebo(kind: str, repeats: int, days: int) -> None:
    """Prices that nobody saw."""
    print(f"Placebo prices over {days} days: 90% intervals that cover zero (target about 90%)")
    covered, detected = [], []
    for name, table in real_loads().items():
        table, own = table[-48 * days :], []
        for seed in range(1, repeats + 1):
            price = random_price(len(table), HOLDS[seed % len(HOLDS)], seed + 1000 * len(covered))
            answer = ask(table.assign(price=price), [-0.05, 0.05], kind, samples=10_000)
            own.append(answer.tables["effects"]["low"][1] <= 0 <= answer.tables["effects"]["high"][1])
            detected.append(answer.detectable)
        print(f"  {name:22} {sum(own)} of {repeats}", flush=True)
        covered += own
    print(f"  all: {np.mean(covered):.1%} of {len(covered)}; called detectable: {np.mean(detected):.1%}")


def london(kind: str) -> None:
    """The steps from the normal price to the low and to the high one, for three hours."""
    print("London's dynamic tariff, 2013: change of the mean load of its homes")
    table = read("london_lcl/dtou_aggregate_2013.parquet").tz_localize("UTC")
    table = table.rename(columns=str.lower)
    low, normal, high = np.unique(table["price"].astype(float))
    for homes in ("mean_all", "mean_flex", "mean_noflex"):
        answer = ask(table.assign(load=table[homes]), [low - normal, high - normal], kind, duration=6)
        effects = pd.DataFrame(answer.tables["effects"]).set_index("change")[["effect", "low", "high"]]
        for change, (effect, least, most) in (effects / table[homes].mean()).iterrows():
            print(f"  {homes:12} {change:+.4f} GBP/kWh: {effect:+.1%} ({least:+.1%} to {most:+.1%})")
        print(f"  {homes:12} detectable: {answer.detectable}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--kind", default="auto")
    arguments = parser.parse_args()
    planted(arguments.kind)
    london(arguments.kind)
    placebo(arguments.kind, 3 if arguments.quick else 60, 120)
