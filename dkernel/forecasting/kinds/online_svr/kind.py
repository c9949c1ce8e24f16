"""Exact online SVRs: one for each slot of the day, or one for all, that learn every reading as it arrives."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from dkernel.forecasting.features.online import Vectors, lag_vectors, range_scaling, rich_vectors
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State, TooFewReadings, Values, check_above, checked_kernel
from dkernel.forecasting.kinds.direct import Scaling, learnable
from dkernel.forecasting.kinds.online_svr.model import PARAMETERS, Model, Samples, choose_parameters
from dkernel.forecasting.plan import Plan
from dkernel.kernels.spec import from_spec
from dkernel.timegrid import Grid
from dkernel.tuning.swarm import SEARCHES

_RANGES = {
    "rich": {"epsilon": (0.003, 0.1), "C": (0.1, 40.0), "lengthscale": (3.0, 10.0)},
    "lags": {"epsilon": (0.001, 0.05), "C": (0.1, 50.0), "lengthscale": (0.7, 10.0)},
}
_DAILY_LAGS = 48
_FEWEST_DAYS = 2
_CATCH_UP_DAYS = 366  # how long after a fit a forecast still learns every reading since


@dataclass(frozen=True, kw_only=True)
class Online(Kind):
    """``kind = "online_svr"``.

    Attributes
    ----------
    strategy : {"direct", "single"}
        A model for each slot of the day, or one for all of them.
    inputs : {"rich", "lags"}
        The features of the default kind, or `lags` earlier readings and the covariates.
    lags : int or None
        By default 48 days for "direct", and a day's readings for "single".
    epsilon, C, lengthscale : float, (low, high) or None
        A range is searched for each model; None stands for a range that suits `inputs`.
        `lengthscale` multiplies the kernel's own.
    max_samples : int
        The window of each model.
    validation : int
        How many of a model's latest samples the search scores.
    """

    strategy: Literal["direct", "single"] = "direct"
    inputs: Literal["rich", "lags"] = "rich"
    lags: int | None = None
    kernel: str | dict[str, Any] = "RBF"
    epsilon: Values | None = None
    C: Values | None = None
    lengthscale: Values | None = None
    max_samples: int = 500
    validation: int = 144
    search: Literal["pso", "cuckoo"] = "pso"
    population: int = 6
    generations: int = 4

    def __post_init__(self) -> None:
        checked_kernel(self.kernel)
        check_above(self, lags=0, max_samples=0, validation=0, population=1, generations=0)
        if self.lags and self.inputs != "lags":
            raise ValueError('lags has no effect on the rich inputs. Add inputs = "lags", or remove it.')
        for name in PARAMETERS:
            self._range(name)

    @property
    def memory_days(self) -> int:
        return super().memory_days + _CATCH_UP_DAYS + ((self.lags or 0) if self.strategy == "direct" else 0)

    def n_parts(self, grid: Grid) -> int:
        return grid.slots if self.strategy == "direct" else 1

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        parts = self.split(load, plan)
        if tuned:
            for number, part in enumerate(parts):
                part["parameters"] = {name: tuned[name][number] for name in PARAMETERS}
        children = rng.spawn(len(parts))
        return self.join([self.fit_part(part, child) for part, child in zip(parts, children, strict=True)], load, plan)

    def refit(self, previous: Fit, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None) -> Fit:
        return self.join([self.fit_part(part, rng) for part in self.split(load, plan, previous)], load, plan, previous)

    def split(self, load: np.ndarray, plan: Plan, previous: Fit | None = None) -> list[State]:
        if previous is None:
            return [{"samples": samples} for samples in self._training_samples(load, plan)]
        stop = int(plan.target.max()) + 1
        models, by_part = self._catch_up(previous.state, load, plan, stop, stop)
        return [{"model": vars(model), "samples": new} for model, new in zip(models, by_part, strict=True)]

    def fit_part(self, part: State, rng: Rng) -> State:
        kernel, samples = from_spec(self.kernel), Samples(*part["samples"])
        if "model" in part:
            none = samples.take(slice(0))
            model, _ = Model(**part["model"]).advance(kernel, self.max_samples, samples, none.X, none.ticks)
            return {"model": vars(model)}
        parameters, table = part.get("parameters"), dict[str, list[Any]]()
        if parameters is None:
            search = partial(SEARCHES[self.search], population=self.population, generations=self.generations, rng=rng)
            ranges = self.search_ranges
            parameters, table = choose_parameters(kernel, self.max_samples, samples, self.validation, ranges, search)
        return {"model": vars(Model.fit(kernel, self.max_samples, samples, **parameters)), "search": table}

    def join(self, parts: Sequence[State], load: np.ndarray, plan: Plan, previous: Fit | None = None) -> Fit:
        if previous is not None:
            return Fit(previous.state | {"models": [part["model"] for part in parts]}, previous.tuned)
        scaling, models = self._scaling(load, plan), [part["model"] for part in parts]
        search = defaultdict[str, list[Any]](list)
        for slot, part in enumerate(parts):
            if table := part["search"]:
                scores = {"slot": [slot] * len(table["rmse"]), "rmse": [error * scaling.std for error in table["rmse"]]}
                for name, column in (table | scores).items():
                    search[name] += column
        # Later samples must be laid out as these were: mostly from origins at this time of day.
        origins = np.unique(plan.origin)
        usual = origins[plan.clock.slot[origins] == np.bincount(plan.clock.slot[origins]).argmax()][-1]
        state = {"scaling": vars(scaling), "origin": int(usual + plan.clock.first), "models": models}
        return Fit(state, {name: [model[name] for model in models] for name in PARAMETERS}, dict(search))

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        queries = self._vectors(load, plan, np.arange(len(plan)), Scaling(**state["scaling"]))
        models, by_part = self._catch_up(state, load, plan, int(plan.cutoff.min()), int(plan.cutoff.max()))
        parts = np.where(np.isfinite(queries.X).all(axis=1), self._parts(plan), -1)
        kernel, y, cutoffs = from_spec(self.kernel), np.full(len(plan), np.nan), plan.cutoff + plan.clock.first
        for part, (model, new) in enumerate(zip(models, by_part, strict=True)):
            if (rows := parts == part).any():
                y[rows] = model.advance(kernel, self.max_samples, new, queries.X[rows], cutoffs[rows])[1]
        return queries.base + queries.unit * y

    @property
    def search_ranges(self) -> dict[str, tuple[float, float]]:
        return {name: self._range(name) for name in PARAMETERS}

    def _range(self, name: str) -> tuple[float, float]:
        setting = getattr(self, name)
        values = np.atleast_1d(_RANGES[self.inputs][name] if setting is None else setting)
        is_valid = len(values) in (1, 2) and 0 < values[0] <= values[-1] < np.inf
        if not (is_valid or (name == "epsilon" and setting == 0)):
            raise ValueError(f"{name} must be a number above 0, or a range [low, high] to search; got {setting!r}.")
        return float(values[0]), float(values[-1])

    def _parts(self, plan: Plan) -> np.ndarray:
        """The model of each row."""
        return plan.clock.slot[plan.target] * (self.strategy == "direct")

    def _scaling(self, load: np.ndarray, plan: Plan) -> Scaling:
        return Scaling.of(load, plan) if self.inputs == "rich" else range_scaling(load, plan)

    def _vectors(self, load: np.ndarray, plan: Plan, rows: np.ndarray, scaling: Scaling) -> Vectors:
        if self.inputs == "rich":
            return rich_vectors(load, plan, rows, scaling)
        daily = self.strategy == "direct"
        return lag_vectors(
            load, plan, rows, scaling, self.lags or (_DAILY_LAGS if daily else plan.clock.grid.slots), daily
        )

    def _samples(self, load: np.ndarray, plan: Plan, by_part: list[np.ndarray], scaling: Scaling) -> list[Samples]:
        """The samples of each array of rows."""
        rows = np.concatenate(by_part)
        vectors, target = self._vectors(load, plan, rows, scaling), plan.target[rows]
        y = (load[target] - vectors.base) / vectors.unit
        # Lags with no reading in reach at all are put in the middle of the range.
        samples = Samples(np.nan_to_num(vectors.X, nan=0.5), y, target + plan.clock.first)
        return [samples.take(part) for part in np.split(np.arange(len(rows)), np.cumsum(list(map(len, by_part)))[:-1])]

    def _training_samples(self, load: np.ndarray, plan: Plan) -> list[Samples]:
        usable, part_of = learnable(load, plan), self._parts(plan)
        parts = range(self.n_parts(plan.clock.grid))
        if usable.sum() < _FEWEST_DAYS * plan.clock.grid.slots:
            raise TooFewReadings
        by_part = [np.flatnonzero(usable & (part_of == part))[-self.max_samples - self.validation :] for part in parts]
        return self._samples(load, plan, by_part, self._scaling(load, plan))

    def _catch_up(
        self, state: State, load: np.ndarray, plan: Plan, first: int, last: int
    ) -> tuple[list[Model], list[Samples]]:
        """The models without what they have learnt from position `first` on, and their new samples before `last`."""
        models = [Model(**model).before(first + plan.clock.first) for model in state["models"]]
        starts = np.array([model.ticks[-1] + 1 - plan.clock.first if len(model.y) else 0 for model in models])
        layout = plan.derived(Plan.training_rows, state["origin"])
        rows = learnable(load, layout) & (layout.target >= starts[self._parts(layout)]) & (layout.target < last)
        if not rows.any():
            return models, [Samples(model.X[:0], model.y[:0], model.ticks[:0]) for model in models]
        new = layout.only(rows)
        part_of = self._parts(new)
        by_part = [np.flatnonzero(part_of == part) for part in range(len(models))]
        # A sample that is out of the window again before the first forecast leaves no trace.
        by_part = [rows[max((new.target[rows] < first).sum() - self.max_samples, 0) :] for rows in by_part]
        return models, self._samples(load, new, by_part, Scaling(**state["scaling"]))
