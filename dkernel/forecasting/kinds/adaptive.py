"""A direct kernel model that adapts to the readings before each origin."""

from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from dkernel.errors import suggest
from dkernel.forecasting.evaluation.held_out import rolling_folds, squared_error
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State, TooFewReadings, Values, check_above, listed
from dkernel.forecasting.kinds.direct import Scaling, unpack
from dkernel.forecasting.plan import Plan
from dkernel.models.adaptive import check_adaptation
from dkernel.models.validation import check_choice
from dkernel.solvers.adaptation import Directions, Rule

_BASES = ("fixed_size", "lssvr", "reduced", "svr")
_LONGEST_WINDOW, _WINDOW_DAYS = 5000, 28
_ORIGINS_SCORED = 100


@dataclass(frozen=True, kw_only=True)
class Adaptive(Kind):
    """``kind = "adaptive"``: an `AdaptiveRegressor` over another kind's model.

    For each origin the adaptation starts afresh from the trained model, and runs through the last
    `window` steps before the cutoff, or four weeks if that is less. So a forecast keeps no state, and
    a backtest equals live runs.

    Attributes
    ----------
    base : str or dict
        The name of the kind to adapt, or a table of its keys.
    step : float or tuple of float
        A list is scored on the last quarter of the readings, after the base's own search.
    """

    base: str | dict[str, Any] = "reduced"
    method: Literal["wv", "gpk"] = "wv"
    update: Literal["rls", "nlms", "fixed"] = "rls"
    step: Values = (1e-3, 1e-2, 1e-1, 1.0)
    forgetting: float = 0.999
    window: int = 336

    def __post_init__(self) -> None:
        self._base()
        check_above(self, step=0, window=0)
        check_adaptation(self.method, self.update, max(listed(self.step)), self.forgetting)
        if self.window > _LONGEST_WINDOW:
            raise ValueError(f"window can be at most {_LONGEST_WINDOW} steps, got {self.window}. Retrain instead.")

    @property
    def memory_days(self) -> int:
        # The window's own rows need their history too: up to two weeks each of horizon and delay.
        return super().memory_days + 28 + _WINDOW_DAYS

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        base, steps, search = self._base(), listed(self.step), {}
        fit = base.fit(load, plan, rng, None, tuned)
        step = (tuned or {}).get("step", min(steps))
        if not tuned and len(steps) > 1:
            with suppress(TooFewReadings):
                past, future = plan.derived(_held_out)
                earlier = _state(base.fit(load[: len(past.clock)], past, rng, None, fit.tuned), past)
                errors = [squared_error(row, load, future) for row in self._forecasts(earlier, load, future, steps)]
                if np.isfinite(errors).any():
                    step, search = steps[np.nanargmin(errors)], {"step": steps, "rmse": np.sqrt(errors).tolist()}
        return Fit(_state(fit, plan) | {"step": step}, fit.tuned | {"step": step}, search or fit.search)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        return self._forecasts(state, load, plan, [state["step"]])[0]

    def _forecasts(self, state: State, load: np.ndarray, plan: Plan, steps: list[float]) -> np.ndarray:
        """A row of forecasts for each of `steps`."""
        scaling, model = Scaling(**state["scaling"]), unpack(state["model"])
        directions, features = Directions.of(model, self.method), scaling.features(load, plan)
        X = features.X.clip(*state["bounds"])
        departures = np.tile(model(X), (len(steps), 1))
        window = min(self.window, _WINDOW_DAYS * plan.clock.grid.slots)
        history = plan.derived(_history, state["origin"], window)
        if not len(history):
            return scaling.restore(departures, features)

        past = scaling.features(load, history)
        inputs = past.X.clip(*state["bounds"])
        residuals = (load[history.target] - scaling.mean) / scaling.std - past.baseline - model(inputs)
        usable = np.flatnonzero(np.isfinite(residuals))
        rules = [Rule(self.update, step, self.forgetting, directions.mean_square(model.centres)) for step in steps]
        cutoffs, counts = np.unique(plan.cutoff, return_counts=True)
        spans = np.searchsorted(history.target[usable], np.column_stack([cutoffs - window, cutoffs]))
        groups = np.split(np.argsort(plan.cutoff, kind="stable"), np.cumsum(counts)[:-1])
        first = last = 0
        for (start, stop), rows in zip(spans, groups, strict=True):
            if start == stop:
                continue
            if stop > last:  # Origins that lie close together share one block of columns and products.
                first, last = start, start + window * 3 // 2
                columns = directions(inputs[usable[first:last]])
                products = columns @ columns.T
            part, ahead = slice(start - first, stop - first), directions(X[rows])
            for departure, rule in zip(departures, rules, strict=True):
                departure[rows] += ahead @ (
                    rule.weights(products[part, part], residuals[usable[start:stop]]) @ columns[part]
                )
        return scaling.restore(departures, features)

    def _base(self) -> Kind:
        keys = {"kind": self.base} if isinstance(self.base, str) else dict(self.base)
        check_choice(name := keys.pop("kind", "reduced"), "base.kind", _BASES)
        known = [field.name for field in fields(kind_class(name)) if field.name != "transform"]
        for key in keys.keys() - known:
            raise ValueError(f"Unknown key 'base.{key}'. {suggest(key, known)}")
        try:
            return kind_class(name)(**keys)
        except TypeError as error:
            raise ValueError(f"base: {error}") from None


def _state(fit: Fit, plan: Plan) -> State:
    return fit.state | {"origin": plan.clock.first + len(plan.clock) + plan.clock.grid.steps(plan.delay)}


def _history(plan: Plan, usual_origin: int, window: int) -> Plan:
    """The rows to adapt on. Laid out as in training, their errors are those of real forecasts."""
    whole = plan.training_rows(usual_origin)
    return whole.only((whole.target >= plan.cutoff.min() - window) & (whole.target < plan.cutoff.max()))


def _held_out(plan: Plan) -> tuple[Plan, Plan]:
    past, future = rolling_folds(plan, 1)[0]
    chosen = np.random.default_rng(0).permutation(np.unique(future.origin))[:_ORIGINS_SCORED]
    return past, future.only(np.isin(future.origin, chosen))
