"""Rough CPU times of a fleet's work, which decide whether it is worth starting a cluster for."""

import math

from dkernel.engine.fleet import Fleet
from dkernel.engine.window import Window

# The time and memory of any other kind, or of one with keys of its own, may grow as a power of the readings.
_BOUNDED_KINDS = ("auto", "profile", "persistence")
_FIT_SERIES, _FIT_READING = 0.02, 4e-6
_FORECAST_SERIES, _FORECAST_ROW = 0.01, 1e-5
_OTHER_KINDS_SLOWER = 10


def fit_seconds(fleet: Fleet, window: Window) -> float:
    """For all meters and groups over a training window. Infinite where there is no telling."""
    if not _is_bounded(fleet):
        return math.inf
    return _count(fleet) * (_FIT_SERIES + _FIT_READING * (window.stop - window.first))


def forecast_seconds(fleet: Fleet, window: Window) -> float:
    """For all meters and groups from the origins of a window. Infinite where there is no telling."""
    if fleet.job.forecast.scenarios.years or fleet.job.forecast.scenarios.file:
        return math.inf
    rows = len(window.origins) * fleet.grid.steps(fleet.job.forecast.horizon)
    return (
        _count(fleet) * (_FORECAST_SERIES + _FORECAST_ROW * rows) * (1 if _is_bounded(fleet) else _OTHER_KINDS_SLOWER)
    )


def _is_bounded(fleet: Fleet) -> bool:
    return fleet.job.kind_name in _BOUNDED_KINDS and fleet.job.model.keys() <= {"kind", "transform"}


def _count(fleet: Fleet) -> int:
    return len(fleet.store.meters) + len(fleet.groups.names)
