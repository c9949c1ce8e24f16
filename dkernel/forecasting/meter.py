"""Fitting and forecasting one series so that it always gets a forecast, and a stated source."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dkernel.forecasting.calibration import Calibration
from dkernel.forecasting.held_out import held_out_forecasts, since, track_record
from dkernel.forecasting.kinds.base import Fit, Kind, State, TooFewReadings
from dkernel.forecasting.metrics import naive_error, naive_rmse
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.profile import mean_profile, profile_cells, recent_profile
from dkernel.forecasting.quality import flagged
from dkernel.forecasting.recent import RECENT_DAYS, Recent
from dkernel.forecasting.rough import profile_scatter, rough_quantiles
from dkernel.forecasting.transform import Transform

logger = logging.getLogger(__name__)

FEWEST_DAYS = 7
"""A meter with fewer days' worth of readings gets no model of its own."""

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
)
"""Where a forecast came from. In outputs, "model" is replaced by the name of the kind."""

_EVEN_LEVELS = (np.arange(50) + 0.5) / 50


@dataclass(frozen=True)
class MeterModel:
    """All that is kept of one series.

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


class Outlook(NamedTuple):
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
    """

    forecast: np.ndarray
    source: np.ndarray
    floor: np.ndarray
    quantiles: np.ndarray


def meter_rng(seed: int, meter: str) -> np.random.Generator:
    """Random numbers that depend on the seed and the id alone, whatever the batch or the worker."""
    return np.random.default_rng([seed, meter_hash(meter)])


def meter_hash(meter: str) -> int:
    """A number below 2⁶⁴ that is the same for this id in every process."""
    return int.from_bytes(hashlib.sha256(meter.encode()).digest()[:8])


def training_load(load: np.ndarray, plan: Plan) -> tuple[np.ndarray, str | None]:
    """The readings to fit on, and the status of a series that no model should be fitted to."""
    fewest, readings = FEWEST_DAYS * plan.clock.grid.slots, load[~np.isnan(load)]
    if len(readings) < fewest:
        return load, "short" if len(readings) else "new"
    usable = np.where(flagged(load, plan.clock.grid), np.nan, load)
    is_flat = readings.min() == readings.max() or np.count_nonzero(~np.isnan(usable)) < fewest
    return usable, "flat" if is_flat else None


def fit_meter(
    kind: Kind,
    load: np.ndarray,
    plan: Plan,
    rng: np.random.Generator,
    shared: dict[str, State],
    *,
    previous: MeterModel | None = None,
    parts: Sequence[State] = (),
) -> MeterModel:
    """Fit one series, or record why not.

    `shared` holds at most one state, under its name. Given a `previous` model that was fitted with
    that state, refit it instead of searching; given the `parts` of a split fit, join them.
    """
    usable, reason = training_load(load, plan)
    stop = plan.clock.first + len(plan.clock)
    profile = mean_profile(load, plan.clock)
    scatter = profile_scatter(load, profile, plan.clock) if plan.quantiles and profile is not None else None
    model = MeterModel(
        profile=profile, naive_error=naive_error(load), naive_rmse=naive_rmse(load), stop=stop, scatter=scatter
    )
    if reason:
        return replace(model, status=reason)
    name, state = next(iter(shared.items()), (None, None))
    try:
        with np.errstate(over="raise"):
            if previous is not None and previous.state is not None:
                transform = Transform(**previous.transform)
                series = transform.forward(usable)
                fit = kind.refit(Fit(previous.state, previous.tuned, previous.search), series, plan, rng, state)
            else:
                transform = Transform.of(kind.transform, usable)
                series = transform.forward(usable)
                # Parts are fitted on the readings as they are.
                is_split = parts and transform == Transform()
                fit = kind.join(parts, series, plan) if is_split else kind.fit(series, plan, rng, state)
    except TooFewReadings:
        return replace(model, status="short")
    except Exception as error:  # Whatever went wrong with this meter must not stop the rest.
        return replace(model, status="failed", error=f"{type(error).__name__}: {error}")
    is_stale = np.isnan(load[-RECENT_DAYS * plan.clock.grid.slots :]).all()
    weight = 0.0 if is_stale else float(np.nanstd(usable))
    if transform != Transform():
        model = replace(model, transform=vars(transform))
    # The mean of a transformed series needs its distribution too.
    if (plan.quantiles or model.transform) and not kind.has_quantiles:
        model = replace(model, calibration=_calibrate(kind, fit, series, plan, rng, state, previous))
    return replace(
        model, status="fitted", weight=weight, shared=name, state=fit.state, tuned=fit.tuned, search=fit.search
    )


