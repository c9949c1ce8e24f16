"""Kinds with nothing to fit."""

from dataclasses import dataclass

import numpy as np

from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.fallback import recent_profile
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State
from dkernel.forecasting.plan import Plan


@dataclass(frozen=True, kw_only=True)
class _Unfitted(Kind):
    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        return Fit({})


@dataclass(frozen=True, kw_only=True)
class Profile(_Unfitted):
    """``kind = "profile"``: the recent average of the same slot on similar days."""

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        return recent_profile(load, plan)


@dataclass(frozen=True, kw_only=True)
class Persistence(_Unfitted):
    """``kind = "persistence"``: the latest reading, or for horizons from a day on the latest of the same slot."""

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        return baseline_forecasts(load, plan)["persistence"]
