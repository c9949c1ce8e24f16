"""Forecasts over many possible courses of the weather, pooled into one distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dkernel.forecasting.outlook import Outlook
from dkernel.forecasting.plan import Plan

_POOLED_DRAWS, _FEWEST_DRAWS = 1500, 25


def scenario_plans(plan: Plan, origin: int, paths: Mapping[str, np.ndarray]) -> list[Plan]:
    """The rows of one origin, once for each scenario.

    `paths` has, for each uncertain covariate, its values from `origin` on: shape (n_scenarios, n_steps).
    """
    own, plans = plan.only(plan.origin == origin), []
    for courses in zip(*paths.values(), strict=True):
        covariates = dict(plan.covariates)
        for name, course in zip(paths, courses, strict=True):
            covariates[name] = np.full(len(plan.clock), np.nan)
            covariates[name][: origin + len(course)] = np.append(plan.covariates[name][:origin], course)
        plans.append(replace(own, covariates=covariates))
    return plans


def draw_levels(n_scenarios: int) -> np.ndarray:
    """Levels whose quantiles are an evenly weighted sample of one scenario's distribution."""
    count = max(_POOLED_DRAWS // n_scenarios, _FEWEST_DRAWS)
    return (np.arange(count) + 0.5) / count


def pooled(outlooks: Sequence[Outlook], levels: np.ndarray, *, median: bool) -> Outlook:
    """The equal mixture of scenarios whose quantiles are at `draw_levels`. Its forecast is the mean or the `median`."""
    draws = np.sort(np.vstack([outlook.quantiles for outlook in outlooks]), axis=0)
    forecast = np.median(draws, axis=0) if median else np.mean([outlook.forecast for outlook in outlooks], axis=0)
    source = np.max([outlook.source for outlook in outlooks], axis=0)
    floor = np.min([outlook.floor for outlook in outlooks], axis=0)
    return Outlook(
        forecast, source, floor, np.quantile(draws, levels, axis=0, method="hazen") if len(levels) else draws[:0]
    )
