"""Asking a series' model what a changed covariate does to its forecasts.

The changes are random, and none depends on the answer to an earlier one. So all of a study's
queries can be listed first, answered anywhere and in any order, and the study run on the answers.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dkernel.analysis.response.counterfactual import CrossFit

Query = dict[str, np.ndarray]
"""A ``shift`` of the covariate's whole history; or ``changes`` of some ``rows``, each by itself."""


@dataclass
class Simulator:
    """Answers each query with the moves of `model`'s forecasts. See `CrossFit.moves` and `CrossFit.row_moves`."""

    model: CrossFit
    variable: str
    age: np.ndarray

    @property
    def has_row_moves(self) -> bool:
        """Whether it answers queries about ``rows``."""
        return self._row_moves is not None

    def __call__(self, query: Query) -> np.ndarray:
        if "shift" in query:
            return self.model.moves(self.variable, query["shift"])
        assert self._row_moves is not None
        return self._row_moves(query["rows"], query["changes"])

    @cached_property
    def _row_moves(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray] | None:
        return self.model.row_moves(self.variable, self.age)


@dataclass
class Recorder(Simulator):
    """Lists the queries, and answers that nothing moves."""

    queries: list[Query] = field(default_factory=list)

    def __call__(self, query: Query) -> np.ndarray:
        self.queries.append(query)
        return np.zeros(len(query.get("rows", self.model.index)))


@dataclass
class Replay(Simulator):
    """Gives the `answers` to the queries that a `Recorder` listed, in their order."""

    answers: Iterable[np.ndarray]

    def __post_init__(self) -> None:
        self._next = iter(self.answers).__next__

    def __call__(self, query: Query) -> np.ndarray:
        return self._next()
