"""From a job's ``[response]`` to the `Experiment` run on each series, checked before any work is done."""

import numpy as np

from dkernel.analysis.response.counterfactual import FEWEST_DAYS, ONE_DAY, PastDays
from dkernel.analysis.response.sampling import default_changes, in_range, persistence
from dkernel.analysis.response.study import Experiment, departures, is_routine
from dkernel.engine.fleet import Fleet
from dkernel.engine.window import Window, site_values
from dkernel.errors import InputError, suggest
from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.forecasting.reconciliation import TOTAL
from dkernel.job.forecast import Scenarios
from dkernel.job.schema import Job
from dkernel.timegrid import Span


def day_ahead_job(job: Job) -> Job:
    """`job` with the variable named and among the covariates, for point forecasts of one day."""
    covariates = job.data.covariates
    variable = job.response.variable or (covariates[0] if len(covariates) == 1 else None)
    if variable is None:
        example = covariates[0] if covariates else "price"
        raise InputError(f'Name the covariate to study: add variable = "{example}" under [response] in the job.')
    if job.response.level == "groups" and not (job.data.group_by or job.data.total):
        raise InputError('response.level is "groups", but the job has none. Set total = true or group_by under [data].')
    job = job.with_keys("data", covariates=tuple(dict.fromkeys([*covariates, variable])))
    job = job.with_keys("forecast", horizon=ONE_DAY, quantiles=(), scenarios=Scenarios())
    return job.with_keys("response", variable=variable)


def experiment_for(fleet: Fleet, window: Window) -> Experiment:
    """The experiment of a `day_ahead_job`, with its defaults taken from the variable's history."""
    settings, grid, plan = fleet.job.response, fleet.grid, window.plan
    name = str(settings.variable)
    try:
        PastDays(plan, window.origins[0])
    except TooFewReadings:
        raise InputError(
            f"A response needs {FEWEST_DAYS} days of readings after the first few, and there are "
            f"{len(plan.clock) // grid.slots} in all. Ingest a longer history."
        ) from None
    values, anomalies, (low, high) = _liveliest(fleet, window, name)
    observed = f"{name!r} has only been between {low:g} and {high:g}"
    if is_routine(values, plan.clock):
        raise InputError(
            f"The covariate {name!r} is the same at the same time every day, so its effect cannot be told from "
            "the daily routine. Study a covariate that varies from day to day."
        )
    for change in settings.changes:
        if not in_range(values, change).any():
            raise InputError(f"response.changes has {change:g}, but {observed}. Give changes in its own unit.")
    if settings.duration and settings.duration.seconds % grid.step:
        raise InputError(
            f"response.duration is {settings.duration}; make it a whole number of {Span(grid.step)} steps."
        )
    if settings.bounds:
        low, high = max(low, settings.bounds[0]), min(high, settings.bounds[1])
        if low >= high:
            raise InputError(f"response.bounds is {list(settings.bounds)}, but {observed}. Give bounds in that range.")
    changes = np.array(settings.changes) if settings.changes else default_changes(values)
    if not len(changes):
        raise InputError(f"{observed}, with no room for the default changes. Set response.changes.")
    duration = grid.steps(settings.duration) if settings.duration else persistence(anomalies, grid.slots)
    kind, origin = fleet.job.kind.for_counterfactuals(), window.origins[0]
    return Experiment(kind, origin, name, changes, duration, settings.samples, settings.normalise, (low, high))


def _liveliest(fleet: Fleet, window: Window, name: str) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
    """The variable's values and their departures from the daily routine, and its range.

    Where meters name their sites, such as tariffs, those of the site that departs most, and the range of all.
    """
    attribute = dict(fleet.statements.site_by).get(name)
    named = set(fleet.store.attributes[attribute]) if attribute else set()
    by_site = (site_values(window, name, site) for site in fleet.covariates.sites(name) if site in named)
    candidates = [values for values in by_site if not np.isnan(values).all()] or [window.plan.covariates[name]]
    anomalies = [departures(values, window.plan.clock) for values in candidates]
    best = int(np.argmax([np.nanstd(own) for own in anomalies]))
    return candidates[best], anomalies[best], (float(np.nanmin(candidates)), float(np.nanmax(candidates)))


def steered_series(fleet: Fleet) -> str | None:
    """The meter or group that a signal is wanted for, if one is."""
    settings = fleet.job.response
    if not settings.wanted:
        return None
    studied = fleet.groups.names + (fleet.store.meters if settings.level == "all" else [])
    name = settings.signal_for or (studied[0] if len(studied) == 1 else TOTAL)
    if name not in studied:
        hint = (
            suggest(name, studied) if settings.signal_for else "Set total = true under [data], or response.signal_for."
        )
        raise InputError(f"response.wanted is for {name!r}, which is not among the series studied. {hint}")
    return name
