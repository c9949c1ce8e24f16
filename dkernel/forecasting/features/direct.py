"""The inputs of the direct models: one row for each origin and target, from what the origin knew."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dkernel.forecasting.features.calendar import daily_harmonics, day_columns
from dkernel.forecasting.features.lookback import AVERAGES, Lookback
from dkernel.forecasting.features.series import smoothed
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.timegrid import HOUR

Columns = dict[str, np.ndarray]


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
        self.plan, self._layout = plan, plan.derived(_Layout)
        self._covariates: dict[tuple[str, float, float], Columns] = {}
        self._last: tuple[object, Features | None] = None, None

    def __call__(self, load: np.ndarray, zero: float, covariate_scales: Mapping[str, tuple[float, float]]) -> Features:
        """The inputs for a standardised load, on whose scale no load is `zero`.

        `covariate_scales` has the mean and the standard deviation of each covariate.
        """
        load = load.astype(np.float32)
        asked, (last_asked, last) = (zero, dict(covariate_scales), load.tobytes()), self._last
        if last and asked == last_asked:  # A night's gate forecasts the same readings with two models.
            return last
        columns, baseline, spread = self._layout.load_columns(load, zero)
        columns |= self._layout.calendar
        for name, (mean, std) in covariate_scales.items():
            if (name, mean, std) not in self._covariates:
                self._covariates[name, mean, std] = self._layout.covariate_columns(
                    (self.plan.covariates[name] - mean) / std
                )
            columns |= {f"{name}:{key}": value for key, value in self._covariates[name, mean, std].items()}
        X = np.stack(list(columns.values()), dtype=np.float32).T
        X.flags.writeable = False
        features = Features(list(columns), X, baseline, spread)
        self._last = asked, features
        return features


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

    def load_columns(self, load: np.ndarray, zero: float) -> tuple[Columns, np.ndarray, np.ndarray]:
        """The columns, then `Features.baseline` and `Features.spread`.

        Each is a difference of loads, or counts from `zero`. None shows the distance from the mean
        that standardised the load: in training that mean knows the future, and would teach a false
        pull towards it.
        """
        tables = self._lookback.averages(load)
        baseline = tables["baseline"]
        departures = {name: tables[name] - baseline for name in AVERAGES if name not in ("baseline", "slow")}
        for name, table in zip(("low", "median", "high"), self._lookback.quartiles(load, tables["slow"]), strict=True):
            departures[name] = table - baseline
        columns, base = {name: table[self._cells] for name, table in departures.items()}, baseline[self._cells]

        def around(table: np.ndarray, neighbours: list[np.ndarray]) -> np.ndarray:
            return sum(map(table.take, neighbours[1:]), table.take(neighbours[0])) / len(neighbours)

        near, wide = self._neighbours[:2], self._neighbours[2:]
        columns["slope"] = baseline[near[1]] - baseline[near[0]]
        columns["near_baseline"] = around(baseline, near) - base
        columns["wide_baseline"] = around(baseline, wide) - base
        columns |= {f"near_{name}": around(departures[name], near) for name in ("last", "weekday", "fast")}
        columns |= {f"wide_{name}": around(departures[name], wide) for name in ("last", "weekday")}
        columns["spread"] = tables["spread"][self._cells]

        recent, expected, decay = load[self._recent], baseline[self._recent_cells], self._decay
        residual = np.nan_to_num(recent - expected)
        total, day = _running_total(residual), self._clock.grid.slots
        latest, size = self._at_cutoff(residual), _running_total(abs(expected - zero))

        def in_proportion(steps: int) -> np.ndarray:
            """The target's residual, if it were the same share of its baseline load as lately."""
            share = self._mean(total, steps) / (self._mean(size, steps) + 0.05)
            return share.clip(-1, 1) * abs(base - zero)

        week_level = self._mean(_running_total(tables["week"][self._recent_cells]), day)
        day_spread = self._mean(_running_total(tables["spread"][self._recent_cells]), day)
        columns |= {
            "shape": base - week_level,
            "size": np.arcsinh(base - zero),
            "day_change": self._mean(_running_total(expected + residual), day) - week_level,
            "latest": (self._at_cutoff(expected) + latest - base) * decay[1.5],
            "residual_now": latest * decay[1],
            "residual_lasting": latest * decay[5],
            "residual_before": self._at_cutoff(residual, back=2) * decay[1.5],
            "residual_3h": self._mean(total, round(3 * self._per_hour)) * decay[8],
            "residual_6h": self._mean(total, round(6 * self._per_hour)),
            "residual_day": self._mean(total, day),
            "residual_2days": self._mean(total, 2 * day),
            "share_3h": in_proportion(round(3 * self._per_hour)) * decay[8],
            "share_day": in_proportion(day),
            "last_at_cutoff": self._at_cutoff(departures["last"][self._recent_cells]) * decay[1.5],
            "weekday_at_cutoff": self._at_cutoff(departures["weekday"][self._recent_cells]) * decay[1.5],
            "volatility": self._mean(_running_total(abs(residual)), day),
        }
        return columns, base, columns["spread"] + day_spread / 2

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
        total = _running_total(anomaly)
        columns["past_day"] = self._mean(total, self._clock.grid.slots)
        columns["past_3h"] = self._mean(total, round(3 * self._per_hour)) * self._decay[5]
        return {name: column.astype(np.float32) for name, column in columns.items()}

    def _calendar_columns(self) -> Columns:
        clock, target = self._clock, self._target
        names = ("day_off", "after_day_off", "before_day_off", "holiday", "near_holiday", "week_sin", "week_cos")
        columns = day_columns(clock, clock.day[target], *names) | daily_harmonics(clock, target)
        columns["days_ahead"] = np.log(np.maximum(self._hours / 24, 1)) / 2
        return {name: column.astype(np.float32) for name, column in columns.items()}

    def _at_cutoff(self, recent: np.ndarray, back: int = 1) -> np.ndarray:
        return recent[np.maximum(self._cutoffs - self._recent[0] - back, 0)][self._row_cutoff]

    def _mean(self, total: np.ndarray, steps: int) -> np.ndarray:
        """The mean over the `steps` before each row's cutoff, from a running total over the recent span."""
        end = self._cutoffs - self._recent[0]
        return ((total[end] - total[np.maximum(end - steps, 0)]) / steps).astype(np.float32)[self._row_cutoff]


def _running_total(values: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(values, dtype=np.float64)])
