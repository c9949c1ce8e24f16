"""Particle swarm and cuckoo search over a box. Points are evaluated a generation at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

Evaluate = Callable[[np.ndarray], ArrayLike]
"""Maps points of shape (n, d) to n losses, so it may spread them over a cluster. NaN counts as infinite."""

# Less momentum than the constriction values (0.73, 1.5), which need hundreds of generations to settle.
_INERTIA, _ATTRACTION = 0.5, 1.5

_ABANDONED = 0.25  # the share of nests that is rebuilt in each generation
_FLIGHT = 0.5  # a flight's scale, as a share of the distance to another nest
_LEVY_INDEX = 1.5
# Mantegna's method: u / |v|^(1/index) has Lévy tails if v is standard normal and u has this deviation.
_LEVY_DEVIATION = (
    math.gamma(1 + _LEVY_INDEX)
    * math.sin(math.pi * _LEVY_INDEX / 2)
    / (math.gamma((1 + _LEVY_INDEX) / 2) * _LEVY_INDEX * 2 ** ((_LEVY_INDEX - 1) / 2))
) ** (1 / _LEVY_INDEX)


@dataclass(frozen=True)
class SwarmResult:
    """Every point that a search evaluated, in order.

    Attributes
    ----------
    points : ndarray of shape (n_points, d)
    losses : ndarray of shape (n_points,)
    """

    points: np.ndarray
    losses: np.ndarray

    @property
    def best(self) -> np.ndarray:
        """The first point with the least loss, of shape (d,)."""
        return self.points[self.losses.argmin()]


def particle_swarm(
    evaluate: Evaluate, bounds: ArrayLike, *, population: int, generations: int, rng: np.random.Generator
) -> SwarmResult:
    """Minimise with particles that are drawn to their own best point and to the swarm's.

    Parameters
    ----------
    evaluate : callable
        Maps an (n, d) array to n losses. It is called once a generation, with `population` points.
    bounds : array-like of shape (d, 2)
        The lowest and the highest value of each coordinate.
    population, generations : int
        The initial population is the first generation.
    rng : numpy.random.Generator
    """
    search = _Search(evaluate, bounds, population, generations)
    position = search.initial(rng)
    velocity = (rng.random(position.shape) - position) / 2
    own_best, own_loss = position, search.losses(position)
    for _ in range(generations - 1):
        own, social = _ATTRACTION * rng.random((2, *position.shape))
        velocity = _INERTIA * velocity + own * (own_best - position) + social * (own_best[own_loss.argmin()] - position)
        moved = (position + velocity).clip(0, 1)
        position, velocity = moved, moved - position
        own_best, own_loss = _better(own_best, own_loss, position, search.losses(position))
    return search.result()


def cuckoo_search(
    evaluate: Evaluate, bounds: ArrayLike, *, population: int, generations: int, rng: np.random.Generator
) -> SwarmResult:
    """Minimise with nests that Lévy flights improve, and whose worst quarter is rebuilt near the best.

    The parameters are those of `particle_swarm`. After the first generation `evaluate` is called
    twice in each: with `population` flights, then with the rebuilt nests.
    """
    search = _Search(evaluate, bounds, population, generations)
    nests = search.initial(rng)
    losses = search.losses(nests)

    def differences() -> np.ndarray:
        """From each nest to another. They shrink as the nests gather, and the steps with them."""
        return nests[(np.arange(population) + rng.integers(1, population, population)) % population] - nests

    for _ in range(generations - 1):
        levy = rng.normal(0, _LEVY_DEVIATION, nests.shape) / abs(rng.normal(size=nests.shape)) ** (1 / _LEVY_INDEX)
        eggs = (nests + _FLIGHT * levy * differences()).clip(0, 1)
        nests, losses = _better(nests, losses, eggs, search.losses(eggs))
        worst = np.argsort(losses, kind="stable")[-math.ceil(_ABANDONED * population) :]
        rebuilt = (nests[losses.argmin()] + rng.random(nests.shape) * differences())[worst].clip(0, 1)
        nests[worst], losses[worst] = rebuilt, search.losses(rebuilt)
    return search.result()


SEARCHES = {"pso": particle_swarm, "cuckoo": cuckoo_search}
"""The searches by the names that job files use."""


class _Search:
    """Maps the unit cube, in which the searches move, onto the bounds, and records what is evaluated."""

    def __init__(self, evaluate: Evaluate, bounds: ArrayLike, population: int, generations: int) -> None:
        box = np.asarray(bounds, dtype=float)
        if box.ndim != 2 or box.shape[1] != 2 or not np.isfinite(box).all() or (box[:, 0] > box[:, 1]).any():
            raise ValueError(f"bounds must be a finite (low, high) pair for each coordinate, got {box.tolist()}.")
        if population < 2 or generations < 1:
            raise ValueError(f"population must be >= 2 and generations >= 1, got {population} and {generations}.")
        self._evaluate, self._population, (self._low, self._high) = evaluate, population, box.T
        self._record: list[tuple[np.ndarray, np.ndarray]] = []

    def initial(self, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube, which leaves no range of a coordinate unvisited."""
        strata = rng.permuted(np.tile(np.arange(self._population), (len(self._low), 1)), axis=1).T
        return (strata + rng.random(strata.shape)) / self._population

    def losses(self, unit: np.ndarray) -> np.ndarray:
        points = np.minimum(self._low + unit * (self._high - self._low), self._high)
        losses = np.asarray(self._evaluate(points.copy()), dtype=float)
        if losses.shape != (len(points),):
            raise ValueError(f"evaluate must return one loss for each of {len(points)} points, got {losses.shape}.")
        losses = np.where(np.isnan(losses), np.inf, losses)
        self._record.append((points, losses))
        return losses.copy()

    def result(self) -> SwarmResult:
        return SwarmResult(*map(np.concatenate, zip(*self._record, strict=True)))


def _better(old: np.ndarray, old_loss: np.ndarray, new: np.ndarray, loss: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where((loss < old_loss)[:, None], new, old), np.minimum(loss, old_loss)
