"""Any regressor as a direct model: a row of inputs for each origin and target."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dkernel.errors import suggest
from dkernel.forecasting.comparison.base import Adapter
from dkernel.forecasting.comparison.inputs import GROUPS, PLAIN
from dkernel.forecasting.comparison.libraries import STATSMODELS, Library
from dkernel.forecasting.kinds.base import Fit, Rng, State, TooFewReadings
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds
from dkernel.forecasting.plan import Plan

_PLAIN_MEMORY_DAYS = 21


@dataclass(frozen=True, kw_only=True)
class Tabular(Adapter):
    """A regression on the rows that the direct kinds train on.

    Attributes
    ----------
    inputs : str or tuple of str
        "rich" gives it the inputs, the target and the row weights of the default kind. With
        "plain", or any of `GROUPS`, the target is the standardised load.
    standardise : bool
        Whether the regressor needs every input on one scale.
    """

    inputs: str | tuple[str, ...] = "rich"

    standardise: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.inputs != "rich" and (unknown := [name for name in self._groups or [""] if name not in GROUPS]):
            hint = suggest(unknown[0], GROUPS)
            raise ValueError(f'inputs must be "rich", "plain" or a list of groups, got {self.inputs!r}. {hint}')

    @property
    def _groups(self) -> tuple[str, ...]:
        return PLAIN if self.inputs == "plain" else (self.inputs,) if isinstance(self.inputs, str) else self.inputs

    @property
    def libraries(self) -> tuple[Library, ...]:
        return super().libraries + (STATSMODELS,) * ("smooth_week" in self._groups)

    @property
    def memory_days(self) -> int:
        return super().memory_days if self.inputs == "rich" else _PLAIN_MEMORY_DAYS

    @abstractmethod
    def learn(self, rows: Rows, plan: Plan, seed: int) -> Any:
        """The library's model of the training rows of `plan`."""

    def apply(self, model: Any, X: np.ndarray) -> np.ndarray:
        """What `model` predicts, with the rows along the last axis."""
        return np.ravel(model.predict(X))

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        scaling = Scaling.of(load, plan)
        rows = self._rows(load, plan, scaling)
        state = {"scaling": vars(scaling), "bounds": input_bounds(rows.X)}
        if self.standardise:
            spread = rows.X.std(axis=0)
            state["moments"] = np.stack([rows.X.mean(axis=0), np.where(spread > 1e-4, spread, 1)])
            rows = replace(rows, X=_prepared(rows.X, state))
        return Fit(state | {"model": self.learn(rows, plan, int(rng.integers(2**31)))})

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        state = (shared or {}) | state
        scaling = Scaling(**state["scaling"])
        X, base = self._inputs(load, plan, scaling)
        whole = np.isfinite(X).all(axis=1)
        values = self.apply(state["model"], _prepared(np.where(whole[:, None], X, 0), state))
        return np.where(whole, values + base, np.nan) * scaling.std + scaling.mean

    def _rows(self, load: np.ndarray, plan: Plan, scaling: Scaling) -> Rows:
        if not len(plan):
            raise TooFewReadings
        if self.inputs == "rich":
            return Rows.of(load, plan, scaling, fewest_days=0)
        X, y = Tabular._inputs(self, load, plan, scaling)[0], (load[plan.target] - scaling.mean) / scaling.std
        index = np.flatnonzero(np.isfinite(X).all(axis=1) & np.isfinite(y))
        if not len(index):
            raise TooFewReadings
        return Rows([], X[index], y[index], np.ones(len(index)), index)

    def _inputs(self, load: np.ndarray, plan: Plan, scaling: Scaling) -> tuple[np.ndarray, np.ndarray]:
        """The inputs of every row, and the standardised load that the target departs from."""
        if self.inputs == "rich":
            features = scaling.features(load, plan)
            return features.X, features.baseline
        covariates = {name: (plan.covariates[name] - mean) / std for name, (mean, std) in scaling.covariates.items()}
        load, plan = (load - scaling.mean) / scaling.std, replace(plan, covariates=covariates)
        columns = [column for name in self._groups for column in GROUPS[name](load, plan)]
        if not columns:
            raise ValueError("inputs names only the covariates, and data.covariates has none.")
        return np.stack(columns, axis=1, dtype=np.float32), np.zeros(len(plan))


def _prepared(X: np.ndarray, state: State) -> np.ndarray:
    X = X.clip(*state["bounds"])
    return (X - state["moments"][0]) / state["moments"][1] if "moments" in state else X
