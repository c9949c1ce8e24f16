"""Scoring points of a search on the cluster: one task for each meter and each factorisation."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.engine.window import Window
from dkernel.errors import InputError, describe
from dkernel.forecasting.evaluation.held_out import over_folds, rolling_folds, squared_error
from dkernel.forecasting.fit_series import fit_global, fit_series, meter_rng, pooled_sample, unfit_reason
from dkernel.forecasting.forecast_series import forecast_series
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.kinds.base import Kind, State, TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.job.parsing import build
from dkernel.job.schema import Job
from dkernel.store.tiles import LoadSlice
from dkernel.tuning.spaces import Point

_FEWEST_DAYS = 14


@dataclass(frozen=True)
class Meter:
    """A meter's id, and where its readings are."""

    id: str
    loads: LoadSlice

    def read(self, window: Window) -> np.ndarray:
        """The readings to fit on. Raises `TooFewReadings` for a meter that gets no model."""
        load = window.read(self.loads)[0]
        if unfit_reason(load, window.plan):
            raise TooFewReadings
        return load


@dataclass(frozen=True)
class Scoring:
    """Settings for the tasks of one search."""

    window: Window
    seed: int
    folds: str
    n_folds: int


@dataclass
class Trials:
    """The `Evaluate` of a job, which keeps a row of the table for each meter and point that it scores.

    A point's loss is the mean over the meters of its RMSE over the meter's standard deviation.
    """

    job: Job
    meters: list[Meter]
    scoring: Scoring
    runner: Runner
    rows: list[dict[str, Any]] = field(default_factory=list)
    losses: dict[tuple[str, float], tuple[Point, float]] = field(default_factory=dict)
    rounds: int = 0

    def __call__(self, points: list[Point], share: float) -> np.ndarray:
        """The loss of each point, on the latest `share` of the rows. No point is scored twice."""
        self.rounds += 1
        groups = list(self._groups({repr(p): p for p in points if (repr(p), share) not in self.losses}.values()))
        shared = [self._shared(kind, share) for kind, _ in groups]
        items = [
            (kind, states, meter) for (kind, _), states in zip(groups, shared, strict=True) for meter in self.meters
        ]
        results = iter(self.runner.run(f"tune, round {self.rounds}", partial(_score, self.scoring, share), items))
        scored, relative = [], []
        for _, members in groups:
            outcomes = [next(results) for _ in self.meters]
            for i, point in enumerate(members):
                rows = [_row(errors[i % len(errors)], std, error) for errors, std, error in outcomes]
                head = {"point": point, "round": self.rounds, "share": share}
                self.rows += [{"meter": meter.id} | head | row for meter, row in zip(self.meters, rows, strict=True)]
                scored.append(point)
                relative.append([np.inf if row["error"] else row["relative_rmse"] for row in rows])
        # A meter that no point can be scored on says nothing; a point that fails where others do not is out.
        table = np.array(relative).reshape(len(scored), len(self.meters))
        for point, row in zip(scored, table[:, np.isfinite(table).any(axis=0)], strict=True):
            loss = float(row.mean()) if len(row) and np.isfinite(row).all() else np.inf
            self.losses[repr(point), share] = point, loss
        return np.array([self.losses[repr(point), share][1] for point in points])

    def _groups(self, points: Iterable[Point]) -> Iterator[tuple[Kind, list[Point]]]:
        """Kinds to score, each with the points that it stands for: one, or several that differ only in C."""
        groups = defaultdict(list)
        for point in points:
            is_shared = kind_at(self.job, point).cv_folds and isinstance(point.get("C"), int | float)
            groups[repr(point | {"C": None} if is_shared else point)].append(point)
        for members in groups.values():
            along = {"C": [point["C"] for point in members]} if len(members) > 1 else {}
            yield kind_at(self.job, members[0] | along), members

    def _shared(self, kind: Kind, share: float) -> list[dict[str, State]]:
        """For each fold, the global model of the tuned meters, if the kind has one."""
        window, n_folds = self.scoring.window, self.scoring.n_folds
        n_meters, n_rows = kind.sample_sizes(len(self.meters), window.stop - window.first)
        if not n_meters:
            return [{}] * n_folds
        task = partial(_fit_shared, self.scoring, share, kind, self.meters[:n_meters], n_rows)
        return self.runner.run("fit the fleet", task, range(n_folds))


