"""Which points to try. Each search hands a whole round of them to `evaluate`, to spread over a cluster."""

from collections.abc import Callable

import numpy as np

from dkernel.tuning.spaces import Point, Space, point_at
from dkernel.tuning.swarm import SEARCHES

Evaluate = Callable[[list[Point], float], np.ndarray]
"""The loss of each point on a share of the data: infinite where it fails."""


_KEPT, _MOST_HALVINGS = 3, 2
_CHEAP_VALUES = 4


def random_points(space: Space, count: int, rng: np.random.Generator, cheap: str | None = None) -> list[Point]:
    """Up to `count` distinct random points.

    If the values of the parameter `cheap` share their work, each draw of the others gets several of them.
    """
    positions = rng.random((count, len(space)))
    if cheap in space:
        others = np.array([name != cheap for name in space])
        positions[:, others] = positions[np.arange(count) // _CHEAP_VALUES][:, others]
    points = [point_at(space, row) for row in positions]
    return list({repr(point): point for point in points}.values())


def successive_halving(evaluate: Evaluate, points: list[Point]) -> None:
    """Try all points on a ninth of the data, the best third of them on a third, and their best third on all."""
    halvings = sum(len(points) > _KEPT**k for k in range(1, _MOST_HALVINGS + 1))
    for left in range(halvings, -1, -1):
        losses = evaluate(points, float(_KEPT) ** -left)
        if np.isfinite(losses).any():  # Too little data to score any point is no reason to drop some.
            points = [points[i] for i in np.sort(np.argsort(losses, kind="stable")[: -(-len(points) // _KEPT)])]


def swarm_search(
    method: str, evaluate: Evaluate, space: Space, *, population: int, generations: int, rng: np.random.Generator
) -> None:
    """Run one of `SEARCHES` over `space`."""

    def losses(positions: np.ndarray) -> np.ndarray:
        return evaluate([point_at(space, row) for row in positions], 1.0)

    SEARCHES[method](losses, [(0.0, 1.0)] * len(space), population=population, generations=generations, rng=rng)
