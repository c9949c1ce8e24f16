"""Forecasts over weather scenarios, pooled into one distribution."""

from collections.abc import Mapping, Sequence

import numpy as np

from dkernel.forecasting.forecast_series import SeriesForecast, first_error
from dkernel.forecasting.plan import Plan

_POOLED_DRAWS, _FEWEST_DRAWS = 1500, 25


def scenario_plans(plan: Plan, origin: int, paths: Mapping[str, np.ndarray]) -> list[Plan]:
    """The rows of one origin, once for each scenario.

    `paths` has, for each uncertain covariate, its values from `origin` on: shape (n_scenarios, n_steps).
    """
    own, plans = plan.only(plan.origin == origin), []
    for scenario in zip(*paths.values(), strict=True):
        covariates = dict(plan.covariates)
        for name, path in zip(paths, scenario, strict=True):
            covariates[name] = np.full(len(plan.clock), np.nan)
            covariates[name][: origin + len(path)] = np.append(plan.covariates[name][:origin], path)
        plans.append(own.with_covariates(covariates))
    return plans


def draw_levels(n_scenarios: int) -> np.ndarray:
    """Levels whose quantiles are an evenly weighted sample of one scenario's distribution."""
    count = max(_POOLED_DRAWS // n_scenarios, _FEWEST_DRAWS)
    return (np.arange(count) + 0.5) / count


def pooled(forecasts: Sequence[SeriesForecast], levels: np.ndarray, *, median: bool) -> SeriesForecast:
    """The equal mixture of scenarios whose quantiles are at `draw_levels`. Its forecast is the mean or the `median`."""
    draws = np.sort(np.vstack([each.quantiles for each in forecasts]), axis=0)
    forecast = np.median(draws, axis=0) if median else np.mean([each.forecast for each in forecasts], axis=0)
    source = np.max([each.source for each in forecasts], axis=0)
    floor = np.min([each.floor for each in forecasts], axis=0)
    quantiles = np.quantile(draws, levels, axis=0, method="hazen") if len(levels) else draws[:0]
    return SeriesForecast(forecast, source, floor, quantiles, first_error(forecasts))
