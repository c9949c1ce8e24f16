"""Fitting one series, or recording why it has no model; and the global model that series share."""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dkernel.errors import describe
from dkernel.forecasting.evaluation.held_out import held_out_forecasts, since
from dkernel.forecasting.evaluation.metrics import naive_error, naive_rmse
from dkernel.forecasting.fallback import is_stale, mean_profile
from dkernel.forecasting.intervals.calibration import Calibration
from dkernel.forecasting.intervals.fallback import profile_scatter
from dkernel.forecasting.intervals.scale_features import SCALE_FEATURE_DAYS
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State, TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.transform import Transform

logger = logging.getLogger(__name__)

FEWEST_DAYS = 7
"""A meter with fewer days' worth of readings gets no model of its own."""


@dataclass(frozen=True)
class MeterModel:
    """One series' saved model.

    Attributes
    ----------
    status : {"fitted", "new", "short", "flat", "failed"}
    error : str or None
        Why the fit failed.
    profile : ndarray of shape (2, slots) or None
        See `mean_profile`.
    weight : float
        The series' standard deviation if it is fitted and not stale, else 0. Only meters with a
        weight make up the series that their groups' models are fitted on.
    naive_error, naive_rmse : float
        The scales of its MASE and its RMSSE.
    stop : int
        The tick at which the readings that it was fitted on end.
    shared : str or None
        The name of the shared state that `state` goes with.
    state, tuned, search
        See `Fit`.
    transform, calibration : dict
        The fields of its `Transform` and its `Calibration`; empty if it has none.
    scatter : ndarray of shape (3,) or None
        See `profile_scatter`.
    location : sequence
        The sites and the holidays that it was fitted with, which the engine sets; empty for the job's own.
    """

    status: str = "new"
    error: str | None = None
    profile: np.ndarray | None = None
    weight: float = 0.0
    naive_error: float = np.nan
    stop: int = 0
    shared: str | None = None
    state: State | None = None
    tuned: dict[str, Any] = field(default_factory=dict)
    search: dict[str, list[Any]] = field(default_factory=dict)
    naive_rmse: float = np.nan
    transform: dict[str, Any] = field(default_factory=dict)
    calibration: dict[str, Any] = field(default_factory=dict)
    scatter: np.ndarray | None = None
    location: Sequence[Any] = ()


def covariate_use(models: Iterable[MeterModel]) -> dict[str, int]:
    """For each covariate, how many of these models use it. Empty for a kind that does not select them."""
    counts: dict[str, int] = {}
    for model in models:
        for name, gain in model.tuned.get("covariates", {}).items():
            counts[name] = counts.get(name, 0) + (gain > 0)
    return counts


def unfit_reason(load: np.ndarray, plan: Plan) -> str | None:
    """The status of a series that no model should be fitted to: "new", "short" or "flat"."""
    readings = load[~np.isnan(load)]
    if len(readings) < FEWEST_DAYS * plan.clock.grid.slots:
        return "short" if len(readings) else "new"
    return "flat" if readings.min() == readings.max() else None


def fit_series(
    kind: Kind,
    load: np.ndarray,
    plan: Plan,
    rng: Rng,
    shared: dict[str, State],
    *,
    previous: MeterModel | None = None,
    parts: Sequence[State] = (),
) -> MeterModel:
    """Fit one series, or record why not.

    `shared` holds at most one state, under its name. Given a `previous` model that was fitted with
    that state, refit it instead of searching; given the `parts` of a split fit, join them.
    """
    reason = unfit_reason(load, plan)
    stop = plan.clock.first + len(plan.clock)
    profile = mean_profile(load, plan)
    scatter = profile_scatter(load, profile, plan.clock) if plan.quantiles and profile is not None else None
    model = MeterModel(
        profile=profile, naive_error=naive_error(load), naive_rmse=naive_rmse(load), stop=stop, scatter=scatter
    )
    if reason:
        return replace(model, status=reason)
    name, state = next(iter(shared.items()), (None, None))
    try:
        with np.errstate(over="raise"):
            transform, earlier = _starting_point(kind, load, previous)
            series = transform.forward(load)
            if parts:
                fit = kind.join(parts, series, plan, earlier)
            elif earlier:
                fit = kind.refit(earlier, series, plan, rng, state)
            else:
                fit = kind.fit(series, plan, rng, state)
    except TooFewReadings:
        return replace(model, status="short")
    except Exception as error:  # Whatever went wrong with this meter must not stop the rest.
        return replace(model, status="failed", error=describe(error))
    weight = 0.0 if is_stale(load, plan.clock.grid) else float(np.nanstd(load))
    if transform != Transform():
        model = replace(model, transform=vars(transform))
    # The mean of a transformed series needs its distribution too.
    if (plan.quantiles or model.transform) and not kind.has_quantiles:
        model = replace(model, calibration=_calibrate(kind, fit, series, plan, rng, state, previous))
    return replace(
        model, status="fitted", weight=weight, shared=name, state=fit.state, tuned=fit.tuned, search=fit.search
    )


