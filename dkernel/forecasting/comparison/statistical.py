"""The series methods that statsforecast and Prophet have."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from inspect import signature
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import boxcox

from dkernel.forecasting.comparison.libraries import PROPHET, STATSFORECAST
from dkernel.forecasting.comparison.series import History, Series
from dkernel.forecasting.features.series import moments
from dkernel.timegrid import DAY

_HARMONICS = 4


class _Statistical(Series):
    library: ClassVar = STATSFORECAST

    @abstractmethod
    def constructor(self) -> Callable[..., Any]:
        """The library's class that takes the parameters."""

    def check(self) -> None:
        self._check_names(set(signature(self.constructor()).parameters) - {"season_length"})
        super().check()


def _statsforecast(name: str) -> Any:
    from statsforecast import models

    return getattr(models, name)


class STLETS(_Statistical):
    """``"stl_ets"``: STL takes out each season, and ``AutoETS``, which gets the parameters, forecasts the rest."""

    defaults: ClassVar[dict[str, Any]] = {"model": "ZZN"}

    def constructor(self) -> Callable[..., Any]:
        return _statsforecast("AutoETS")

    def estimate(self, history: History) -> Any:
        model = self.constructor()(**self.settings)
        if history.periods:
            # As in R's stl, the long smoothers are evaluated at every few steps and interpolated.
            jumps = dict.fromkeys(("trend_jump", "low_pass_jump"), max(history.slots // 8, 1))
            model = _statsforecast("MSTL")(list(history.periods), trend_forecaster=model, stl_kwargs=jumps)
        return model.fit(history.y)

    def extend(self, model: Any, history: History) -> np.ndarray:
        return model.forward(history.y, history.n_future)["mean"]


class STLARIMA(STLETS):
    """``"stl_arima"``: the same with ``AutoARIMA``."""

    defaults: ClassVar = {"seasonal": False, "approximation": True}

    def constructor(self) -> Callable[..., Any]:
        return _statsforecast("AutoARIMA")


class SARIMAX(_Statistical):
    """``"sarimax"``: a regression with errors from a seasonal ``ARIMA`` of one day.

    The regressors are each covariate and its square, and a daily shape for days off.
    """

    defaults: ClassVar = {"order": (2, 0, 1), "seasonal_order": (0, 1, 1), "method": "CSS"}

    def constructor(self) -> Callable[..., Any]:
        return _statsforecast("ARIMA")

    def estimate(self, history: History) -> Any:
        period, scales = (*history.periods, 1)[0], _scales(history)
        X = _regressors(history, scales) | _day_off_shape(history)
        changes = np.column_stack([values[period:] - values[:-period] for values in X.values()])
        basis, scale = orth(changes.T, rcond=1e-6), moments(history.y)[1]  # Only what differencing leaves can count.
        settings = self.settings | ({} if period > 1 else {"seasonal_order": (0, 0, 0)})
        model = self.constructor()(season_length=period, **settings)
        model.fit(history.y / scale, self._design(history, scales, basis))
        model.method = "ML"  # The coefficients stay. Under "CSS", statsforecast would not run its Kalman filter.
        return model, scales, basis, scale

    def extend(self, model: Any, history: History) -> np.ndarray:
        arima, scales, basis, scale = model
        X, n = self._design(history, scales, basis), len(history.y)
        past, future = (None, None) if X is None else (X[:n], X[n:])
        return arima.forward(history.y / scale, history.n_future, past, future)["mean"] * scale

    def _design(self, history: History, scales: dict[str, Any], basis: np.ndarray) -> np.ndarray | None:
        columns = _regressors(history, scales) | _day_off_shape(history)
        return np.column_stack(list(columns.values())) @ basis if basis.size else None


class TBATS(_Statistical):
    """``"tbats"``: one ``AutoTBATS`` model. Setting a ``use_`` key to "auto" has it try both ways, which is slow."""

    defaults: ClassVar = {"use_boxcox": False, "use_trend": False, "use_damped_trend": False, "use_arma_errors": True}
    schedule: ClassVar = {"window": "28d"}
    slides = False

    def constructor(self) -> Callable[..., Any]:
        return _statsforecast("AutoTBATS")

    def estimate(self, history: History) -> Any:
        settings = {key: None if value == "auto" else value for key, value in self.settings.items()}
        return self.constructor()(list(history.periods) or [1], **settings).fit(history.y)

    def extend(self, model: Any, history: History) -> np.ndarray:
        """statsforecast cannot take in new readings, so the model's own filter runs on: x ← F·x + g·(y − w·x)."""
        parts, later = model.model_, copy(model)
        x, new = parts["x"][-1], history.y[len(parts["x"]) :]
        if (power := parts["BoxCox_lambda"]) is not None:
            new = boxcox(new, power)
        for value in new:
            x = parts["F"] @ x + parts["g"][:, 0] * (value - parts["w_transpose"][0] @ x)
        later.model_ = parts | {"x": x[None]}
        return later.predict(history.n_future)["mean"]


class Prophet(_Statistical):
    """``"prophet"``, with Pernigo's regressors: each covariate, its square, and public holidays.

    Working days and days off have a daily shape each. It cannot take in a reading without a new
    fit, so it is refitted every day.
    """

    library: ClassVar = PROPHET
    defaults: ClassVar = {"uncertainty_samples": 0, "daily_seasonality": 10}
    schedule: ClassVar = {"window": "56d", "refit": "1d"}

    def constructor(self) -> Callable[..., Any]:
        from prophet import Prophet

        return Prophet

    def estimate(self, history: History) -> Any:
        scales, is_weekly = _scales(history), 7 * history.slots in history.periods
        settings = {"weekly_seasonality": is_weekly} | self.settings
        model = self.constructor()(**settings | ({} if history.slots > 1 else {"daily_seasonality": False}))
        frame = self._frame(history, scales)
        for name in frame.columns.drop("ds"):
            if frame[name].nunique() > 1:
                model.add_regressor(name)
        return model.fit(frame.assign(y=history.y), seed=0), scales

    def extend(self, model: Any, history: History) -> np.ndarray:
        return model[0].predict(self._frame(history, model[1]).iloc[len(history.y) :])["yhat"].to_numpy()

    def _frame(self, history: History, scales: dict[str, Any]) -> pd.DataFrame:
        times = pd.to_datetime(history.cells * (DAY // history.slots), unit="s")
        columns = _regressors(history, scales) | _day_off_shape(history) | {"is_holiday": history.holiday * 1.0}
        return pd.DataFrame({"ds": times} | columns)


def _scales(history: History) -> dict[str, Any]:
    return {name: moments(values) for name, values in history.covariates.items()}


def _regressors(history: History, scales: dict[str, Any]) -> dict[str, np.ndarray]:
    scaled = [(history.covariates[name] - mean) / std for name, (mean, std) in scales.items()]
    return {f"covariate{i}_{power}": values**power for i, values in enumerate(scaled) for power in (1, 2)}


def _day_off_shape(history: History) -> dict[str, np.ndarray]:
    phase, orders = 2 * np.pi * (history.cells % history.slots) / history.slots, range(1, _HARMONICS + 1)
    waves = {f"{f.__name__}{k}": f(k * phase) for k in orders if 2 * k < history.slots for f in (np.sin, np.cos)}
    return {f"off_{name}": history.day_off * wave for name, wave in (waves | {"level": 1.0}).items()}
