"""One of the online kind's models: its saved window, how it moves on, and the search for its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dkernel.kernels import Kernel
from dkernel.solvers.online_svr.window import SVRWindow
from dkernel.tuning.swarm import SwarmResult

PARAMETERS = ("epsilon", "C", "lengthscale")

_FEWEST_TO_SEARCH = 8


class Samples(NamedTuple):
    """Vectors in time order, with their targets and the ticks of those."""

    X: np.ndarray
    y: np.ndarray
    ticks: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Samples":
        """Some of the samples."""
        return Samples(self.X[rows], self.y[rows], self.ticks[rows])


@dataclass(frozen=True)
class Model:
    """A window of samples and its solution, as plain data. The tableau is rebuilt when it moves on."""

    epsilon: float
    C: float
    lengthscale: float
    X: np.ndarray
    y: np.ndarray
    ticks: np.ndarray
    theta: np.ndarray
    intercept: float

    @classmethod
    def fit(cls, kernel: Kernel, limit: int, samples: Samples, epsilon: float, C: float, lengthscale: float) -> Self:
        """Solve for the last `limit` samples."""
        X, y, ticks = samples.take(slice(-limit, None))
        window = SVRWindow(kernel.rescaled(lengthscale), C, epsilon, limit, X, y)
        return cls(epsilon, C, lengthscale, X, y, ticks, window.content()[2], window.intercept)

    def before(self, tick: int) -> Self:
        """Without the samples from `tick` on. If any goes, so does the intercept, until the next `advance`."""
        kept = self.ticks < tick
        if kept.all():
            return self
        X, y, ticks = Samples(self.X, self.y, self.ticks).take(kept)
        return replace(self, X=X, y=y, ticks=ticks, theta=self.theta[kept], intercept=np.nan)

    def advance(
        self, kernel: Kernel, limit: int, new: Samples, queries: np.ndarray, cutoffs: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """Learn `new` in order, and predict each of `queries` when the samples before its cutoff tick are in."""
        kernel = kernel.rescaled(self.lengthscale)
        if not len(new.y) and np.isfinite(self.intercept):
            return self, kernel(queries.astype(np.float64), self.X) @ self.theta + self.intercept
        window = SVRWindow(kernel, self.C, self.epsilon, limit, self.X, self.y, self.theta)
        order = np.argsort(np.concatenate([cutoffs, new.ticks]), kind="stable")
        y, predictions = np.concatenate([np.full(len(queries), np.nan), new.y]), np.empty(len(order))
        predictions[order] = window.stream(np.concatenate([queries, new.X])[order], y[order])
        X, y, theta = window.content()
        ticks = np.concatenate([self.ticks, new.ticks])[-limit:]
        model = replace(self, X=X.astype(np.float32), y=y, ticks=ticks, theta=theta, intercept=window.intercept)
        return model, predictions[: len(queries)]


def choose_parameters(
    kernel: Kernel,
    limit: int,
    samples: Samples,
    validation: int,
    ranges: Mapping[str, tuple[float, float]],
    search: Callable[..., SwarmResult],
) -> tuple[dict[str, float], dict[str, list[Any]]]:
    """The `PARAMETERS` that forecast the latest samples best, each before learning it; and the search's table.

    ``search(evaluate, bounds)`` moves in their logarithms. At most half of the samples are scored.
    """
    low, high = np.array([ranges[name] for name in PARAMETERS], float).T
    free, split = low < high, len(samples.y) - min(validation, len(samples.y) // 2)
    past, latest = samples.take(slice(split)), samples.take(slice(split, None))

    def parameters(point: np.ndarray) -> list[float]:
        values = low.copy()
        values[free] = np.exp(point).clip(low[free], high[free])
        return values.tolist()

    def rmse(point: np.ndarray) -> float:
        epsilon, C, lengthscale = parameters(point)
        try:
            window = SVRWindow(kernel.rescaled(lengthscale), C, epsilon, limit, past.X, past.y)
            return float(np.sqrt(np.mean(np.square(window.stream(latest.X, latest.y) - latest.y))))
        except np.linalg.LinAlgError:
            return np.inf

    bounds = np.log(np.column_stack([low[free], high[free]]))
    if not free.any() or len(samples.y) < _FEWEST_TO_SEARCH:
        return dict(zip(PARAMETERS, parameters(bounds.mean(axis=1)), strict=True)), {}
    result = search(lambda points: [rmse(point) for point in points], bounds)
    columns = np.array([parameters(point) for point in result.points]).T.tolist()
    table = dict(zip(PARAMETERS, columns, strict=True)) | {"rmse": result.losses.tolist()}
    return dict(zip(PARAMETERS, parameters(result.best), strict=True)), table
