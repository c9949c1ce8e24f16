"""The response of one series: a model, its sampled moves and their correction, put together."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dkernel.analysis.response import effects, steering
from dkernel.analysis.response.correction import Correction, Terms
from dkernel.analysis.response.counterfactual import CrossFit, PastDays, shifted
from dkernel.analysis.response.effects import Columns
from dkernel.analysis.response.normalising import normalised_load
from dkernel.analysis.response.sampling import Sample, levels_of, onto_levels, sample_events, sample_rows
from dkernel.analysis.response.simulation import Query, Recorder, Replay, Simulator
from dkernel.errors import describe
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.fit_series import unfit_reason
from dkernel.forecasting.kinds.base import Kind, Rng, TooFewReadings
from dkernel.forecasting.plan import Plan


@dataclass(frozen=True)
class Experiment:
    """The changes of a covariate to simulate for every series.

    Attributes
    ----------
    origin : int
        A tick. Days start at its time of day.
    duration : int
        The steps for which a change lasts.
    bounds : tuple of float
        The values between which the variable may be set.
    """

    kind: Kind
    origin: int
    variable: str
    changes: np.ndarray
    duration: int
    samples: int
    normalise: bool = False
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def ages(self, model: CrossFit) -> np.ndarray:
        """For each observation, the steps since its change began."""
        return model.lead % self.duration


@dataclass(frozen=True)
class SeriesResponse:
    """One series' response. `tables` has its columns of each output, by the output's name."""

    status: str
    error: str | None = None
    samples: int = 0
    detectable: bool = False
    rebound: float = np.nan
    tables: dict[str, Columns] = field(default_factory=dict)


def study(
    experiment: Experiment,
    load: np.ndarray,
    plan: Plan,
    rng: Rng,
    ahead: Plan | None = None,
    wanted: np.ndarray | None = None,
    answered: tuple[CrossFit, Iterable[np.ndarray]] | None = None,
) -> SeriesResponse:
    """Estimate the response of one series over a day-ahead training plan, or say why not.

    A forecasting plan `ahead` adds the flexibility, and a `wanted` change at each of its rows the signal.
    A study that was split gives its model with the answers to `list_queries`, and `rng` as the fit left it.
    """
    if unfit := unfit_reason(load, plan):
        return SeriesResponse(unfit)
    values = plan.covariates[experiment.variable]
    if is_routine(values, plan.clock):  # Such as the flat tariff of a control group.
        return SeriesResponse("routine")
    low, high = np.clip(experiment.bounds, np.nanmin(values), np.nanmax(values)).tolist()
    experiment = replace(experiment, bounds=(low, high))
    try:
        with np.errstate(over="raise"):
            model = (
                answered[0]
                if answered
                else CrossFit.of(experiment.kind, load, plan.derived(PastDays, experiment.origin), rng)
            )
            arguments = model, experiment.variable, experiment.ages(model)
            simulate = Replay(*arguments, answered[1]) if answered else Simulator(*arguments)
            return _estimate(experiment, simulate, rng, ahead, wanted)
    except TooFewReadings:
        return SeriesResponse("short")
    except Exception as error:  # Whatever went wrong with this series must not stop the rest.
        return SeriesResponse("failed", describe(error))


def departures(values: np.ndarray, clock: Clock) -> np.ndarray:
    """A variable less its mean at that time on that type of day."""
    return values - pd.Series(values).groupby(clock.profile_cells).transform("mean").to_numpy()


def is_routine(values: np.ndarray, clock: Clock) -> bool:
    """Whether a variable is the same at the same time every day, so that its effect cannot be told from habit."""
    known = values[~np.isnan(values)]
    return not len(known) or not np.ptp(known) or bool(np.nanstd(departures(values, clock)) < 1e-6 * np.ptp(known))


def list_queries(experiment: Experiment, model: CrossFit, rng: Rng) -> list[Query]:
    """All that `study` would ask of `model`, from `rng` as the fit left it."""
    recorder = Recorder(model, experiment.variable, experiment.ages(model))
    _estimate(replace(experiment, normalise=False), recorder, rng, None, None)
    return recorder.queries


def draw(experiment: Experiment, simulate: Simulator, rng: Rng) -> list[Sample]:
    """The Monte Carlo samples of each change. Events of the experiment's duration tile each day."""
    model, name = simulate.model, experiment.variable
    plan = model.days.plan
    values, levels = plan.covariates[name][model.target], levels_of(plan.covariates[name])
    events = np.cumsum((plan.target - plan.origin) % experiment.duration == 0) - 1

    if simulate.has_row_moves:

        def move_rows(rows: np.ndarray, change: float) -> np.ndarray:
            changes = onto_levels(values[rows], np.full(len(rows), change), levels, rng.random(len(rows)))
            return simulate({"rows": rows, "changes": changes})

        return sample_rows(move_rows, values, experiment.changes, experiment.samples, rng)

    def move_events(changes: np.ndarray) -> np.ndarray:
        shift, by_row = np.zeros(len(plan.clock)), np.append(changes, 0)[np.minimum(events, len(changes))]
        draws = rng.random(events[-1] + 1)[events]
        shift[plan.target] = onto_levels(plan.covariates[name][plan.target], by_row, levels, draws)
        return simulate({"shift": shift})

    return sample_events(move_events, values, events[model.index], experiment.changes, experiment.samples, rng)