def _calibrate(
    kind: Kind,
    fit: Fit,
    series: np.ndarray,
    plan: Plan,
    rng: np.random.Generator,
    shared: State | None,
    previous: MeterModel | None,
) -> dict[str, Any]:
    """Update the previous calibration with its model's errors on the new readings, or else learn one."""
    try:
        with np.errstate(all="ignore"):
            if previous is None or previous.state is None or not previous.calibration:
                return vars(Calibration.fit(series, *held_out_forecasts(kind, fit, series, plan, rng, shared)))
            new = plan.derived(since, max(previous.stop - plan.clock.first, 1))
            if not len(new):
                return previous.calibration
            forecast = kind.predict(previous.state, series, new, shared)
            return vars(Calibration(**previous.calibration).updated(series, forecast, new))
    except TooFewReadings:
        pass
    except Exception as error:  # The point forecast is sound, and gets rough quantiles.
        logger.warning("A series' quantiles could not be calibrated: %s: %s", type(error).__name__, error)
    return {}


def forecast_meter(
    kind: Kind,
    model: MeterModel,
    load: np.ndarray,
    plan: Plan,
    shared: dict[str, State],
    fleet_profile: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The forecast, source and floor of `meter_outlook`."""
    return meter_outlook(kind, model, load, plan, shared, fleet_profile, np.empty(0))[:3]


def meter_outlook(
    kind: Kind,
    model: MeterModel,
    load: np.ndarray,
    plan: Plan,
    shared: dict[str, State],
    fleet_profile: np.ndarray,
    levels: np.ndarray,
    *,
    track: bool = True,
) -> Outlook:
    """Forecast each row of `plan`, and its quantiles at `levels`, falling back where the model cannot.

    With `track`, the model's record since it was fitted corrects the quantiles.
    """
    recent = Recent(load, plan)
    forecast, quantiles = np.full(len(plan), np.nan), np.full((len(levels), len(plan)), np.nan)
    source = np.full(len(plan), SOURCES.index(MODEL), np.int8)
    if model.state is not None and not recent.is_stale.all():
        forecast, quantiles = _predict(kind, model, load, plan, shared, levels, track)

    def fall_back(values: np.ndarray, name: str) -> None:
        rows = ~np.isfinite(forecast) & np.isfinite(values)
        forecast[rows], source[rows] = values[rows], SOURCES.index(name)

    forecast[recent.is_stale | recent.is_flat] = np.nan
    fall_back(np.where(recent.is_flat, recent.low, np.nan), "constant:flat")
    if not np.isfinite(forecast).all():
        cells = profile_cells(plan.clock)[plan.target]
        own = recent_profile(load, plan)
        own = np.where(np.isnan(own), recent.mean if model.profile is None else model.profile.flat[cells], own)
        fall_back(np.where(recent.is_stale, own, np.nan), "profile:stale")
        fall_back(own, f"profile:{'failed' if model.status == 'fitted' else model.status}")
        fall_back(fleet_profile.flat[cells], "fleet:new")
    exports = recent.exports | (recent.is_stale & (forecast < 0)) | (kind.transform == "asinh")
    floor = np.where(exports | (model.profile is not None and model.profile.min() < 0), -np.inf, 0.0)
    rough = (source != SOURCES.index(MODEL)) | ~np.isfinite(quantiles).all(axis=0)
    if len(levels) and rough.any():
        quantiles = np.where(rough, rough_quantiles(load, forecast, plan, model.scatter, levels), quantiles)
        quantiles = np.where(recent.is_flat, forecast, quantiles)
    return Outlook(np.maximum(forecast, floor), source, floor, np.maximum(quantiles, floor))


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
    try:
        with np.errstate(all="ignore"):
            series = transform.forward(load)
            if kind.has_quantiles:
                values = transform.inverse(
                    kind.predict_quantiles(model.state or {}, series, plan, np.append(0.5, levels))
                )
                return values[0], values[1:]
            forecast = np.array(kind.predict(model.state or {}, series, plan, state), dtype=np.float64)
            wanted = np.append(levels, _EVEN_LEVELS if model.transform else [])
            if not (model.calibration and len(wanted)):
                return transform.inverse(forecast), quantiles
            past, record = plan.derived(track_record, model.stop) if track else None, None
            if past is not None and len(past):
                record = kind.predict(model.state or {}, series, past, state), past
            values = Calibration(**model.calibration).quantiles(series, forecast, plan, wanted, record)
            values = transform.inverse(values)
            return values[len(levels) :].mean(axis=0) if model.transform else forecast, values[: len(levels)]
    except Exception:  # The rows fall back, and their source says that the model failed.
        return np.full(len(plan), np.nan), quantiles
