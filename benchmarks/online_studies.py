"""Vrablecová's studies of the online SVR, on public data. Every figure is a MAPE in percent.

Parameters are searched before the test, at the default size of search, and the models then learn as the test goes on.
`auto` is fitted once. Only the study of inputs has a covariate; the others are one step ahead, on "lags". LIBSVM runs
at its default tolerance. The two searches get 24 and 22 evaluations, over five seeds. Our cuckoo search is the form
with Lévy flights and abandoned nests, where the paper's birds each lay several eggs.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.stats import wilcoxon
from sklearn.svm import SVR
from threadpoolctl import threadpool_limits

from benchmarks.common import read
from dkernel import OnlineSVR
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.base import Kind
from dkernel.forecasting.kinds.online_svr.kind import Online
from dkernel.forecasting.plan import Plan
from dkernel.kernels import RBF
from dkernel.timegrid import Grid, Span

STEP = "30min"
ONE_STEP = Online(strategy="single", inputs="lags")
Column = dict[str, float]


@dataclass(frozen=True)
class Case:
    """A half-hourly series that is tested for some days from `start`: one step ahead, and a day ahead."""

    load: pd.Series
    temperature: pd.Series | None
    region: str
    start: str
    step_days: int
    day_days: int

    def plans(self, horizon: str, weather: bool = False) -> tuple[Plan, Plan]:
        """The training and the test plan."""
        grid, spans = Grid(1800, str(self.load.index.tz)), (Span.parse(horizon), Span.parse("0h"))
        first, start = int(self.load.index[0].timestamp()) // grid.step, grid.tick(self.start, "start")
        known = {"temperature": self.temperature.to_numpy(float)} if weather and self.temperature is not None else {}
        past = {name: values[: start - first] for name, values in known.items()}
        origins = grid.after(start, spans[0], np.arange(48 * self.step_days if horizon == STEP else self.day_days))
        return (
            Plan.training(Clock.over(grid, first, start, self.region), past, *spans, start),
            Plan.forecasting(Clock.over(grid, first, first + len(self.load), self.region), known, *spans, origins),
        )

    def errors(self, kind: Kind | str, horizon: str = STEP, weather: bool = False, seed: int = 0) -> np.ndarray:
        """Absolute percentage errors of a kind that is tuned and fitted before the test, or of a baseline."""
        (past, future), load = self.plans(horizon, weather), self.load.to_numpy(float)
        if isinstance(kind, str):
            forecast = baseline_forecasts(load, future)[kind]
        else:
            fit = kind.fit(load[: len(past.clock)], past, np.random.default_rng(seed))
            forecast = kind.predict(fit.state, load, future)
        return 100 * abs(forecast / load[future.target] - 1)


def cases() -> dict[str, Case]:
    """The three series."""
    victoria = read("vic_elec/vic_elec.parquet").loc["2013-07":]
    taylor = read("taylor/taylor.parquet")["demand"].tz_localize("Europe/London")
    swiss = read("swiss_households/load.parquet").sum(axis=1).resample(STEP).sum().tz_localize("Europe/Zurich")
    weather = read("swiss_households/weather.parquet")["TEMP"].tz_localize("Europe/Zurich")
    return {
        "taylor": Case(taylor, None, "GB-ENG", "2000-07-31", 28, 28),
        "vic_elec": Case(victoria["Demand"], victoria["Temperature"], "AU-VIC", "2014-07-01", 28, 184),
        "swiss": Case(swiss, weather.reindex(swiss.index).interpolate(), "CH", "2018-12-03", 14, 14),
    }


def batch(case: Case) -> Column:
    """The first two test days, against LIBSVM fitted afresh at every step. The parameters are the paper's."""
    load, start = case.load.to_numpy(float), len(case.plans(STEP)[0].clock) - 48
    low, size = load[: start + 48].min(), np.ptp(load[: start + 48])
    X, y = sliding_window_view((load[:-1] - low) / size, 48), (load[48:] - low) / size
    steps, column = np.arange(start, start + 48 * min(case.step_days, 2)), {}
    for window in (20, 100, 500):
        model = OnlineSVR(RBF((2 * 0.15) ** -0.5), 5.0, 0.01, max_samples=window).fit(X[: start - 1], y[: start - 1])
        peer = SVR(C=5.0, epsilon=0.01, gamma=0.15)
        forecasts = {
            "online": [model.partial_fit(X[i - 1 : i], y[i - 1 : i]).predict(X[i : i + 1])[0] for i in steps],
            "LIBSVM": [peer.fit(X[i - window : i], y[i - window : i]).predict(X[i : i + 1])[0] for i in steps],
        }
        for name, values in forecasts.items():
            column[f"{window} vectors, {name}"] = (
                100 * abs((low + size * np.array(values)) / load[steps + 48] - 1).mean()
            )
    return column


def kernels(case: Case) -> Column:
    """One step ahead from the last 48 readings, with each kernel tuned."""
    specs = {"RBF": "RBF", "linear": "Linear"}
    specs |= {f"polynomial, degree {degree}": {"name": "Polynomial", "degree": degree} for degree in (2, 4)}
    return {name: case.errors(replace(ONE_STEP, kernel=spec)).mean() for name, spec in specs.items()}


def sizes(case: Case) -> Column:
    """The paper's parameters, with the lengthscale in proportion to the root of the vector's size."""
    fixed = replace(ONE_STEP, epsilon=0.001, C=5.309)
    return {
        f"{window:,} vectors of {lags:,}": case.errors(
            replace(fixed, max_samples=window, lags=lags, lengthscale=(lags / 48 / (2 * 0.266)) ** 0.5)
        ).mean()
        for window, lags in [(100, 48), (500, 48), (1000, 48), (500, 336), (1000, 336), (500, 1008)]
    }


def searches(case: Case) -> Column:
    """Five seeds of 22 to 24 evaluations each. The test pairs the days' errors, averaged over the seeds."""
    kinds = {"particle swarm": ONE_STEP, "cuckoo search": replace(ONE_STEP, search="cuckoo", generations=3)}
    daily = {
        name: np.mean([case.errors(kind, seed=seed).reshape(-1, 48).mean(axis=1) for seed in range(5)], axis=0)
        for name, kind in kinds.items()
    }
    return {name: errors.mean() for name, errors in daily.items()} | {"Wilcoxon p": wilcoxon(*daily.values()).pvalue}


def inputs(case: Case) -> Column:
    """Both sets of inputs at both horizons, beside the default kind and a baseline. All get the temperature."""
    column = {}
    for horizon, strategy, baseline in [(STEP, "single", "persistence"), ("1d", "direct", "last_week")]:
        kinds = {name: Online(strategy=strategy, inputs=name) for name in ("lags", "rich")}
        for name, kind in (kinds | {"auto": Auto(), baseline: baseline}).items():
            column[f"{horizon}, {name}"] = case.errors(kind, horizon, weather=True).mean()
    return column


STUDIES: dict[str, Callable[[Case], Column]] = {f.__name__: f for f in (batch, kernels, sizes, searches, inputs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES), help="the studies to run")
    parser.add_argument("--quick", action="store_true", help="two days of the shortest series")
    arguments, series = parser.parse_args(), cases()
    if arguments.quick:
        series = {"swiss": replace(series["swiss"], step_days=2, day_days=2)}
    with threadpool_limits(1):
        for study in arguments.only:
            table = pd.DataFrame({name: STUDIES[study](case) for name, case in series.items()})
            print(f"\n{study}: {STUDIES[study].__doc__}\n{table.round(4)}", flush=True)
