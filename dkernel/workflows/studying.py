"""The response of one series: a model, its sampled moves and their correction, put together."""

from dataclasses import dataclass, field

import numpy as np

from dkernel.analysis import effects, steering
from dkernel.analysis.correction import Correction, Terms
from dkernel.analysis.effects import Columns
from dkernel.analysis.levels import levels_of, onto_levels
from dkernel.analysis.normalising import normalised_load
from dkernel.analysis.sampling import Sample, sample_events, sample_rows
from dkernel.forecasting.counterfactual import CrossFit, PastDays, shifted
from dkernel.forecasting.kinds.base import Kind, TooFewReadings
from dkernel.forecasting.meter import training_load
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.profile import profile_cells


@dataclass(frozen=True)
class Question:
    """What is asked of every series.

    Attributes
    ----------
    kind : Kind
    origin : int
        A tick. Days start at its time of day.
    variable : str
    changes : ndarray
    duration : int
        The steps for which a change lasts.
    samples : int
    normalise : bool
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


@dataclass(frozen=True)
class Answer:
    """One series' response. `tables` has its columns of each output, by the output's name."""

    status: str
    error: str | None = None
    samples: int = 0
    detectable: bool = False
    rebound: float = np.nan
    tables: dict[str, Columns] = field(default_factory=dict)


def study(
    question: Question,
    load: np.ndarray,
    plan: Plan,
    rng: np.random.Generator,
    ahead: Plan | None = None,
    wanted: np.ndarray | None = None,
) -> Answer:
    """Answer for one series over a day-ahead training plan, or say why not.

    A forecasting plan `ahead` adds the flexibility, and a `wanted` change at each of its rows the signal.
    """
    usable, unfit = training_load(load, plan)
    if unfit:
        return Answer(unfit)
    try:
        with np.errstate(over="raise"):
            model = CrossFit.of(question.kind, usable, plan.derived(PastDays, question.origin), rng)
            return _answer(question, model, rng, ahead, wanted)
    except TooFewReadings:
        return Answer("short")
    except Exception as error:  # Whatever went wrong with this series must not stop the rest.
        return Answer("failed", f"{type(error).__name__}: {error}")


def draw(question: Question, model: CrossFit, rng: np.random.Generator) -> list[Sample]:
    """The Monte Carlo samples of each change. Events of the question's duration tile each day."""
    plan, name = model.days.plan, question.variable
    values, age = plan.covariates[name][model.target], _age(question, plan)
    events, levels = np.cumsum(age == 0) - 1, levels_of(plan.covariates[name])

    if move := model.row_moves(name, age[model.index]):

        def move_rows(rows: np.ndarray, change: float) -> np.ndarray:
            return move(rows, onto_levels(values[rows], np.full(len(rows), change), levels, rng.random(len(rows))))

        return sample_rows(move_rows, values, question.changes, question.samples, rng)

    def move_events(changes: np.ndarray) -> np.ndarray:
        shift, by_row = np.zeros(len(plan.clock)), np.append(changes, 0)[np.minimum(events, len(changes))]
        draws = rng.random(events[-1] + 1)[events]
        shift[plan.target] = onto_levels(plan.covariates[name][plan.target], by_row, levels, draws)
        return model.moves(name, shift)

    return sample_events(move_events, values, events[model.index], question.changes, question.samples, rng)


def _age(question: Question, plan: Plan) -> np.ndarray:
    return (plan.target - plan.origin) % question.duration


def _answer(
    question: Question, model: CrossFit, rng: np.random.Generator, ahead: Plan | None, wanted: np.ndarray | None
) -> Answer:
    plan, name, target, lead = model.days.plan, question.variable, model.target, model.lead
    clock, series = plan.clock, plan.covariates[name]
    terms = Terms.of(series, clock.grid.slots)
    earlier = terms.lags(series, target, clock.grid.slots) - terms.lags(series, target, lead)
    correction = Correction.fit(
        model.load[target] - model.forecast,
        terms.columns(series, target, lead),
        np.hstack([model.history(name), earlier]),
        profile_cells(clock)[target],
        model.days.day[model.index],
    )
    samples, age = draw(question, model, rng), _age(question, plan)[model.index]
    curve, detectable = effects.curve(samples, question.changes, series[target], age, terms, correction)
    event = np.nanstd(series) * (np.arange(clock.grid.slots) < question.duration)
    leads = effects.by_lead(lambda shift: model.moves(name, shift), series, target, lead, event, terms, correction, rng)
    hours = np.arange(1, len(event) + 1) * 24 / len(event)
    tables = {"effects": {"change": question.changes} | curve, "leads": {"hours": hours, "change": event} | leads}
    if question.normalise:
        days = clock.dates.astype(float)[clock.day] + clock.slot / clock.grid.slots
        normalised = normalised_load(model.load, series, days, clock.day_off()[clock.day], rng)
        tables["normalised"] = {"load": model.load, "normalised": normalised}
    if ahead is not None:
        tables |= _steer(question, model, terms, correction, ahead, wanted)
    rebound = effects.rebound(leads["effect"], event) if detectable else np.nan
    return Answer("fitted", None, sum(len(sample.rows) for sample in samples), detectable, rebound, tables)


def _steer(
    question: Question, model: CrossFit, terms: Terms, correction: Correction, plan: Plan, wanted: np.ndarray | None
) -> dict[str, Columns]:
    """The flexibility over the rows of a forecasting plan, and the signal if a change is wanted."""
    name, lead = question.variable, plan.target - plan.origin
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

    down, up = steering.flexibility(respond, planned, question.bounds, question.duration)
    tables = {"flexibility": {"down": down, "up": up}}
    if wanted is not None:
        path = steering.best_signal(respond, planned, question.bounds, wanted)
        tables["signal"] = {"planned": planned, "signal": path, "wanted": wanted, "expected": respond(path)}
    return tables