def _estimate(
    experiment: Experiment, simulate: Simulator, rng: Rng, ahead: Plan | None, wanted: np.ndarray | None
) -> SeriesResponse:
    model = simulate.model
    plan, name, target, lead = model.days.plan, experiment.variable, model.target, model.lead
    clock, series = plan.clock, plan.covariates[name]
    terms = Terms.of(series, clock.grid.slots)
    earlier = terms.lags(series, target, clock.grid.slots) - terms.lags(series, target, lead)
    correction = Correction.fit(
        model.load[target] - model.forecast,
        terms.columns(series, target, lead),
        np.hstack([model.history(name), earlier]),
        clock.profile_cells[target],
        model.days.day[model.index],
    )
    samples, age = draw(experiment, simulate, rng), simulate.age
    curve, detectable = effects.curve(samples, experiment.changes, series[target], age, terms, correction)
    event = np.nanstd(series) * (np.arange(clock.grid.slots) < experiment.duration)
    leads = effects.by_lead(
        lambda shift: simulate({"shift": shift}), series, target, lead, event, terms, correction, rng
    )
    hours = np.arange(1, len(event) + 1) * 24 / len(event)
    tables = {"effects": {"change": experiment.changes} | curve, "leads": {"hours": hours, "change": event} | leads}
    if experiment.normalise:
        days = clock.dates.astype(float)[clock.day] + clock.slot / clock.grid.slots
        normalised = normalised_load(model.load, series, days, clock.day_off()[clock.day], rng)
        tables["normalised"] = {"load": model.load, "normalised": normalised}
    if ahead is not None:
        for table, columns in _steer(experiment, model, terms, correction, ahead, wanted).items():
            tables[table] = columns | {"detectable": np.full(len(ahead), bool(detectable))}
    rebound = effects.rebound(leads["effect"], event) if detectable else np.nan
    return SeriesResponse("fitted", None, sum(len(sample.rows) for sample in samples), detectable, rebound, tables)


def _steer(
    experiment: Experiment, model: CrossFit, terms: Terms, correction: Correction, plan: Plan, wanted: np.ndarray | None
) -> dict[str, Columns]:
    """The flexibility over the rows of a forecasting plan, and the signal if a change is wanted."""
    name, lead = experiment.variable, plan.target - plan.origin
    positions = np.arange(len(plan.clock)) + plan.clock.first - model.days.plan.clock.first
    load = np.where((positions >= 0) & (positions < len(model.load)), model.load.take(positions, mode="clip"), np.nan)
    planned = plan.covariates[name][plan.target]

    def corrected(plan: Plan) -> np.ndarray:
        columns = terms.columns(plan.covariates[name], plan.target, lead)
        return model.ahead(load, plan) + columns @ correction.coefficients

    before = corrected(plan)

    def respond(path: np.ndarray) -> np.ndarray:
        shift = np.zeros(len(plan.clock))
        shift[plan.target] = path - planned
        return corrected(shifted(plan, name, shift)) - before

    down, up = steering.flexibility(respond, planned, experiment.bounds, experiment.duration)
    tables = {"flexibility": {"down": down, "up": up}}
    if wanted is not None:
        path = steering.best_signal(respond, planned, experiment.bounds, wanted)
        tables["signal"] = {"planned": planned, "signal": path, "wanted": wanted, "expected": respond(path)}
    return tables
