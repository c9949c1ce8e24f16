"""The interface of a kind of model, and the checks of its keys."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np

from dkernel.forecasting.features.lookback import MEMORY_DAYS
from dkernel.forecasting.plan import Plan
from dkernel.kernels import Kernel
from dkernel.kernels.spec import from_spec
from dkernel.timegrid import Grid

if TYPE_CHECKING:
    from dkernel.forecasting.kinds.direct import DirectModel

Rng = np.random.Generator

State = dict[str, Any]
"""A fitted model as plain data: numeric arrays and JSON values, in dicts and lists to any depth."""
Values = float | tuple[float, ...]
"""One value, or a list of them to search."""

FOR_UPDATES = "for_updates"
"""The key of a `State` for what only `Kind.refit` needs, and can do without. Only the latest version keeps it."""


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
        For a plan with quantiles at least, from a kind that has them cheaply: forecasts of the training
        rows by models that had not seen them, with NaN where there is none. Never saved.
    """

    state: State
    tuned: dict[str, Any] = field(default_factory=dict)
    search: dict[str, list[Any]] = field(default_factory=dict)
    held_out: np.ndarray | None = None


@dataclass(frozen=True)
class Reference:
    """What a model expects from the calendar and the covariates alone, at each position of a plan's clock.

    Attributes
    ----------
    load : ndarray
        Quantiles are calibrated on the departures from it, so that past swings of the weather do not pass for error.
    novelty : ndarray
        How far the covariates lie outside the range that the model was trained on, in standard deviations.
    """

    load: np.ndarray
    novelty: np.ndarray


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
    is_direct : bool
        Whether it learns and forecasts row by row, so that any subset of a plan's rows can train it.
    searched : tuple of str
        The keys besides ``C`` whose lists of values are a grid to search.
    schedule : dict
        The ``window`` and ``refit`` that suit it in a comparison, where the user gives none.
    """

    transform: Literal["none", "log", "asinh"] = "none"
    has_quantiles: ClassVar[bool] = False
    is_direct: ClassVar[bool] = False
    searched: ClassVar[tuple[str, ...]] = ()
    schedule: ClassVar[dict[str, str]] = {}

    @property
    def search_ranges(self) -> dict[str, tuple[float, float]]:
        """The span of each key that it searches continuously. `dkernel tune` searches these if given no space."""
        return {}

    @property
    def cv_folds(self) -> str | None:
        """The folds of its own search, if it has `cross_validate`."""
        return None

    @property
    def memory_days(self) -> int:
        """Days of readings and covariates before a cutoff that `predict` needs."""
        # The averages reach back from two days before the cutoff, over covariates smoothed for days.
        return MEMORY_DAYS + 16

    @abstractmethod
    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        """Fit one series on a training plan. Given an earlier fit's `tuned`, skip the search."""

    @abstractmethod
    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        """A forecast for each row of `plan`, from the readings before that row's cutoff."""

    def predict_quantiles(self, state: State, load: np.ndarray, plan: Plan, levels: np.ndarray) -> np.ndarray:
        """From a kind that `has_quantiles`: shape (n_levels, n_rows), rising with the level."""
        raise NotImplementedError

    def reference(self, state: State, plan: Plan) -> Reference | None:
        """The part of the model that needs no readings, if it has one."""
        return None

    def refit(self, previous: Fit, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None) -> Fit:
        """Bring a fit up to date with a window that has moved on, keeping its hyper-parameters."""
        return self.fit(load, plan, rng, shared, previous.tuned)

    def cross_validate(
        self, load: np.ndarray, plan: Plan, rng: Rng, folds: Any, n_folds: int, share: float
    ) -> np.ndarray:
        """From a kind with `cv_folds`: the MSE on the latest `share` of the rows, of shape (n_Cs, n_folds)."""
        raise NotImplementedError

    def direct_model(self, state: State) -> "DirectModel | None":
        """The model as a function of a row's `Features`, if that is all that `predict` evaluates."""
        return None

    def for_counterfactuals(self) -> Self:
        """The kind that `dkernel response` fits, which must keep the covariate that it studies."""
        return self

    def n_parts(self, grid: Grid) -> int:
        """Into how many tasks a fit can be split, so that a few series still fill a cluster."""
        return 1

    def split(self, load: np.ndarray, plan: Plan, previous: Fit | None = None) -> list[State]:
        """The inputs of each of the `n_parts` of `fit`, or of `refit` from `previous`."""
        raise NotImplementedError

    def fit_part(self, part: State, rng: Rng) -> State:
        """Fit one part from `split`. Its `rng` is spawned from the one that `fit` would get."""
        raise NotImplementedError

    def join(self, parts: Sequence[State], load: np.ndarray, plan: Plan, previous: Fit | None = None) -> Fit:
        """What `fit`, or `refit` from `previous`, would have made, from all of its fitted parts."""
        raise NotImplementedError

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        """How many meters `fit_shared` wants a sample of, and the rows of each. No meters, no sharing."""
        return 0, 0

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State:
        """One meter's contribution to `fit_shared`."""
        raise NotImplementedError

    def fit_shared(self, samples: Sequence[State], rng: Rng) -> State | None:
        """The fleet's global model, which is passed to `fit` and `predict` as `shared`."""
        raise NotImplementedError


def listed(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if isinstance(values, tuple | list) else [values]


def check_above(kind: Kind, **floors: float) -> None:
    """Raise unless each of these fields is None, or one or more finite numbers above its floor."""
    for name, floor in floors.items():
        given = getattr(kind, name)
        values = np.asarray(listed(given))
        is_numeric = values.size and values.dtype.kind in "iuf"
        if given is not None and not (is_numeric and (np.isfinite(values) & (values > floor)).all()):
            raise ValueError(f"{name} must be above {floor}, got {given!r}.")


def checked_kernel(spec: str | dict[str, Any]) -> Kernel:
    """The kernel of a job, once it has been seen to work."""
    kernel = from_spec(spec)
    try:
        kernel(np.ones((1, 1)))
    except TypeError:
        raise ValueError(f"The parameters of a kernel must be numbers, got {spec!r}.") from None
    return kernel