def kind_at(job: Job, point: Point) -> Kind:
    """The job's kind, with the keys of `point` set. A key such as "base.C" reaches into a table."""
    keys = {key: value for key, value in job.model.items() if key != "kind"}
    for name, value in point.items():
        table, _, inner = name.partition(".")
        if inner and not isinstance(keys.get(table), dict):
            raise InputError(f"tune.space has {name!r}, but [model] has no table {table!r}. Add {table} = {{ ... }}.")
        keys[table] = keys[table] | {inner: value} if inner else value
    try:
        return build(kind_class(job.kind_name), keys, "model")
    except InputError as error:
        raise InputError(f"tune.space: {error}") from None


def own_search(scoring: Scoring, kind: Kind, meter: Meter) -> tuple[dict[str, list[Any]], float, str | None]:
    """The table of the search that training makes, the meter's standard deviation, and why it failed."""
    try:
        load = meter.read(scoring.window)
    except TooFewReadings:
        return {}, np.nan, None
    model = fit_series(
        kind,
        load,
        replace(scoring.window.plan_for(meter.id, load), quantiles=()),
        meter_rng(scoring.seed, meter.id),
        {},
    )
    return model.search, float(np.nanstd(load)), model.error


def _row(errors: np.ndarray, std: float, error: str | None) -> dict[str, Any]:
    rmse, by_fold = float(over_folds(errors)), np.sqrt(errors[np.isfinite(errors)])
    spread = float(by_fold.std(ddof=1)) if len(by_fold) > 1 else np.nan
    return {"rmse": rmse, "rmse_std": spread, "relative_rmse": rmse / std, "error": error}


def _score(
    scoring: Scoring, share: float, item: tuple[Kind, list[dict[str, State]], Meter]
) -> tuple[np.ndarray, float, str | None]:
    """Mean squared errors by C and fold, the meter's standard deviation, and why it failed."""
    kind, shared, meter = item
    errors = np.full((1, scoring.n_folds), np.nan)
    try:
        load = meter.read(scoring.window)
    except TooFewReadings:
        return errors, np.nan, None
    plan = scoring.window.plan_for(meter.id, load)
    try:
        if kind.cv_folds:
            rng = meter_rng(scoring.seed, meter.id)
            errors = kind.cross_validate(load, plan, rng, scoring.folds, scoring.n_folds, share)
        else:
            for fold, (past, future) in enumerate(plan.derived(rolling_folds, scoring.n_folds)):
                rng = meter_rng(scoring.seed, meter.id)
                model = fit_series(kind, _latest(load, past, share), past, rng, shared[fold])
                if model.error:
                    return errors * np.nan, np.nan, model.error
                if model.state is not None:
                    profile = np.zeros((2, plan.clock.grid.slots))
                    forecast = forecast_series(kind, model, load, future, shared[fold], profile).forecast
                    errors[0, fold] = squared_error(forecast, load, future)
    except TooFewReadings:
        pass
    except Exception as error:  # One point's failure must not lose the rest of the table.
        return errors, np.nan, describe(error)
    return errors, float(np.nanstd(load)), None


def _fit_shared(
    scoring: Scoring, share: float, kind: Kind, meters: list[Meter], n_rows: int, fold: int
) -> dict[str, State]:
    samples = []
    for meter in meters:
        with suppress(TooFewReadings):
            load = meter.read(scoring.window)
            past, _ = scoring.window.plan_for(meter.id, load).derived(rolling_folds, scoring.n_folds)[fold]
            load = _latest(load, past, share)
            samples.append(pooled_sample(kind, load, past, n_rows, meter_rng(scoring.seed, meter.id)))
    state = fit_global(kind, samples, scoring.seed)
    return {"fleet": state} if state else {}


def _latest(load: np.ndarray, past: Plan, share: float) -> np.ndarray:
    """The load over the clock of `past`, with gaps in place of all but its latest `share`."""
    known = load[: len(past.clock)].copy()
    known[: -max(round(share * len(known)), _FEWEST_DAYS * past.clock.grid.slots)] = np.nan
    return known
