"""The history that a comparison method gets: its window, its day types, and its gaps filled."""

from dataclasses import dataclass

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import DAY, Span


@dataclass(frozen=True)
class Selection:
    """The latest `window` of all days, of the working days, or of the days off.

    Attributes
    ----------
    window : Span or None
        It counts selected days only: "4d" of days off is two weekends.
    days_off : bool or None
        None for all days.
    """

    window: Span | None = None
    days_off: bool | None = None

    @property
    def reach_days(self) -> int | None:
        """How far back the window can start. A weekend may have only one day."""
        if self.window is None:
            return None
        days = -(-self.window.seconds // DAY) + 1
        return days * {None: 1, False: 2, True: 7}[self.days_off] + 7 * (self.days_off is False)

    def days(self, clock: Clock) -> np.ndarray:
        """Whether each day of `clock` is selected."""
        return np.ones(len(clock.dates), bool) if self.days_off is None else clock.day_off() == self.days_off

    def latest(self, steps: np.ndarray, clock: Clock) -> np.ndarray:
        """The end of `steps` that fits in the window."""
        return steps if self.window is None else steps[-clock.grid.steps(self.window) :]


def selected(plan: Plan, selection: Selection) -> Plan:
    """The rows of a training plan whose targets are selected."""
    clock = plan.clock
    return plan.only(selection.latest(np.flatnonzero(selection.days(clock)[clock.day[plan.target]]), clock))


def filled(values: np.ndarray, periods: tuple[int, ...]) -> np.ndarray:
    """`values` with each NaN replaced by the mean of its phase, plus the interpolated departure from that.

    `periods` rise. The longest one that has a value at that phase counts.
    """
    known, steps = ~np.isnan(values), np.arange(len(values))
    if known.all():
        return values
    usual = np.full(len(values), values[known].mean())
    for period in periods:
        phase = steps % period
        sums, counts = (np.bincount(phase[known], weights, period) for weights in (values[known], None))
        usual = np.where(counts[phase] > 0, (sums / np.maximum(counts, 1))[phase], usual)
    departure = np.interp(steps, steps[known], (values - usual)[known], left=0, right=0)
    return np.where(known, values, usual + departure)
