"""The design of a forecast or a fit: its rows' origins, targets and cutoffs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.features import FEATURE_VERSION
from dkernel.timegrid import DAY, Span

T = TypeVar("T")
Build = TypeVar("Build", bound=Callable[..., Any])

_LAYOUT_ONLY = set[Callable[..., Any]]()

# One training day in this many has its origin at another hour, so that a model serves any origin.
_OFF_HOUR_DAYS = 6


@dataclass(frozen=True)
class Plan:
    """Rows to forecast or to train on. One plan serves every meter of a batch.

    A load that goes with a plan is an array over all of the clock's positions. It may hold later
    readings: a row must use only those at positions before its `cutoff`.

    Attributes
    ----------
    covariates : dict of ndarray
        Each over all positions, with NaN where unknown. A row may use them up to its target.
    origin, target : ndarray of shape (n_rows,)
        Positions. Rows are in time order, and those of one origin are consecutive.
    quantiles : tuple of float
        The levels that the job asks for.
    feature_version : int
        The version of the inputs that the model is, or was, trained on.
    """

    clock: Clock
    covariates: Mapping[str, np.ndarray]
    horizon: Span
    delay: Span
    origin: np.ndarray
    target: np.ndarray
    quantiles: tuple[float, ...] = ()
    feature_version: int = FEATURE_VERSION
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)
    _layout: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def forecasting(
        cls, clock: Clock, covariates: Mapping[str, np.ndarray], horizon: Span, delay: Span, origins: np.ndarray
    ) -> Self:
        """Every step of the horizon from each of these ticks, as far as the clock goes."""
        starts = origins - clock.first
        lengths = np.minimum(clock.grid.after(origins, horizon) - clock.first, len(clock)) - starts
        origin = np.repeat(starts, lengths)
        lead = np.arange(len(origin)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return cls(clock, covariates, horizon, delay, origin, origin + lead)

    @classmethod
    def training(
        cls, clock: Clock, covariates: Mapping[str, np.ndarray], horizon: Span, delay: Span, usual_origin: int
    ) -> Self:
        """Each position once, at lead times that together cover the horizon.

        So training costs the same for any horizon. From a day ahead on, most origins fall at the
        time of day of the tick `usual_origin`.
        """
        grid, target = clock.grid, np.arange(len(clock))
        steps, date = grid.steps(horizon), clock.dates.astype(np.int64)
        if steps < grid.slots:
            origin = target - (clock.first + target + date[clock.day]) % steps
        else:
            usual = grid.wall(np.array([usual_origin])) % DAY
            shift = np.where(date % _OFF_HOUR_DAYS == 0, _spread(date // _OFF_HOUR_DAYS, grid.slots), 0)
            hour = (usual + shift * grid.step) % DAY
            latest = date[clock.day] - (clock.slot * grid.step < hour[clock.day] // grid.step * grid.step)
            latest -= _spread(date, -(-steps // grid.slots))[clock.day]
            wall, rows = np.unique(latest * DAY + hour[clock.day], return_inverse=True)
            origin = np.minimum(grid.at_wall(wall)[rows] - clock.first, target)
        usable = _cutoffs(clock, origin, delay) > 0
        return cls(clock, covariates, horizon, delay, origin[usable], target[usable])

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def cutoff(self) -> np.ndarray:
        """For each row, the position of the first reading that has not yet arrived."""
        return _cutoffs(self.clock, self.origin, self.delay)

    def forecasts_from(self, origins: np.ndarray) -> Self:
        """A `forecasting` plan with the settings of this one, from other ticks."""
        rows = self.forecasting(self.clock, self.covariates, self.horizon, self.delay, origins)
        return replace(self, origin=rows.origin, target=rows.target, quantiles=())

    def training_rows(self, usual_origin: int) -> Self:
        """A `training` plan with the settings of this one. A row's origin does not depend on the window's start."""
        rows = self.training(self.clock, self.covariates, self.horizon, self.delay, usual_origin)
        return replace(self, origin=rows.origin, target=rows.target, quantiles=())

    def with_covariates(self, covariates: Mapping[str, np.ndarray]) -> Self:
        """The same rows with other covariates. The two plans share all that is `layout_only`."""
        plan = replace(self, covariates=covariates)
        vars(plan).update(_layout=self._layout, cutoff=self.cutoff)
        return plan

    def only(self, rows: np.ndarray | slice) -> Self:
        """A plan of some of the rows."""
        return replace(self, origin=self.origin[rows], target=self.target[rows])

    def between(self, start: int, stop: int) -> Self:
        """The plan of the positions ``start:stop``, counted from `start`. Rows with a later target are dropped."""
        clock, rows = self.clock, self.target < stop
        return replace(
            self,
            clock=clock.moved(clock.first + start, clock.first + stop),
            covariates={name: values[start:stop] for name, values in self.covariates.items()},
            origin=self.origin[rows] - start,
            target=self.target[rows] - start,
        )

    def trimmed(self, days: int) -> Self:
        """The same rows, over a clock that starts no more than `days` before their first cutoff."""
        start = int(self.cutoff.min(initial=len(self.clock) - 1)) - days * self.clock.grid.slots
        return self.between(max(start, 0), len(self.clock))

    def derived(self, build: Callable[..., T], *args: Any) -> T:
        """``build(self, *args)``, worked out once for all the meters that share this plan."""
        known = self._layout if build in _LAYOUT_ONLY else self._derived
        if (build, args) not in known:
            known[build, args] = build(self, *args)
        return known[build, args]


def layout_only(build: Build) -> Build:
    """Mark a function or a class for `Plan.derived` whose result owes nothing to the covariates, now or later."""
    _LAYOUT_ONLY.add(build)
    return build


def _cutoffs(clock: Clock, origin: np.ndarray, delay: Span) -> np.ndarray:
    if not (delay.local and delay.seconds):
        return origin - clock.grid.steps(delay)
    origins, rows = np.unique(origin, return_inverse=True)
    return clock.grid.before(origins + clock.first, delay)[rows] - clock.first


def _spread(numbers: np.ndarray, count: int) -> np.ndarray:
    """Values in ``range(count)``, evenly spread over consecutive `numbers` and with no weekly period."""
    golden = (np.sqrt(5) - 1) / 2
    return (numbers * golden % 1 * count).astype(np.int64)
