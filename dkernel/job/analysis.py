"""The tables ``[response]`` and ``[profiles]``."""

import re
from typing import Any, Literal

import numpy as np
from pydantic import Field, FiniteFloat, field_validator

from dkernel.job.fields import Length, Moment, Section
from dkernel.timegrid import DAY, HOUR, Span


class Response(Section):
    """``[response]``: the covariate to change, by how much and for how long."""

    variable: str | None = None
    changes: tuple[FiniteFloat, ...] = ()
    duration: Length | None = None
    samples: int = Field(default=100_000, ge=100, le=10_000_000)
    level: Literal["all", "groups"] = "all"
    normalise: bool = False
    bounds: tuple[FiniteFloat, ...] = ()
    wanted: dict[str, FiniteFloat] = Field(default_factory=dict)
    signal_for: str | None = None

    @field_validator("changes")
    @classmethod
    def _in_order(cls, changes: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(changes)))

    @field_validator("duration")
    @classmethod
    def _within_a_day(cls, span: Span | None) -> Span | None:
        if span and span.seconds > DAY:
            raise ValueError(f"can be at most 1d, got {span}.")
        return span

    @field_validator("bounds")
    @classmethod
    def _low_then_high(cls, bounds: tuple[float, ...]) -> tuple[float, ...]:
        if bounds and (len(bounds) != 2 or bounds[0] >= bounds[1]):
            raise ValueError(f"must be the lowest value and then the highest, as in [0.05, 0.6], got {list(bounds)}.")
        return bounds

    @field_validator("wanted")
    @classmethod
    def _clock_ranges(cls, wanted: dict[str, float]) -> dict[str, float]:
        for text in wanted:
            _clock_range(text)
        return wanted

    def wanted_at(self, seconds: np.ndarray) -> np.ndarray:
        """The wanted change of load at these seconds of the local day. Ranges that overlap add up."""
        total = np.zeros(len(seconds))
        for text, change in self.wanted.items():
            start, end = _clock_range(text)
            total += change * ((seconds - start) % DAY < ((end - start) % DAY or DAY))
        return total


def _clock_range(text: str) -> tuple[int, int]:
    time = r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)"
    if not (match := re.fullmatch(rf"{time}\s*-\s*{time}", text.strip())):
        raise ValueError(f'{text!r} is not a range of local times. Write it like "17:00-19:00".')
    return int(match[1]) * HOUR + int(match[2]) * 60, int(match[3]) * HOUR + int(match[4]) * 60


class Profiles(Section):
    """``[profiles]``: the typical daily profiles, and their clusters."""

    clusters: int | Literal["auto"] = "auto"
    temperature: str | None = None
    heating_below: FiniteFloat | None = None
    cooling_above: FiniteFloat | None = None
    representatives: int = Field(default=3, ge=0, le=50)
    attribute: str | None = Field(default=None, min_length=1)
    end: Moment = None

    @field_validator("clusters", mode="before")
    @classmethod
    def _count_or_auto(cls, clusters: Any) -> Any:
        if clusters != "auto" and not (type(clusters) is int and clusters > 0):
            raise ValueError(f'must be a whole number above 0 or "auto", got {clusters!r}.')
        return clusters
