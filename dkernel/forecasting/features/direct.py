"""The inputs of the direct models: one row for each origin and target, from what the origin knew."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from dkernel.forecasting.features.calendar import daily_harmonics, day_columns
from dkernel.forecasting.features.lookback import AVERAGES, Lookback
from dkernel.forecasting.features.series import smoothed
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.timegrid import HOUR

Columns = dict[str, np.ndarray]

_N_LOAD_COLUMNS = 35
_DEPARTURES = (*(name for name in AVERAGES if name not in ("baseline", "slow")), "low", "median", "high")


@dataclass(frozen=True)
class Features:
    """One meter's inputs.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_features), float32, Fortran order, read-only
    baseline : ndarray of shape (n_rows,)
        The baseline load of the row's slot. Models predict the departure from it, so they follow a
        change of level that they never saw.
    spread : ndarray of shape (n_rows,)
        How much the load has varied lately, at that slot and over the day.
    """

    names: list[str]
    X: np.ndarray
    baseline: np.ndarray
    spread: np.ndarray


class FeatureBuilder:
    """Builds `Features` for a plan. What does not depend on the meter is worked out once."""

    def __init__(self, plan: Plan) -> None:
        # A copy, since the plan keeps its builder: a cycle would hold their megabytes until the next full collection.
        self.plan, self._layout = plan.with_covariates(plan.covariates), plan.derived(_Layout)
        self._shared: dict[tuple[Any, ...], tuple[list[str], np.ndarray]] = {}
        self._last: tuple[object, Features | None] = None, None

    def __call__(self, load: np.ndarray, zero: float, covariate_scales: Mapping[str, tuple[float, float]]) -> Features:
        """The inputs for a standardised load, on whose scale no load is `zero`.

        `covariate_scales` has the mean and the standard deviation of each covariate.
        """
        load = load.astype(np.float32)
        asked, (last_asked, last) = (zero, dict(covariate_scales), load.tobytes()), self._last
        if last and asked == last_asked:  # A night's gate forecasts the same readings with two models.
            return last
        names, shared = self._shared_columns(covariate_scales)
        X, own = np.empty((_N_LOAD_COLUMNS + len(names), len(self.plan)), np.float32), []
        columns, baseline, spread = self._layout.load_columns(load, zero)
        # Each column is stored as it is made, so that the next reuses its memory while that is in cache.
        for row, (name, column) in zip(X[:_N_LOAD_COLUMNS], columns, strict=True):
            row[:] = column
            own.append(name)
        X[_N_LOAD_COLUMNS:] = shared
        X.flags.writeable = False
        features = Features([*own, *names], X.T, baseline, spread)
        self._last = asked, features
        return features

    def _shared_columns(self, scales: Mapping[str, tuple[float, float]]) -> tuple[list[str], np.ndarray]:
        """The names and the values of the columns that do not depend on the load."""
        key = tuple((name, *scale) for name, scale in scales.items())
        if key not in self._shared:
            columns = dict(self._layout.calendar)
            for name, mean, std in key:
                own = self._layout.covariate_columns((self.plan.covariates[name] - mean) / std)
                columns |= {f"{name}:{suffix}": column for suffix, column in own.items()}
            self._shared[key] = list(columns), np.stack(list(columns.values()))
        return self._shared[key]


@layout_only
class _Layout:
    """Where each row's inputs come from, which is the same at every site."""

    def __init__(self, plan: Plan) -> None:
        clock, grid = plan.clock, plan.clock.grid
        self._clock, self._target = clock, plan.target
        self._per_hour = HOUR / grid.step
        self._hours = ((plan.target - plan.cutoff) / self._per_hour).astype(np.float32)
        self._decay = {hours: np.exp(-self._hours / hours) for hours in (1, 1.5, 5, 8)}
        self._cutoffs, self._row_cutoff = np.unique(plan.cutoff, return_inverse=True)
        # The readings just before the cutoffs are compared with what their own midnight expected.
        self._recent = np.arange(max(self._cutoffs[0] - 2 * grid.slots, 0), self._cutoffs[-1])
        recent_day = clock.day[self._recent]
        midnight = np.searchsorted(np.maximum.accumulate(clock.day), recent_day)
        day, slot, near = clock.day[plan.target], clock.slot[plan.target], max(round(self._per_hour / 2), 1)
        self._lookback = Lookback(
            clock,
            [(midnight, recent_day, clock.slot[self._recent])]
            + [(plan.cutoff, day, (slot + k * near) % grid.slots) for k in (0, -1, 1, -2, 2, -3, 3)],
        )
        self._recent_cells, self._cells, *self._neighbours = self._lookback.cells
        self.calendar = self._calendar_columns()
        # Sums are needed only between these places in the recent span: each cutoff, and so many steps before it.
        ends = self._cutoffs - self._recent[0]
        spans = (round(3 * self._per_hour), round(6 * self._per_hour), grid.slots, 2 * grid.slots)
        starts = {steps: np.maximum(ends - steps, 0) for steps in (0, *spans)}
        self._marks = np.unique(np.concatenate([[0], *starts.values()]))
        self._marks_before = {steps: np.searchsorted(self._marks, start) for steps, start in starts.items()}

    def load_columns(
        self, load: np.ndarray, zero: float
    ) -> tuple[Iterator[tuple[str, np.ndarray]], np.ndarray, np.ndarray]:
        """The columns with their names, then `Features.baseline` and `Features.spread`.

        Each is a difference of loads, or counts from `zero`. None shows the distance from the mean
        that standardised the load: in training that mean knows the future, and would teach a false
        pull towards it.
        """
        tables = self._lookback.averages(load)
        tables |= zip(("low", "median", "high"), self._lookback.quartiles(load, tables["slow"]), strict=True)
        for name in _DEPARTURES:
            tables[name] -= tables["baseline"]
        base, spread = (_take(tables[name], self._cells) for name in ("baseline", "spread"))
        columns = chain(
            self._slot_columns(tables, base), [("spread", spread)], self._recent_columns(tables, base, load, zero)
        )
        return columns, base, spread + self._by_row(self._day_mean(_take(tables["spread"], self._recent_cells))) / 2

    def _slot_columns(self, tables: Columns, base: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """What earlier days had at the target's slot and around it."""

        def around(name: str, neighbours: list[np.ndarray]) -> np.ndarray:
            total = _take(tables[name], neighbours[0])
            for cells in neighbours[1:]:
                total += _take(tables[name], cells)
            total /= len(neighbours)
            return total

        near, wide = self._neighbours[:2], self._neighbours[2:]
        yield from ((name, _take(tables[name], self._cells)) for name in _DEPARTURES)
        before, after = (_take(tables["baseline"], cells) for cells in near)
        yield "slope", after - before
        yield "near_baseline", (before + after) / 2 - base
        yield "wide_baseline", around("baseline", wide) - base
        yield from ((f"near_{name}", around(name, near)) for name in ("last", "weekday", "fast"))
        yield from ((f"wide_{name}", around(name, wide)) for name in ("last", "weekday"))

    def _recent_columns(
        self, tables: Columns, base: np.ndarray, load: np.ndarray, zero: float
    ) -> Iterator[tuple[str, np.ndarray]]:
        """How the readings before the cutoff compare with their own baseline load."""
        expected, decay, by_row = _take(tables["baseline"], self._recent_cells), self._decay, self._by_row
        day, three_hours = self._clock.grid.slots, round(3 * self._per_hour)
        residual = np.nan_to_num(load[self._recent[0] : self._recent[-1] + 1] - expected, copy=False)
        total, size = self._running_total(residual), self._running_total(abs(expected - zero))
        latest, last, above_zero = by_row(residual[self._latest()]), self._recent_cells[self._latest()], base - zero

        def in_proportion(steps: int) -> np.ndarray:
            """The target's residual, if it were the same share of its baseline load as lately."""
            return by_row((self._mean(total, steps) / (self._mean(size, steps) + 0.05)).clip(-1, 1)) * abs(above_zero)

        week_level = self._day_mean(_take(tables["week"], self._recent_cells) + expected)
        yield "shape", base - by_row(week_level)
        yield "size", np.arcsinh(above_zero)
        yield "day_change", by_row(self._day_mean(expected + residual) - week_level)
        yield "latest", (by_row(expected[self._latest()]) + latest - base) * decay[1.5]
        yield "residual_now", latest * decay[1]
        yield "residual_lasting", latest * decay[5]
        yield "residual_before", by_row(residual[self._latest(back=2)]) * decay[1.5]
        yield "residual_3h", by_row(self._mean(total, three_hours)) * decay[8]
        yield "residual_6h", by_row(self._mean(total, round(6 * self._per_hour)))
        yield "residual_day", by_row(self._mean(total, day))
        yield "residual_2days", by_row(self._mean(total, 2 * day))
        yield "share_3h", in_proportion(three_hours) * decay[8]
        yield "share_day", in_proportion(day)
        yield "last_at_cutoff", by_row(tables["last"][last]) * decay[1.5]
        yield "weekday_at_cutoff", by_row(tables["weekday"][last]) * decay[1.5]
        yield "volatility", by_row(self._day_mean(abs(residual)))

    def covariate_columns(self, values: np.ndarray) -> Columns:
        """Each is linear in the covariate. Those that the target's own value is missing from are NaN."""
        hours, day = (smoothed(values, half_life * self._per_hour) for half_life in (4, 24))
        series = {"now": values, "hours": hours, "day": day}
        tables = {name: self._lookback.averages(values) for name, values in series.items()}
        columns = {name: values[self._target] for name, values in series.items()}
        columns |= {f"{name}_anomaly": columns[name] - tables[name]["baseline"][self._cells] for name in series}
        columns["change"] = columns["hours"] - tables["hours"]["last"][self._cells]
        # How much of the load's recent residual the covariate explains.
        anomaly = np.nan_to_num(series["hours"][self._recent] - tables["hours"]["baseline"][self._recent_cells])
        total = self._running_total(anomaly)
        columns["past_day"] = self._by_row(self._mean(total, self._clock.grid.slots))
        columns["past_3h"] = self._by_row(self._mean(total, round(3 * self._per_hour))) * self._decay[5]
        return {name: column.astype(np.float32) for name, column in columns.items()}

    def _calendar_columns(self) -> Columns:
        clock, target = self._clock, self._target
        names = ("day_off", "after_day_off", "before_day_off", "holiday", "near_holiday", "week_sin", "week_cos")
        columns = day_columns(clock, clock.day[target], *names) | daily_harmonics(clock, target)
        columns["days_ahead"] = np.log(np.maximum(self._hours / 24, 1)) / 2
        return {name: column.astype(np.float32) for name, column in columns.items()}

    def _by_row(self, at_cutoffs: np.ndarray) -> np.ndarray:
        return _take(at_cutoffs, self._row_cutoff)

    def _latest(self, back: int = 1) -> np.ndarray:
        """The place in the recent span that lies `back` steps before each cutoff."""
        return np.maximum(self._cutoffs - self._recent[0] - back, 0)

    def _running_total(self, recent: np.ndarray) -> np.ndarray:
        """The sum of values over the recent span up to each of the marks."""
        total = np.zeros(len(self._marks))
        np.add.reduceat(recent.astype(np.float64), self._marks[:-1]).cumsum(out=total[1:])
        return total

    def _mean(self, total: np.ndarray, steps: int) -> np.ndarray:
        """The mean over the `steps` before each cutoff, from a `_running_total`."""
        return ((total[self._marks_before[0]] - total[self._marks_before[steps]]) / steps).astype(np.float32)

    def _day_mean(self, recent: np.ndarray) -> np.ndarray:
        return self._mean(self._running_total(recent), self._clock.grid.slots)


def _take(table: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """``table[cells]`` for cells that are known to be in range, in about half the time."""
    return table.take(cells, mode="wrap")
