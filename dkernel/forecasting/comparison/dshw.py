"""Taylor's (2003) double-seasonal Holt-Winters smoothing, which no maintained Python library has.

With a level l, a trend b, daily and weekly indices D and W, and e the latest one-step error,

    forecast(t + k) = (l + k·b) · D(t + k) · W(t + k) + φᵏ·e.

The additive form has sums in place of the products.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numba import njit
from scipy.optimize import minimize

from dkernel.forecasting.comparison.series import History, Series

_NAMES = ("alpha", "beta", "delta", "omega", "phi")
# The squared error has a minimum where the level follows each reading, and one where φ does that instead.
_STARTS = ((0.01, 0.0, 0.2, 0.2, 0.9), (0.3, 0.0, 0.2, 0.2, 0.3))
_LOWEST_FOR_PRODUCTS = 0.05  # of the mean. Indices are ratios, which a reading near zero throws off.


@dataclass(frozen=True, kw_only=True)
class HoltWinters(Series):
    """``"dshw"``.

    Attributes
    ----------
    alpha, beta, delta, omega, phi : float or None
        The smoothing of the level, the trend, the daily and the weekly index, and the errors'
        autocorrelation. Those left out minimise the squared one-step error together.
    seasonality : {"auto", "multiplicative", "additive"}
        "auto" is multiplicative while the readings stay well above zero.
    """

    alpha: float | None = None
    beta: float | None = None
    delta: float | None = None
    omega: float | None = None
    phi: float | None = None
    seasonality: Literal["auto", "multiplicative", "additive"] = "auto"

    def check(self) -> None:
        self._check_names(())
        for name in _NAMES:
            if (value := getattr(self, name)) is not None and not 0 <= value <= 1:
                raise ValueError(f"{name} must be from 0 to 1, got {value!r}.")

    def estimate(self, history: History) -> Any:
        values = np.array([getattr(self, name) for name in _NAMES], float)
        if len(history.periods) < 2:
            values[3] = 0
        free, arguments = np.isnan(values), self._arguments(history)

        def log_error(guess: np.ndarray) -> float:
            values[free] = guess
            error = smooth(values, *arguments, 0)[0]
            return float(np.log(error + 1e-300)) if np.isfinite(error) else 1e3

        if free.any():
            fits = [minimize(log_error, np.array(start)[free], bounds=[(0, 1)] * free.sum()) for start in _STARTS]
            values[free] = min(fits, key=lambda fit: fit.fun).x
        return values

    def extend(self, model: Any, history: History) -> np.ndarray:
        return smooth(model, *self._arguments(history), history.n_future)[1]

    def _arguments(self, history: History) -> tuple[np.ndarray, float, np.ndarray, np.ndarray, bool]:
        y, (day, week) = history.y, (history.periods * 2 or (1, 1))[:2]
        is_product = self.seasonality == "multiplicative"
        is_product |= self.seasonality == "auto" and bool(y.min() > _LOWEST_FOR_PRODUCTS * abs(y.mean()))
        if is_product and y.min() <= 0:
            raise ValueError('a multiplicative season needs readings above zero. Use seasonality = "auto".')
        # The first two weeks give the starting values.
        first, remove = y[: min(len(y) // week, 2) * week], np.divide if is_product else np.subtract
        daily = remove(first.reshape(-1, day).mean(axis=0), first.mean())
        weekly = remove(remove(first.reshape(-1, week).mean(axis=0), first.mean()), np.resize(daily, week))
        return y, float(first.mean()), daily, weekly, is_product


@njit(cache=True, nogil=True, error_model="numpy")
def smooth(
    values: np.ndarray, y: np.ndarray, level: float, daily: np.ndarray, weekly: np.ndarray, is_product: bool, steps: int
) -> tuple[float, np.ndarray]:
    """The sum of the squared one-step errors over `y`, and forecasts of the `steps` after it."""
    alpha, beta, delta, omega, phi = values
    daily, weekly = daily.copy(), weekly.copy()
    trend = error = total = 0.0
    for t in range(len(y)):
        i, j, expected = t % len(daily), t % len(weekly), level + trend
        D, W, previous = daily[i], weekly[j], level
        new_error = y[t] - (expected * D * W if is_product else expected + D + W)
        total += (new_error - phi * error) ** 2
        error = new_error
        level = alpha * (y[t] / (D * W) if is_product else y[t] - D - W) + (1 - alpha) * expected
        trend = beta * (level - previous) + (1 - beta) * trend
        daily[i] = delta * (y[t] / (level * W) if is_product else y[t] - level - W) + (1 - delta) * D
        weekly[j] = omega * (y[t] / (level * D) if is_product else y[t] - level - D) + (1 - omega) * W
    forecast = np.empty(steps)
    for k in range(1, steps + 1):
        D, W = daily[(len(y) + k - 1) % len(daily)], weekly[(len(y) + k - 1) % len(weekly)]
        forecast[k - 1] = ((level + k * trend) * D * W if is_product else level + k * trend + D + W) + phi**k * error
    return total, forecast
