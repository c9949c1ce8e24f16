"""Pernigo's three rivals of kernel quantile regression."""

from inspect import signature
from typing import Any, ClassVar

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import orth
from scipy.special import logit
from sklearn.ensemble import HistGradientBoostingRegressor

from dkernel.forecasting.comparison.learners import Learner, fitted
from dkernel.forecasting.comparison.libraries import QUANTILE_FOREST, STATSMODELS
from dkernel.forecasting.comparison.tabular import Tabular
from dkernel.forecasting.intervals.calibration import ANCHORS
from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan


class _Quantiles(Tabular):
    """Its model is the levels that were learnt, then whatever gives a row of predictions for each."""

    has_quantiles = True

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        return self.predict_quantiles(state, load, plan, np.array([0.5]))[0]

    def predict_quantiles(self, state: State, load: np.ndarray, plan: Plan, levels: np.ndarray) -> np.ndarray:
        learnt, values = state["model"][0], super().predict(state, load, plan)
        # Quantiles that cross are pushed away from the median, which stays where it is.
        middle = np.searchsorted(learnt, 0.5)
        values[middle:] = np.maximum.accumulate(values[middle:])
        values[middle::-1] = np.minimum.accumulate(values[middle::-1])
        if len(learnt) == 1:
            return values.repeat(len(levels), axis=0)
        return make_interp_spline(logit(learnt), np.eye(len(learnt)), k=1)(logit(levels)) @ values


def _levels(plan: Plan) -> np.ndarray:
    return np.union1d(plan.quantiles, ANCHORS if plan.quantiles else [0.5])


class LinearQuantile(_Quantiles):
    """``"linear_quantile"``: statsmodels' ``QuantReg``. The parameters are those of its ``fit``."""

    library = STATSMODELS
    defaults: ClassVar = {"p_tol": 1e-4, "max_iter": 200}
    standardise = True

    def check(self) -> None:
        from statsmodels.api import QuantReg

        self._check_names(set(signature(QuantReg.fit).parameters) - {"self", "q", "kwargs"})
        X = np.random.default_rng(0).random((50, 2))
        QuantReg(X[:, 0], X[:, 1:]).fit(**self.settings)

    def learn(self, rows: Rows, plan: Plan, seed: int) -> Any:
        from statsmodels.api import QuantReg

        # The pinball loss is homogeneous, so a row is weighted by scaling it.
        design, levels = _with_constant(rows.X) * rows.weights[:, None], _levels(plan)
        basis = orth(design.T @ design, rcond=1e-10)  # QuantReg needs inputs of full rank.
        model = QuantReg(rows.y * rows.weights, design @ basis)
        return levels, np.array([basis @ model.fit(level, **self.settings).params for level in levels])

    def apply(self, model: Any, X: np.ndarray) -> np.ndarray:
        return model[1] @ _with_constant(X).T


class BoostedQuantile(_Quantiles, Learner):
    """``"boosted_quantile"``: scikit-learn's histogram boosting, once for each level."""

    blank = HistGradientBoostingRegressor
    defaults: ClassVar = {"loss": "quantile", "quantile": 0.5, "max_iter": 300, "early_stopping": True}

    def learn(self, rows: Rows, plan: Plan, seed: int) -> Any:
        levels = _levels(plan)
        return levels, [fitted(self.regressor(seed).set_params(quantile=level), rows) for level in levels]

    def apply(self, model: Any, X: np.ndarray) -> np.ndarray:
        return np.array([regressor.predict(X) for regressor in model[1]])


class ForestQuantile(_Quantiles, Learner):
    """``"forest_quantile"``: Meinshausen's quantile regression forest."""

    library = QUANTILE_FOREST
    defaults: ClassVar = {"min_samples_leaf": 5, "max_features": 1 / 3}

    def blank(self) -> Any:
        from quantile_forest import RandomForestQuantileRegressor

        return RandomForestQuantileRegressor()

    def learn(self, rows: Rows, plan: Plan, seed: int) -> Any:
        return _levels(plan), fitted(self.regressor(seed), rows)

    def apply(self, model: Any, X: np.ndarray) -> np.ndarray:
        return model[1].predict(X, quantiles=model[0].tolist()).reshape(len(X), -1).T


def _with_constant(X: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(X)), X])
