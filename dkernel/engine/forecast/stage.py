"""The settings of a forecast's tasks, and the forecast of each series in them from what its origins knew."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dkernel.engine.covariates.locations import Location
from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.crash_guard import GuardedStage
from dkernel.engine.forecast.views import CovariateView, covariate_views
from dkernel.engine.readings.screen import Screen
from dkernel.engine.window import Window, rows_of
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.forecast_series import BY_MODEL, SeriesForecast, forecast_series, model_forecast
from dkernel.forecasting.intervals.calibration import ANCHORS
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.scenarios import draw_levels, pooled
from dkernel.forecasting.weather.issues import error_scores, widened

View = tuple[list[int], np.ndarray]
"""Cutoffs, as ticks, and a series as screening had left it then."""

_CRASHED = "Forecasting it kept killing the worker, most likely by running out of memory."
_IMPUTED_WIDENING = 1.2  # A few earlier days understate how much the weather may differ.


class Forecasts(NamedTuple):
    """The arrays of some series' `SeriesForecast` along a first axis, and the reason for each that failed."""

    forecast: np.ndarray
    source: np.ndarray
    floor: np.ndarray
    quantiles: np.ndarray
    is_imputed: np.ndarray
    failures: dict[str, str]
    notes: CovariateNotes


@dataclass(frozen=True, kw_only=True)
class ForecastStage(GuardedStage):
    """Settings for the tasks of one forecast.

    Attributes
    ----------
    end : int
        The tick at which the fleet's readings end.
    retire_after : int or None
        In steps.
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

    @property
    def levels(self) -> np.ndarray:
        """The job's levels, followed by the two whose distance is the width of an interval."""
        return np.array([*self.window.forecast.quantiles, *ANCHORS[::2]] if self.window.forecast.quantiles else [])

    @property
    def shares(self) -> Path:
        """The folder of the batches' shares of their groups. In a backtest, `work` itself holds those of the fit."""
        return self.work / "recent"

    @property
    def screen(self) -> Screen:
        """That of the window."""
        assert self.window.screen is not None
        return self.window.screen

    def forecast_each(
        self,
        names: Sequence[str],
        models: Sequence[MeterModel],
        loads: Sequence[tuple[np.ndarray, list[View]]],
        shared: dict[str, State],
    ) -> Forecasts:
        """Forecast some series, each at the location of its model."""
        shape = len(names), len(rows_of(self.window, None))
        arrays = (
            np.empty(shape),
            np.empty(shape, np.int8),
            np.empty(shape),
            np.empty((shape[0], len(self.levels), shape[1])),
        )
        made, together = Forecasts(*arrays, np.zeros(shape, bool), {}, CovariateNotes()), defaultdict(list)
        for i, model in enumerate(models):
            # A fallback sees no covariates. With sites it has none of its own either, so none can be missing.
            is_placed = model.state is not None or not any(
                map(self.window.covariates.sites, self.window.covariates.names)
            )
            together[Location.of(model.location)._replace(stated=""), is_placed].append(i)
        for (location, is_placed), members in together.items():
            views = covariate_views(self.window, location, made.notes) if is_placed else [_whole(self.window, location)]
            for view in views:
                for i in members:
                    forecast = partial(self._forecast, view, loads[i], shared)
                    result = self.guard.run(names[i], partial(forecast, models[i]))
                    result = result or forecast(replace(models[i], status="failed", state=None))._replace(
                        error=_CRASHED
                    )
                    for array, values in zip(made[:4], result[:-1], strict=True):
                        array[i][..., view.rows] = values
                    made.is_imputed[i, view.rows] = view.is_imputed
                    if result.error:
                        made.failures[names[i]] = result.error
        return made

    def _forecast(
        self, view: CovariateView, load: tuple[np.ndarray, list[View]], shared: dict[str, State], model: MeterModel
    ) -> SeriesForecast:
        """One series' forecast, with quantiles that allow for what is not known of the covariates."""
        values, earlier = load[0][view.positions], [(at, then[view.positions]) for at, then in load[1]]
        result = _by_cutoff(partial(self._predict, shared, view.is_mixture, model), view.plans, values, earlier)
        forecast, quantiles = result.forecast, result.quantiles
        if view.errors and len(self.levels) and (is_modelled := result.source == BY_MODEL).any():
            plans, step = view.briefly_perturbed if self.kind.is_direct else view.perturbed, self.window.grid.step
            if len(plans) > 1:
                known = _known_at(view.plans[0], values, earlier)[-len(plans[0].clock) :]
                base, *others = (model_forecast(self.kind, model, known, plan, shared) for plan in plans)
                changes = np.nan_to_num(np.array(others) - base, posinf=0, neginf=0) * is_modelled
                scores = error_scores(np.array(list(view.errors.values())), self.levels, step)
                quantiles = widened(quantiles, forecast, scores, changes, step)
        if view.is_imputed:
            quantiles = forecast + _IMPUTED_WIDENING * (quantiles - forecast)
        return result._replace(quantiles=np.maximum(quantiles, result.floor))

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


def _whole(window: Window, location: Location) -> CovariateView:
    plan = rows_of(window, location.region)
    return CovariateView(np.ones(len(plan), bool), slice(None), [plan])


def _known_at(plan: Plan, load: np.ndarray, earlier: list[View]) -> np.ndarray:
    """A series as it stood at the cutoff of a plan of one origin."""
    return next((values for at, values in earlier if plan.cutoff[0] + plan.clock.first in at), load)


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
