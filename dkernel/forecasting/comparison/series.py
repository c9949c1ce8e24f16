"""Methods that extend an evenly spaced series. They get one that follows the local clock and has no gaps."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.comparison.base import Adapter
from dkernel.forecasting.comparison.selection import Selection, filled
from dkernel.forecasting.kinds.base import Fit, Rng, State, TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import DAY, Grid, Span

_FEWEST_STEPS = 6


@dataclass(frozen=True)
class History:
    """A series up to a cutoff, and what is known of the steps that follow.

    Every day has the same slots: the hour that spring skips is filled in, and the hour that autumn
    repeats counts once. Days that are not selected are left out.

    Attributes
    ----------
    y : ndarray of shape (n_past,)
    periods : tuple of int
        The day, and the week if the series has two whole ones of all days.
    cells : ndarray of shape (n_past + n_future,)
        Local times, in slots since 1970.
    covariates : dict of ndarray of shape (n_past + n_future,)
    day_off, holiday : ndarray of shape (n_past + n_future,)
    """

    y: np.ndarray
    periods: tuple[int, ...]
    slots: int
    cells: np.ndarray
    covariates: dict[str, np.ndarray]
    day_off: np.ndarray
    holiday: np.ndarray

    @property
    def n_future(self) -> int:
        """The steps to forecast."""
        return len(self.cells) - len(self.y)


@dataclass(frozen=True, kw_only=True)
class Series(Adapter):
    """A method whose parameters are estimated at each refit, and whose state is brought up to each origin.

    Attributes
    ----------
    slides : bool
        Whether `extend` gets the latest window. Otherwise it gets all since the start of the one
        that `estimate` had.
    """

    selection: Selection = field(default_factory=Selection)

    slides: ClassVar[bool] = True
    schedule: ClassVar[dict[str, str]] = {"window": "56d"}

    @property
    def memory_days(self) -> int:
        return 8  # The fallbacks need a week.

    def on(self, selection: Selection) -> Self:
        return replace(self, selection=selection)

    @abstractmethod
    def estimate(self, history: History) -> Any:
        """The library's model of `history`."""

    @abstractmethod
    def extend(self, model: Any, history: History) -> np.ndarray:
        """The `n_future` steps that follow a later history."""

    def check(self) -> None:
        """A rehearsal, on three weeks of six readings a day."""
        clock, spans = Clock.over(Grid(DAY // 6), 0, 6 * 21), (Span(DAY), Span(0))
        load = 3 + np.sin(np.pi * clock.slot / 3) + np.random.default_rng(0).normal(0, 0.1, len(clock))
        plan = Plan.training(clock, {}, *spans, 0)
        replace(self, selection=Selection()).fit(load, plan, np.random.default_rng(0))

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        table = _Table(load, plan, self.selection)
        end = table.cell.max() + 1
        history = table.history(table.past(end, len(load)), np.empty(0, int), len(load))
        return Fit({"model": self.estimate(history), "periods": history.periods, "start": history.cells[0]})

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        table, forecast = _Table(load, plan, self.selection), np.full(len(plan), np.nan)
        for rows in np.split(np.arange(len(plan)), np.flatnonzero(np.diff(plan.origin)) + 1):
            cutoff, targets = plan.cutoff[rows[0]], table.cell[plan.target[rows]]
            # In the repeated hour a target's slot can come before the cutoff's.
            end = min(table.cell[cutoff], targets.min())
            future = table.between(end, targets.max() + 1)
            try:
                past = table.past(end, cutoff) if self.slides else table.between(state["start"] - table.offset, end)
                history = table.history(past, future, cutoff, state["periods"])
            except TooFewReadings:
                continue
            forecast[rows] = self.extend(state["model"], history)[np.searchsorted(future, targets)]
        return forecast


class _Table:
    """A load laid out by cells: ``day · slots + slot``, with the days counted from the clock's first."""

    def __init__(self, load: np.ndarray, plan: Plan, selection: Selection) -> None:
        clock = self.clock = plan.clock
        self.selection, self.slots = selection, clock.grid.slots
        self.cell, self.offset = clock.day * self.slots + clock.slot, int(clock.dates[0].astype(int)) * self.slots
        self.cells = np.flatnonzero(selection.days(clock).repeat(self.slots))
        self.load, self.position = clock.by_day(load).ravel(), clock.at.ravel()
        self.covariates = {name: clock.by_day(values).ravel() for name, values in plan.covariates.items()}
        self.calendar = clock.day_off(), clock.holiday()

    def between(self, start: int, end: int) -> np.ndarray:
        return self.cells[np.searchsorted(self.cells, start) : np.searchsorted(self.cells, end)]

    def past(self, end: int, cutoff: int) -> np.ndarray:
        """The window before the cell `end`, from its first reading on."""
        cells = self.selection.latest(self.between(0, end), self.clock)
        known = ~np.isnan(self._known(cells, cutoff))
        return cells[known.argmax() :] if known.any() else cells[:0]

    def history(
        self, past: np.ndarray, future: np.ndarray, cutoff: int, periods: tuple[int, ...] | None = None
    ) -> History:
        y, cells, slots = self._known(past, cutoff), np.append(past, future), self.slots
        if periods is None:
            has_weeks = self.selection.days_off is None and len(y) >= 14 * slots
            periods = (slots,) * (slots > 1) + (7 * slots,) * has_weeks
        if np.count_nonzero(~np.isnan(y)) < max(slots, _FEWEST_STEPS) or len(y) < max((2 * slots, *periods)):
            raise TooFewReadings
        covariates = {
            name: np.zeros(len(cells)) if np.isnan(values[cells]).all() else filled(values[cells], (slots,))
            for name, values in self.covariates.items()
        }
        day_off, holiday = (days[cells // slots] for days in self.calendar)
        return History(filled(y, periods), periods, slots, cells + self.offset, covariates, day_off, holiday)

    def _known(self, cells: np.ndarray, cutoff: int) -> np.ndarray:
        return np.where(self.position[cells] < cutoff, self.load[cells], np.nan)