def split_series(kind: Kind, load: np.ndarray, plan: Plan, previous: MeterModel | None = None) -> list[State]:
    """The inputs of the `parts` that `fit_series` joins; none if the series is not to be fitted."""
    if unfit_reason(load, plan):
        return []
    transform, earlier = _starting_point(kind, load, previous)
    return kind.split(transform.forward(load), plan, earlier)


def _starting_point(kind: Kind, load: np.ndarray, previous: MeterModel | None) -> tuple[Transform, Fit | None]:
    """The scale to fit on, and the fit to bring up to date if there is one."""
    if previous is None or previous.state is None:
        return Transform.of(kind.transform, load), None
    return Transform(**previous.transform), Fit(previous.state, previous.tuned, previous.search)


def _calibrate(
    kind: Kind, fit: Fit, series: np.ndarray, plan: Plan, rng: Rng, shared: State | None, previous: MeterModel | None
) -> dict[str, Any]:
    """Update the previous calibration with its model's errors on the new readings, or else learn one."""
    try:
        with np.errstate(all="ignore"):
            if previous is None or previous.state is None or not previous.calibration:
                held_out = held_out_forecasts(kind, fit, series, plan, rng, shared)
                return vars(Calibration.fit(series, *held_out, kind.reference(fit.state, plan)))
            # From the origin at which that model's readings end: with a delay, later ones have no readings yet.
            start = max(previous.stop - plan.clock.first - plan.clock.grid.steps(plan.delay), 1)
            new = plan.derived(_forecasts_since, start, max(kind.memory_days, SCALE_FEATURE_DAYS))
            if not len(new):
                return previous.calibration
            series = series[-len(new.clock) :]
            forecast = kind.predict(previous.state, series, new, shared)
            reference = kind.reference(previous.state, new)
            return vars(Calibration(**previous.calibration).updated(series, forecast, new, reference))
    except TooFewReadings:
        pass
    except Exception as error:  # The point forecast is sound, and gets fallback quantiles.
        logger.warning("A series' quantiles could not be calibrated: %s", describe(error))
    return {}


def _forecasts_since(plan: Plan, start: int, memory_days: int) -> Plan:
    return since(plan, start).trimmed(memory_days)


def pooled_sample(kind: Kind, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State | None:
    """One meter's training rows for the global model, or None if it has too few readings."""
    unfit = unfit_reason(load, plan)
    with suppress(TooFewReadings):
        return None if unfit else kind.sample(Transform.of(kind.transform, load).forward(load), plan, n_rows, rng)
    return None


def fit_global(kind: Kind, samples: Iterable[State | None], seed: int) -> State | None:
    """The global model of some meters' `pooled_sample`, if the kind can fit one to so many."""
    usable = [sample for sample in samples if sample is not None]
    return kind.fit_shared(usable, np.random.default_rng(seed)) if usable else None


def meter_rng(seed: int, meter: str) -> Rng:
    """Random numbers that depend on the seed and the id alone, whatever the batch or the worker."""
    return np.random.default_rng([seed, meter_hash(meter)])


def meter_hash(meter: str) -> int:
    """A number below 2⁶⁴ that is the same for this id in every process."""
    return int.from_bytes(hashlib.sha256(meter.encode()).digest()[:8])
