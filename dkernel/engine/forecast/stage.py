"""The settings of a forecast's tasks, and the forecast of each series in them from what its origins knew."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dkernel.engine.crash_guard import GuardedStage
from dkernel.engine.readings.screen import Screen
from dkernel.engine.window import Window
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.forecast_series import SeriesForecast, forecast_series
from dkernel.forecasting.intervals.calibration import ANCHORS
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.scenarios import draw_levels, pooled, scenario_plans
from dkernel.store.bundle import read_bundle

View = tuple[list[int], np.ndarray]
"""Cutoffs, as ticks, and a series as screening had left it then."""

_CRASHED = "Forecasting it kept killing the worker, most likely by running out of memory."
_IMPUTED_WIDENING = 1.2  # A few earlier days understate how much the weather may differ.


@dataclass(frozen=True, kw_only=True)
class ForecastStage(GuardedStage):
    """Settings for the tasks of one forecast.

    Attributes
    ----------
    end : int
        The tick at which the fleet's readings end.
    retire_after : int or None
        In steps.
    scenarios : dict
        For each origin whose scenarios are in `work`, whether they stand in for missing covariates.
    """

    kind: Kind
    window: Window
    model: Path
    n_trained: int
    fleet_profile: np.ndarray
    work: Path
    scoring: bool
    end: int
    retire_after: int | None
    is_power: bool
    scenarios: dict[int, bool]

    @property
    def levels(self) -> np.ndarray:
        """The job's levels, followed by the two whose distance is the width of an interval."""
        return np.array([*self.window.forecast.quantiles, *ANCHORS[::2]] if self.window.forecast.quantiles else [])

    @property
    def screen(self) -> Screen:
        """That of the window."""
        assert self.window.screen is not None
        return self.window.screen

    @property
    def is_imputed(self) -> np.ndarray:
        """For each row of the plan, whether its origin lacked some of its covariates."""
        plan = self.window.plan
        return np.isin(plan.origin + plan.clock.first, [origin for origin, lacks in self.scenarios.items() if lacks])

    def forecast_each(
        self,
        names: Sequence[str],
        models: Sequence[MeterModel],
        loads: Sequence[tuple[np.ndarray, list[View]]],
        shared: dict[str, State],
    ) -> tuple[list[np.ndarray], dict[str, str]]:
        """The arrays of the series' `SeriesForecast`, stacked along a first axis, and the reason for each failure."""
        shape, failures = (len(names), len(self.window.plan)), {}
        arrays: list[np.ndarray] = [np.empty(shape), np.empty(shape, np.int8), np.empty(shape)]
        arrays.append(np.empty((shape[0], len(self.levels), shape[1])))
        for rows, plans, is_mixture in self._parts():
            predict = partial(self._predict, shared, is_mixture)
            for i, (name, model, load) in enumerate(zip(names, models, loads, strict=True)):
                result = self.guard.run(name, partial(_by_cutoff, partial(predict, model), plans, *load))
                if result is None:
                    without = partial(predict, replace(model, status="failed", state=None))
                    result = _by_cutoff(without, plans, *load)._replace(error=_CRASHED)
                for array, values in zip(arrays, result[:-1], strict=True):
                    array[i][..., rows] = values
                if result.error:
                    failures[name] = result.error
        if (is_imputed := self.is_imputed).any():
            forecast, _, floor, quantiles = (array[..., is_imputed] for array in arrays)
            widened = forecast[:, None] + _IMPUTED_WIDENING * (quantiles - forecast[:, None])
            arrays[3][..., is_imputed] = np.maximum(widened, floor[:, None])
        return arrays, failures

    def _parts(self) -> Iterator[tuple[np.ndarray, list[Plan], bool]]:
        """Some rows, and their plans: one for all the origins without scenarios, then one for each scenario."""
        plan = self.window.plan
        origins = plan.origin + plan.clock.first
        if (plain := ~np.isin(origins, list(self.scenarios))).any():
            yield plain, [plan if plain.all() else plan.only(plain)], False
        for origin in self.scenarios:
            paths = dict(read_bundle(self.work / f"scenarios-{origin}"))
            yield origins == origin, scenario_plans(plan, origin - plan.clock.first, paths), True

    def _predict(
        self, shared: dict[str, State], is_mixture: bool, model: MeterModel, plans: list[Plan], load: np.ndarray
    ) -> SeriesForecast:
        kind, rules = self.kind, self.screen.rules
        predict = partial(forecast_series, kind, model, load, check=rules is not None and not rules.is_spiky)
        if not is_mixture:
            return predict(plans[0], shared, self.fleet_profile, self.levels)
        draws = draw_levels(len(plans)) if len(self.levels) or kind.has_quantiles else np.empty(0)
        forecasts = [predict(plan, shared, self.fleet_profile, draws, track=False) for plan in plans]
        return pooled(forecasts, self.levels, median=kind.has_quantiles)


def _by_cutoff(
    predict: Callable[[list[Plan], np.ndarray], SeriesForecast],
    plans: list[Plan],
    load: np.ndarray,
    earlier: list[View],
) -> SeriesForecast:
    """Forecast from `load`, but from its `earlier` views at their cutoffs."""
    cutoffs = plans[0].cutoff + plans[0].clock.first
    views = [(rows, values) for at, values in earlier if (rows := np.isin(cutoffs, at)).any()]
    if len(views) == 1 and views[0][0].all():
        return predict(plans, views[0][1])
    result = predict(plans, load)
    for rows, values in views:
        part = predict([plan.only(rows) for plan in plans], values)
        for array, own in zip(result[:-1], part[:-1], strict=True):
            array[..., rows] = own
        result = result._replace(error=result.error or part.error)
    return result
