"""What a kind of model must do for every workflow to run it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from dkernel.forecasting.lookback import MEMORY_DAYS
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import Grid

State = dict[str, Any]
"""A fitted model as plain data: numeric arrays and JSON values, in dicts and lists to any depth."""


class TooFewReadings(Exception):
    """The series is too short for this kind. The meter falls back; it has not failed."""


@dataclass(frozen=True)
class Fit:
    """One series' model.

    Attributes
    ----------
    state : State
        All that `Kind.predict` needs.
    tuned : dict
        The hyper-parameters that the search chose, as JSON values.
    search : dict of list
        The search's table, by column: each hyper-parameter, and ``rmse`` in the load's unit.
    held_out : ndarray of shape (n_rows,) or None
        For a plan with quantiles, from a kind that has them cheaply: forecasts of the training
        rows by models that had not seen them, with NaN where there is none. Never saved.
    """

    state: State
    tuned: dict[str, Any] = field(default_factory=dict)
    search: dict[str, list[Any]] = field(default_factory=dict)
    held_out: np.ndarray | None = None


@dataclass(frozen=True, kw_only=True)
class Kind(ABC):
    """A kind of model. A subclass is a dataclass whose fields are its keys under ``[model]``.

    It checks them in ``__post_init__``, raising ValueError. Loads come in their own unit, over all
    the positions of the plan's clock, with NaN for gaps.

    Attributes
    ----------
    transform : {"none", "log", "asinh"}
        The scale on which the series is modelled. Its methods get and give values on that scale.
    has_quantiles : bool
        Whether `predict` gives the median and `predict_quantiles` the rest. The quantiles of
        other kinds are learnt from their errors.
    """

    transform: Literal["none", "log", "asinh"] = "none"
    has_quantiles: ClassVar[bool] = False

    @property
    def memory_days(self) -> int:
        """Days of readings and covariates before a cutoff that `predict` needs."""
        # The averages reach back from two days before the cutoff, over covariates smoothed for days.
        return MEMORY_DAYS + 16

    @abstractmethod
    def fit(
        self,
        load: np.ndarray,
        plan: Plan,
        rng: np.random.Generator,
        shared: State | None = None,
        tuned: dict[str, Any] | None = None,
    ) -> Fit:
        """Fit one series on a training plan. Given an earlier fit's `tuned`, skip the search."""

    @abstractmethod
    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        """A forecast for each row of `plan`, from the readings before that row's cutoff."""

    def predict_quantiles(self, state: State, load: np.ndarray, plan: Plan, levels: np.ndarray) -> np.ndarray:
        """From a kind that `has_quantiles`: shape (n_levels, n_rows), rising with the level."""
        raise NotImplementedError

    def refit(
        self, previous: Fit, load: np.ndarray, plan: Plan, rng: np.random.Generator, shared: State | None = None
    ) -> Fit:
        """Bring a fit up to date with a window that has moved on, keeping its hyper-parameters."""
        return self.fit(load, plan, rng, shared, previous.tuned)

    def n_parts(self, grid: Grid) -> int:
        """Into how many tasks a fit can be split, so that a few series still fill a cluster."""
        return 1

    def fit_part(self, part: int, load: np.ndarray, plan: Plan, rng: np.random.Generator) -> State:
        """Tune and fit one of `n_parts`. Its `rng` is spawned from the one that `fit` would get."""
        raise NotImplementedError

    def join(self, parts: Sequence[State], load: np.ndarray, plan: Plan) -> Fit:
        """The fit that `fit` would have made, from all of its parts."""
        raise NotImplementedError

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        """How many meters `fit_shared` wants a sample of, and the rows of each. No meters, no sharing."""
        return 0, 0

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: np.random.Generator) -> State:
        """One meter's contribution to `fit_shared`."""
        raise NotImplementedError

    def fit_shared(self, samples: Sequence[State], rng: np.random.Generator) -> State | None:
        """What the meters of a fleet learn together; it is passed to `fit` and `predict` as `shared`."""
        raise NotImplementedError
