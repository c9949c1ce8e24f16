"""Kinds that wrap another: a sliding window, refits in memory, and a model for each type of day."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dkernel.errors import describe
from dkernel.forecasting.comparison.libraries import quiet
from dkernel.forecasting.comparison.selection import Selection, selected
from dkernel.forecasting.fit_series import unfit_reason
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State, TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import Span

_failures: ContextVar[list[str]] = ContextVar("failures")


@contextmanager
def noting_failures() -> Iterator[list[str]]:
    """A list that gains the reason whenever a `Refitted` kind cannot forecast."""
    token = _failures.set([])
    try:
        yield _failures.get()
    finally:
        _failures.reset(token)


@dataclass(frozen=True, kw_only=True)
class _Wrapper(Kind):
    """It takes its `transform` for itself: a workflow applies only the outermost kind's."""

    inner: Kind

    @property
    def has_quantiles(self) -> bool:  # type: ignore[override]
        return self.inner.has_quantiles

    @property
    def memory_days(self) -> int:
        return self.inner.memory_days

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        return self._forecast(state, load, plan, shared, None)[0]

    def predict_quantiles(self, state: State, load: np.ndarray, plan: Plan, levels: np.ndarray) -> np.ndarray:
        return self._forecast(state, load, plan, None, levels)

    def _forecast(
        self, state: State, load: np.ndarray, plan: Plan, shared: State | None, levels: np.ndarray | None
    ) -> np.ndarray:
        """A row for each of `levels`, or one for the point forecast."""
        with quiet():
            return _forecast(self.inner, state, load, plan, shared, levels)

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        return self.inner.sample_sizes(n_meters, n_positions)


@dataclass(frozen=True, kw_only=True)
class Selected(_Wrapper):
    """A kind that is trained on a `Selection` of the rows. Their inputs still look further back."""

    selection: Selection

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        with quiet():
            fit = self.inner.fit(load, plan.derived(selected, self.selection), rng, shared, tuned)
        return replace(fit, held_out=None)

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State:
        return self.inner.sample(load, plan.derived(selected, self.selection), n_rows, rng)

    def fit_shared(self, samples: Sequence[State], rng: Rng) -> State | None:
        with quiet():
            return self.inner.fit_shared(samples, rng)


@dataclass(frozen=True, kw_only=True)
class Refitted(_Wrapper):
    """A kind whose models are never saved: `fit` only notes when they are due, and `predict` trains them.

    Attributes
    ----------
    history_days : int
        The most days of readings that a model is given.
    every : Span or None
        A new model is due this often, counted from the first origin.
    """

    history_days: int
    every: Span | None = None
    # Quantiles and scenarios ask the same model several times.
    _latest: dict[Any, State] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def memory_days(self) -> int:
        return max(self.history_days, self.inner.memory_days)

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        clock = plan.clock
        origin = clock.first + len(clock) + clock.grid.steps(plan.delay)
        return Fit({"origin": origin, "seed": int(rng.integers(2**62))})

    def _forecast(
        self, state: State, load: np.ndarray, plan: Plan, shared: State | None, levels: np.ndarray | None
    ) -> np.ndarray:
        values, due = _blank(plan, levels), self._due(state["origin"], plan)
        with threadpool_limits(1):  # The runner's limit misses a library that was loaded after its first task.
            for origin in np.unique(due).tolist():
                rows = np.flatnonzero(due == origin)
                try:
                    model = self._model(state["seed"], load, plan, origin)
                    part = plan if len(rows) == len(plan) else plan.only(rows)
                    values[:, rows] = super()._forecast(model, load, part, None, levels)
                except TooFewReadings:
                    _failures.get([]).append("Its window has too few readings.")
                except Exception as error:  # These rows fall back, and the next model may do better.
                    _failures.get([]).append(describe(error))
        return values

    def _due(self, first: int, plan: Plan) -> np.ndarray:
        """For each row, the tick at which its model is trained. It is never after the row's origin."""
        grid, origins = plan.clock.grid, plan.origin + plan.clock.first
        if self.every is None:
            return np.minimum(first, origins)
        ticks = grid.every(first, self.every, max(origins.max(), first) + 1)
        return np.minimum(ticks[np.maximum(np.searchsorted(ticks, origins, "right") - 1, 0)], origins)

    def _model(self, seed: int, load: np.ndarray, plan: Plan, origin: int) -> State:
        grid = plan.clock.grid
        stop = origin - grid.steps(plan.delay) - plan.clock.first
        start = max(stop - self.history_days * grid.slots, 0)
        if (key := (seed, origin, load[start:stop].tobytes())) not in self._latest:
            self._latest.clear()
            # Only a single plan is worth keeping for the batch's other meters.
            past = _training(plan, start, stop) if self.every else plan.derived(_training, start, stop)
            if unfit_reason(load[start:stop], past):
                raise TooFewReadings
            self._latest[key] = self.inner.fit(load[start:stop], past, np.random.default_rng(seed)).state
        return self._latest[key]


@dataclass(frozen=True, kw_only=True)
class ByDayType(_Wrapper):
    """`inner` for working days, and `other` for weekends and public holidays."""

    other: Kind

    @property
    def memory_days(self) -> int:
        return max(self.inner.memory_days, self.other.memory_days)

    @property
    def _kinds(self) -> dict[str, Kind]:
        return {"working": self.inner, "off": self.other}

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        fits = {
            days: kind.fit(load, plan, rng, (shared or {}).get(days), (tuned or {}).get(days))
            for days, kind in self._kinds.items()
        }
        return Fit({days: fit.state for days, fit in fits.items()}, {days: fit.tuned for days, fit in fits.items()})

    def _forecast(
        self, state: State, load: np.ndarray, plan: Plan, shared: State | None, levels: np.ndarray | None
    ) -> np.ndarray:
        values = _blank(plan, levels)
        for days, kind in self._kinds.items():
            rows, part = plan.derived(_of_type, days == "off")
            if len(rows):
                values[:, rows] = _forecast(kind, state[days], load, part, (shared or {}).get(days), levels)
        return values

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State:
        return {days: kind.sample(load, plan, n_rows, rng) for days, kind in self._kinds.items()}

    def fit_shared(self, samples: Sequence[State], rng: Rng) -> State | None:
        return {days: kind.fit_shared([one[days] for one in samples], rng) for days, kind in self._kinds.items()}


def _forecast(
    kind: Kind, state: State, load: np.ndarray, plan: Plan, shared: State | None, levels: np.ndarray | None
) -> np.ndarray:
    if levels is None:
        return kind.predict(state, load, plan, shared)[None]
    return kind.predict_quantiles(state, load, plan, levels)


def _blank(plan: Plan, levels: np.ndarray | None) -> np.ndarray:
    return np.full((1 if levels is None else len(levels), len(plan)), np.nan)


def _of_type(plan: Plan, days_off: bool) -> tuple[np.ndarray, Plan]:
    rows = np.flatnonzero(plan.clock.day_off()[plan.clock.day[plan.target]] == days_off)
    return rows, plan.only(rows)


def _training(plan: Plan, start: int, stop: int) -> Plan:
    """The plan that `dkernel train` would make of the positions ``start:stop``. It holds nothing later."""
    span, origin = plan.between(start, stop), plan.clock.first + stop + plan.clock.grid.steps(plan.delay)
    return replace(span.training_rows(origin), quantiles=plan.quantiles)
