"""Monte Carlo extraction against scikit-learn, profiles against statsmodels, and memory as a fleet grows."""

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.linalg import qr
from threadpoolctl import threadpool_limits

import dkernel
from benchmarks.common import scaled_fleet, seconds
from dkernel.analysis.response.counterfactual import ONE_DAY, CrossFit, PastDays
from dkernel.analysis.response.sampling import default_changes, in_range
from dkernel.analysis.response.simulation import Simulator
from dkernel.analysis.response.study import Experiment, draw
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.features.periodic_arx import Design, Inputs, filled, slot_means, typical_profile
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import Grid, Span

_INGESTED_AT_A_TIME = 256


def one_home() -> tuple[np.ndarray, Plan]:
    """A half-hourly year and its day-ahead training plan."""
    loads, weather = scaled_fleet(1)
    air = weather["temperature"].reindex(loads.index).interpolate().to_numpy(float)
    first = int(loads.index[0].timestamp()) // 1800
    clock = Clock.over(Grid(1800), first, first + len(air))
    return loads.iloc[:, 0].to_numpy(float), Plan.training(clock, {"temperature": air}, ONE_DAY, Span(0), first)


def extraction(samples: int, repeats: int) -> None:
    """The peer has as many landmarks and the same inputs, and is handed the direction of a change."""
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge
    from sklearn.pipeline import make_pipeline, make_union
    from sklearn.preprocessing import FunctionTransformer

    load, plan = one_home()
    rng, stop = np.random.default_rng(0), plan.clock.first + len(plan.clock)
    kind = kind_class("fixed_size")(lengthscale=4.0, C=1.0)
    model = CrossFit.of(kind, load, PastDays(plan, stop), rng)
    values = plan.covariates["temperature"][model.target]
    question = Experiment(kind.for_counterfactuals(), stop, "temperature", default_changes(values), 1, samples)
    direction = np.array([name.startswith("temperature:") for name in model.names]) / values.std()
    direction, X = direction.astype(np.float32), np.ascontiguousarray(model.X)
    landmarks = Nystroem(gamma=1 / 32, n_components=len(model.states[0]["model"]["weights"]), random_state=0)
    peer = make_pipeline(make_union(landmarks, FunctionTransformer()), Ridge()).fit(X, model.y.astype(np.float32))

    def theirs() -> None:
        before = peer.predict(X)
        for change in question.changes:
            rows = rng.choice(np.flatnonzero(in_range(values, change)), samples // len(question.changes))
            np.mean(peer.predict(X[rows] + np.float32(change) * direction) - before[rows])

    arguments = model, question.variable, question.ages(model)
    ours, other = seconds(lambda: draw(question, Simulator(*arguments), rng), theirs, repeats=repeats)
    print(f"Extraction, {samples:,} samples: {ours:.3f} s; scikit-learn {other:.3f} s; {other / ours:.1f}x (target 3)")


def profile(repeats: int) -> None:
    """Ours includes the stability test and the fixed point; the peer only fits the same columns."""
    from statsmodels.regression.linear_model import OLS

    load, plan = one_home()
    design, table = Design(plan, Inputs.of(plan, None, None, None)), plan.clock.by_day(load)
    days, loads = design.usable_days(load), filled(table, slot_means(table))
    # Redundant columns would leave plain least squares without a unique answer.
    exogenous = [np.hstack([design.daily[days], design.slotted[days, slot]]) for slot in range(48)]
    exogenous = [part[:, qr(part, pivoting=True)[2][: np.linalg.matrix_rank(part)]] for part in exogenous]

    def theirs() -> None:
        for slot in range(48):
            lags = loads.ravel()[(days * 48 + slot)[:, None] + np.arange(-96, 0)]
            OLS(loads[days, slot], np.hstack([lags, exogenous[slot]])).fit()

    ours, other = seconds(lambda: typical_profile(load, design), theirs, repeats=repeats)
    print(f"A year's profile: {1e3 * ours:.1f} ms; statsmodels {1e3 * other:.0f} ms; {other / ours:.1f}x (target 10)")


def fleet(sizes: tuple[int, int]) -> None:
    """Each size is clustered in a process of its own, so that the peaks of memory are its own."""
    loads, weather = scaled_fleet(sizes[-1])
    with TemporaryDirectory() as name:
        folder, stored = Path(name), 0
        (folder / "job.toml").write_text('store = "fleet.zarr"\noutput = "run"\n[data]\ncovariates = ["temperature"]')
        for size in sizes:
            for start in range(stored, size, _INGESTED_AT_A_TIME):
                loads.iloc[:, start : min(start + _INGESTED_AT_A_TIME, size)].to_parquet(folder / "table.parquet")
                dkernel.ingest(folder / "table.parquet", folder / "fleet.zarr")
            weather.to_parquet(folder / "table.parquet")
            dkernel.ingest(folder / "table.parquet", folder / "fleet.zarr", role="covariates")
            subprocess.run([sys.executable, "-m", __spec__.name, "--job", folder / "job.toml"], check=True)
            stored = size


def cluster_and_report(job: Path) -> None:
    """Print the time and the peak memory of `profiles`, and the time and the size of the report."""
    start = time.perf_counter()
    count = len(dkernel.profiles(job).clusters)
    middle = time.perf_counter()
    # This process's own ru_maxrss would count the fleet that its parent holds.
    driver = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    worker = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    size = dkernel.report(job).path.stat().st_size / 1000
    print(
        f"{count:,} meter-years: clustered in {middle - start:.0f} s, peak {driver:.0f} MB in the driver and "
        f"{worker:.0f} MB in a worker (target: flat); report {size:.0f} kB in {time.perf_counter() - middle:.1f} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--job", type=Path, help="only cluster and report on this job")
    arguments = parser.parse_args()
    if arguments.job:
        cluster_and_report(arguments.job)
    else:
        with threadpool_limits(1):
            extraction(100_000, 1 if arguments.quick else 5)
            profile(1 if arguments.quick else 5)
        fleet((8, 16) if arguments.quick else (1000, 5000))
