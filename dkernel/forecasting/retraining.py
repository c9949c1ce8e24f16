"""The gate that a retrained model must pass, and the detection of drift."""

from typing import Any

import numpy as np

from dkernel.forecasting.fit_series import MeterModel

_STANDARD_ERRORS = 2.0
_DRIFT_NIGHTS = 3
_SMOOTHING = 0.1


def is_clearly_worse(new: np.ndarray, old: np.ndarray, ratio: float) -> bool:
    """Whether the errors `new` have over `ratio` times the RMSE of `old`, and not by one or two readings' doing."""
    if not len(old) or np.mean(new**2) <= ratio**2 * np.mean(old**2):
        return False
    excess = np.abs(new) - np.abs(old)
    return bool(excess.mean() > _STANDARD_ERRORS * excess.std(ddof=1) / np.sqrt(len(excess)))


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def initial_rmse(model: MeterModel, latest_errors: np.ndarray) -> float:
    """The reference RMSE of a new model.

    The search's error is of all seasons, and that on the latest days is of readings that the model has seen.
    Either may be too low for the coming nights, and would then show a drift where there is none.
    """
    searched = [error for error in model.search.get("rmse", []) if error is not None and error > 0]
    return max(min(searched, default=0.0), _rmse(latest_errors))


def track_drift(errors: np.ndarray, reference: float, nights: int, drift: float) -> tuple[dict[str, Any], bool]:
    """A series' health after a night with these `errors`, and whether it is drifting. One odd day is not a drift."""
    rmse = _rmse(errors)
    reference = reference or rmse
    if rmse <= drift * reference:
        return {"usual": reference + _SMOOTHING * (rmse - reference), "nights": 0}, False
    if nights + 1 < _DRIFT_NIGHTS:
        return {"usual": reference, "nights": nights + 1}, False
    return {"usual": rmse, "nights": 0}, True
