"""Forecasts of past days under a changed covariate, each by a model that has not seen that day."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dkernel.forecasting.fit_series import split_series
from dkernel.forecasting.kinds.auto.hourly import predict_hourly, row_coefficients
from dkernel.forecasting.kinds.base import Kind, Rng, State, TooFewReadings
from dkernel.forecasting.kinds.direct import Rows, Scaling
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.transform import Transform
from dkernel.solvers.nystroem import Expansion
from dkernel.timegrid import DAY, Span

ONE_DAY = Span(DAY, local=True)
FEWEST_DAYS = 14

_TOLERANCE = 1e-3  # of the load's standard deviation
_WARM_UP_DAYS = 3
_FEWEST_DAYS_FOR_WEEKS = 42


class PastDays:
    """The days of a day-ahead training plan, dealt into two halves by alternate weeks.

    Parameters
    ----------
    training : Plan
    origin : int
        A tick. Days start at its time of day.

    Attributes
    ----------
    plan : Plan
        A forecast of every day.
    day, half : ndarray
        For each of its rows.
    halves, trainings : list of Plan
        For each half, its own rows, and the training rows of the other half.
    """

    def __init__(self, training: Plan, origin: int) -> None:
        clock, grid = training.clock, training.clock.grid
        ticks = grid.after(origin, ONE_DAY, np.arange(-((origin - clock.first) // grid.slots), 0))
        earliest = clock.first + grid.steps(training.delay) + _WARM_UP_DAYS * grid.slots
        ticks = ticks[(ticks >= earliest) & (ticks < clock.first + len(clock))]
        if len(ticks) < FEWEST_DAYS:
            raise TooFewReadings
        run = 7 if len(ticks) >= _FEWEST_DAYS_FOR_WEEKS else 1

        def day_of(plan: Plan) -> np.ndarray:
            return np.searchsorted(ticks - clock.first, plan.target, side="right") - 1

        def part(plan: Plan, half: int) -> Plan:
            return plan.only(day_of(plan) // run % 2 == half)

        self.plan = Plan.forecasting(clock, training.covariates, ONE_DAY, training.delay, ticks)
        self.day = day_of(self.plan)
        self.half = self.day // run % 2
        self.halves = [part(self.plan, half) for half in (0, 1)]
        self.trainings = [part(training, 1 - half) for half in (0, 1)]


def shifted(plan: Plan, name: str, shift: np.ndarray) -> Plan:
    """`plan` with `shift`, an array over all positions, added to one covariate."""
    return replace(plan, covariates={**plan.covariates, name: plan.covariates[name] + shift})


@dataclass(frozen=True)
class CrossFit:
    """One series' two models, and the observations that they can be asked about.

    Attributes
    ----------
    transform : Transform
        Onto the scale on which the kind works. Forecasts and their moves are in the load's unit.
    states : list of State
        The model that forecasts each half.
    names, X, y : list of str, ndarray, ndarray
        The observations as `Rows`, whether or not the kind uses those.
    index : ndarray
        The observations' rows of ``days.plan``.
    forecast : ndarray
        Their forecasts with nothing changed.
    """

    kind: Kind
    transform: Transform
    days: PastDays
    load: np.ndarray
    states: list[State]
    names: list[str]
    X: np.ndarray
    y: np.ndarray
    index: np.ndarray
    forecast: np.ndarray

    @classmethod
    def of(cls, kind: Kind, load: np.ndarray, days: PastDays, rng: Rng, parts: Sequence[State] = ()) -> Self:
        """Fit both halves, the first from its fitted `parts` if given. The second keeps its hyper-parameters."""
        rows = Rows.of(load, days.plan, Scaling.of(load, days.plan))
        if len(np.unique(days.day[rows.index])) < FEWEST_DAYS:
            raise TooFewReadings
        transform = Transform.of(kind.transform, load)
        series = transform.forward(load)
        first = kind.join(parts, series, days.trainings[0]) if parts else kind.fit(series, days.trainings[0], rng)
        states = [first.state, kind.fit(series, days.trainings[1], rng, None, first.tuned).state]
        forecast = transform.inverse(_predict(kind, states, series, days, days.halves))[rows.index]
        if (known := np.isfinite(forecast)).mean() < 0.5:
            raise ValueError("the model gives no forecast for most of the past days")
        observations = (column[known] for column in (rows.X, rows.y, rows.index, forecast))
        return cls(kind, transform, days, load, states, rows.names, *observations)

    @staticmethod
    def split(kind: Kind, load: np.ndarray, days: PastDays) -> list[State]:
        """The inputs of the parts of the first half's fit. See `Kind.split`."""
        return split_series(kind, load, days.trainings[0])

    @classmethod
    def from_state(cls, kind: Kind, days: PastDays, state: State) -> Self:
        """The inverse of `state`."""
        fields: State = state | {"transform": Transform(**state["transform"])}
        return cls(kind=kind, days=days, **fields)

    @property
    def state(self) -> State:
        """All but `kind` and `days`, as plain data."""
        fields = {name: value for name, value in vars(self).items() if name not in ("kind", "days")}
        return fields | {"transform": vars(self.transform)}

    @property
    def target(self) -> np.ndarray:
        """The position of each observation."""
        return self.days.plan.target[self.index]

    @property
    def lead(self) -> np.ndarray:
        """The steps from each observation's origin to it."""
        return self.target - self.days.plan.origin[self.index]

    def moves(self, name: str, shift: np.ndarray) -> np.ndarray:
        """How the observations' forecasts change when `shift` is added to a covariate's whole history."""
        plans = [shifted(plan, name, shift) for plan in self.days.halves]
        changed = _predict(self.kind, self.states, self.transform.forward(self.load), self.days, plans)
        return np.nan_to_num(self.transform.inverse(changed)[self.index] - self.forecast)

    def row_moves(self, name: str, age: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
        """``move(rows, changes)``, for changes that began `age` steps before each observation.

        Every direct input is linear in a covariate, so a changed row is its own row plus a multiple
        of a fixed one. None unless the kind has a `Kind.direct_model`.
        """
        direct = [model for state in self.states if (model := self.kind.direct_model(state))]
        if self.kind.transform != "none" or not direct:
            return None
        half, std = self.days.half[self.index], direct[0].std
        steps = np.cumsum(self.days.plan.derived(_pulse, name), axis=0)
        columns = np.flatnonzero(steps.any(axis=0))
        steps, age = steps[:, columns], np.minimum(age, len(steps) - 1)
        X, moving, models = np.empty(self.X.shape, self.X.dtype), self.X[:, columns], []
        before, expected = np.empty(len(half)), self.y - (self.load[self.target] - self.forecast) / std
        shares, slopes = np.zeros(len(half)), np.zeros_like(moving)
        for number, (expansion, bounds, _, share, hourly) in enumerate(direct):
            mine = half == number
            X[mine] = self.X[mine].clip(*bounds)
            if hourly is not None:
                plan = self.days.plan.only(self.index[mine])
                shares[mine], slopes[mine] = share, row_coefficients(hourly, plan)[:, columns]
                expected[mine] = (expected[mine] - share * predict_hourly(hourly, X[mine], plan)) / (1 - share)
            if (found := _fastest_equal(expansion, X[mine], expected[mine])) is None:
                return None  # The forecasts are not the expansion's values, as where one was clipped.
            models.append((found[0], bounds))
            before[mine] = found[1]

        def move(rows: np.ndarray, changes: np.ndarray) -> np.ndarray:
            moves = np.empty(len(rows))
            for number, (model, bounds) in enumerate(models):
                mine = half[rows] == number
                own, sizes = rows[mine], changes[mine, None].astype(np.float32)
                inputs = X.take(own, axis=0)
                changed = (moving[own] + sizes * steps[age[own]]).clip(*bounds[:, columns])
                linear = np.einsum("ij,ij->i", changed - inputs[:, columns], slopes[own])
                inputs[:, columns] = changed
                moves[mine] = (1 - shares[own]) * (model(inputs) - before[own]) + shares[own] * linear
            return moves * std

        return move

    def history(self, name: str) -> np.ndarray:
        """The direct inputs that were settled at the origin, however a covariate goes on from there."""
        column = dict(zip(self.names, self.X.T, strict=True))
        own = {key.removeprefix(f"{name}:"): column.pop(key) for key in self.names if key.rpartition(":")[0] == name}
        baseline = [own[key] - own[f"{key}_anomaly"] for key in ("now", "hours", "day")]
        return np.array([*column.values(), *baseline, own["hours"] - own["change"], own["past_day"], own["past_3h"]]).T

    def ahead(self, load: np.ndarray, plan: Plan) -> np.ndarray:
        """The mean of the two models' forecasts of another plan."""
        series = self.transform.forward(load)
        return np.mean(
            [self.transform.inverse(self.kind.predict(state, series, plan)) for state in self.states], axis=0
        )


def _predict(kind: Kind, states: list[State], load: np.ndarray, days: PastDays, plans: list[Plan]) -> np.ndarray:
    forecast = np.empty(len(days.plan))
    for half, (state, plan) in enumerate(zip(states, plans, strict=True)):
        forecast[days.half == half] = kind.predict(state, load, plan)
    return forecast


def _fastest_equal(model: Expansion, X: np.ndarray, expected: np.ndarray) -> tuple[Expansion, np.ndarray] | None:
    """`model`, in single precision if that still gives the `expected` values at `X`, and its values."""
    for trial in (replace(model, centres=model.centres.astype(np.float32)), model):
        with np.errstate(all="ignore"):
            values = trial(X)
        if abs(values - expected).max(initial=0) < _TOLERANCE:
            return trial, values
    return None


def _pulse(plan: Plan, name: str) -> np.ndarray:
    """Row k: how the direct inputs move k steps after a covariate is one higher for one interval."""
    clock, values = plan.clock, plan.covariates[name]
    scaling = replace(Scaling.of(values, plan), mean=0.0, std=1.0)
    mean, std = scaling.covariates[name]
    # A day with a whole day after it, on a covariate with no gaps.
    origin = np.unique(plan.origin)[-3]
    rows = np.arange(origin, origin + clock.grid.slots + 1)
    flat = replace(plan, origin=np.full(len(rows), origin), target=rows)
    flat = replace(flat, covariates={key: np.full(len(clock), mean * (key == name)) for key in plan.covariates})
    pulsed, load = shifted(flat, name, std * (np.arange(len(clock)) == origin)), np.zeros(len(clock))
    return ((scaling.features(load, pulsed).X - scaling.features(load, flat).X) / std).astype(np.float32)
