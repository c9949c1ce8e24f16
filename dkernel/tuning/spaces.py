"""The values that a search may give to each parameter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

Point = dict[str, Any]

_NEAR_EDGE = 0.02


@dataclass(frozen=True)
class Choice:
    """Just these values."""

    values: tuple[Any, ...]

    def grid(self) -> list[Any]:
        """The values of a grid search."""
        return list(self.values)

    def at(self, position: float) -> Any:
        """The value at a position in [0, 1]."""
        return self.values[min(int(position * len(self.values)), len(self.values) - 1)]

    def edge(self, value: Any) -> str | None:
        """Which end of the values this is, "lowest" or "highest", if they are numbers."""
        if not all(map(is_number, self.values)) or min(self.values) == max(self.values):
            return None
        return {min(self.values): "lowest", max(self.values): "highest"}.get(value)


@dataclass(frozen=True)
class Range:
    """Any number from `low` to `high`, to four digits. A grid takes `points` of them, evenly spaced."""

    low: float
    high: float
    points: int = 10
    log: bool = True
    integer: bool = False

    def grid(self) -> list[Any]:
        """The values of a grid search."""
        return list(dict.fromkeys(self.at(position) for position in np.linspace(0, 1, self.points)))

    def at(self, position: float) -> Any:
        """The value at a position in [0, 1]."""
        low, high = self.low, self.high
        value = low * (high / low) ** position if self.log else low + (high - low) * position
        return round(value) if self.integer else float(min(max(float(f"{value:.4g}"), low), high))

    def edge(self, value: float) -> str | None:
        """Which end of the range this is close to, "lowest" or "highest"."""
        return "lowest" if value <= self.at(_NEAR_EDGE) else "highest" if value >= self.at(1 - _NEAR_EDGE) else None


Space = Mapping[str, Choice | Range]


def dimension(name: str, spec: Any) -> Choice | Range:
    """What a list, or a table of ``low``, ``high`` and optionally ``points`` and ``log``, stands for."""
    if isinstance(spec, list | tuple) and spec:
        return Choice(tuple(spec))
    if not isinstance(spec, Mapping) or not {"low", "high"} <= spec.keys() <= {"low", "high", "points", "log"}:
        raise ValueError(
            f"{name} must be a list of values, or a table such as {{ low = 0.1, high = 100, points = 10 }}; "
            f"got {spec!r}."
        )
    low, high, points = spec["low"], spec["high"], spec.get("points", Range.points)
    if not (is_number(low) and is_number(high) and low < high):
        raise ValueError(f"{name} needs numbers with low below high, got {low!r} and {high!r}.")
    if not isinstance(points, int) or not 2 <= points <= 1000:
        raise ValueError(f"{name} needs from 2 to 1000 points, got {points!r}.")
    log = spec.get("log", low > 0)
    if not isinstance(log, bool) or (log and low <= 0):
        raise ValueError(f"{name}: log is true or false, and true needs low above 0.")
    return Range(low, high, points, log)


def grid_points(space: Space) -> list[Point]:
    """Every combination."""
    return [dict(zip(space, point, strict=True)) for point in product(*(axis.grid() for axis in space.values()))]


def point_at(space: Space, positions: Sequence[float]) -> Point:
    """The point at these positions in the unit cube."""
    return {name: axis.at(position) for (name, axis), position in zip(space.items(), positions, strict=True)}


def is_number(value: Any) -> bool:
    """Whether `value` is a finite number, and not a truth value."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
