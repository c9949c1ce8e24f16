"""Forecasting one series so that it always gets a forecast, and a stated source."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dkernel.errors import describe
from dkernel.forecasting.evaluation.held_out import track_record
from dkernel.forecasting.fallback import Recent, recent_profile
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.intervals.calibration import ANCHORS, Calibration, stretched
from dkernel.forecasting.intervals.fallback import fallback_quantiles
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.screening.forecasts import implausible
from dkernel.forecasting.transform import Transform

MODEL = "model"
SOURCES = (
    MODEL,
    "profile:new",
    "profile:short",
    "profile:flat",
    "profile:failed",
    "profile:stale",
    "constant:flat",
    "fleet:new",
    "sum",
    "profile:implausible",
    "profile:screened",
    "fleet:screened",
    "zero:retired",
)
"""Where a forecast came from. In outputs, "model" is replaced by the name of the kind."""

BY_MODEL = SOURCES.index(MODEL)

_NO_LEVELS = np.empty(0)
_EVEN_LEVELS = (np.arange(50) + 0.5) / 50


class SeriesForecast(NamedTuple):
    """One series' forecasts, with a column for each row of a plan.

    Attributes
    ----------
    forecast : ndarray
        Finite.
    source : ndarray
        Indices into `SOURCES`.
    floor : ndarray
        The least that the series may be: zero, unless it has exported lately.
    quantiles : ndarray of shape (n_levels, n_rows)
        Finite, and rising with the level.
    error : str or None
        Why the model gave no forecast for some rows.
    """

    forecast: np.ndarray
    source: np.ndarray
    floor: np.ndarray
    quantiles: np.ndarray
    error: str | None = None


def first_error(forecasts: Iterable[SeriesForecast]) -> str | None:
    """The first reason that any of these gives."""
    return next((each.error for each in forecasts if each.error), None)


def forecast_series(
    kind: Kind,
    model: MeterModel,
    load: np.ndarray,
    plan: Plan,
    shared: dict[str, State],
    fleet_profile: np.ndarray,
    levels: np.ndarray = _NO_LEVELS,
    *,
    track: bool = True,
    check: bool = False,
) -> SeriesForecast:
    """Forecast each row of `plan`, and its quantiles at `levels`, falling back where the model cannot.

    With `track`, the model's record since it was fitted corrects the quantiles. With `check`, an origin
    falls back if the model's forecast lies far outside the series' own history.
    """
    recent = Recent(load, plan)
    forecast, quantiles = np.full(len(plan), np.nan), np.full((len(levels), len(plan)), np.nan)
    source = np.full(len(plan), BY_MODEL, np.int8)
    error = None
    if model.state is not None and not recent.is_stale.all():
        try:
            with np.errstate(all="ignore"):
                forecast, quantiles = _predict(kind, model, load, plan, shared, levels, track)
        except Exception as cause:  # Whatever went wrong with this series must not stop the rest.
            error = describe(cause)
        if not (np.isfinite(forecast) | recent.is_stale | recent.is_flat).all():
            error = error or "The model's forecast is not a finite number."

    def fall_back(values: np.ndarray, name: str) -> None:
        rows = ~np.isfinite(forecast) & np.isfinite(values)
        forecast[rows], source[rows] = values[rows], SOURCES.index(name)

    forecast[recent.is_stale | recent.is_flat] = np.nan
    is_implausible = check and implausible(forecast, load, plan, recent, model)
    forecast = np.where(is_implausible, np.nan, forecast)
    fall_back(np.where(recent.is_flat, recent.low, np.nan), "constant:flat")
    if not np.isfinite(forecast).all():
        cells = plan.clock.profile_cells[plan.target]
        own = recent_profile(load, plan)
        own = np.where(np.isnan(own), recent.mean if model.profile is None else model.profile.flat[cells], own)
        fall_back(np.where(recent.is_stale, own, np.nan), "profile:stale")
        fall_back(np.where(is_implausible, own, np.nan), "profile:implausible")
        fall_back(own, f"profile:{'failed' if model.status == 'fitted' else model.status}")
        fall_back(fleet_profile.flat[cells], "fleet:new")
    exports = recent.exports | (recent.is_stale & (forecast < 0)) | (kind.transform == "asinh")
    floor = np.where(exports | (model.profile is not None and model.profile.min() < 0), -np.inf, 0.0)
    uncalibrated = (source != BY_MODEL) | ~np.isfinite(quantiles).all(axis=0)
    if len(levels) and uncalibrated.any():
        quantiles = np.where(uncalibrated, fallback_quantiles(load, forecast, plan, model.scatter, levels), quantiles)
        quantiles = np.where(recent.is_flat, forecast, quantiles)
    return SeriesForecast(np.maximum(forecast, floor), source, floor, np.maximum(quantiles, floor), error)


def model_forecast(kind: Kind, model: MeterModel, load: np.ndarray, plan: Plan, shared: dict[str, State]) -> np.ndarray:
    """The model's own point forecasts, with no checks and no fallback, for a series that `forecast_series` served."""
    with np.errstate(all="ignore"):
        return _predict(kind, model, load, plan, shared, _NO_LEVELS, track=False)[0]


def _predict(
    kind: Kind,
    model: MeterModel,
    load: np.ndarray,
    plan: Plan,
    shared: dict[str, State],
    levels: np.ndarray,
    track: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The model's forecasts and quantiles, with NaN where it has none."""
    state, transform = shared[model.shared] if model.shared else None, Transform(**model.transform)
    quantiles = np.full((len(levels), len(plan)), np.nan)
    series = transform.forward(load)
    if kind.has_quantiles:
        predict = partial(kind.predict_quantiles, model.state or {}, series)
        values = predict(plan, np.append(0.5, levels))
        if track and len(levels) and len(lately := plan.derived(track_record, model.stop)):
            values = stretched(values, series, plan, (predict(lately, ANCHORS), lately))
        values = transform.inverse(values)
        return values[0], values[1:]
    predict = partial(kind.predict, model.state or {}, series, shared=state)
    wanted = np.append(levels, _EVEN_LEVELS if model.transform else [])
    if not (model.calibration and len(wanted)):
        return transform.inverse(np.array(predict(plan), dtype=np.float64)), quantiles
    calibration, reference = Calibration(**model.calibration), kind.reference(model.state or {}, plan)
    past, parts = plan.derived(_with_record, model.stop, kind.is_direct) if track else (None, [plan])
    forecasts = [np.asarray(predict(part), dtype=np.float64) for part in parts]
    anchors = np.hstack([calibration.anchors(series, *own, reference) for own in zip(forecasts, parts, strict=True)])
    start = 0 if past is None else len(past)
    forecast, record = np.concatenate(forecasts)[start:], None if past is None else (anchors[:, :start], past)
    values = transform.inverse(calibration.quantiles(series, anchors[:, start:], plan, wanted, record))
    return values[len(levels) :].mean(axis=0) if model.transform else forecast, values[: len(levels)]


def _with_record(plan: Plan, stop: int, is_direct: bool) -> tuple[Plan | None, list[Plan]]:
    """The `track_record` if it has rows, and plans with its rows and then those of `plan`.

    They are one plan where they can be: for a few rows, the work of a forecast hardly depends on their count.
    """
    if not len(past := track_record(plan, stop)):
        return None, [plan]
    if not is_direct or past.origin[-1] >= plan.origin[0]:
        return past, [past, plan]
    return past, [replace(plan, origin=np.append(past.origin, plan.origin), target=np.append(past.target, plan.target))]
