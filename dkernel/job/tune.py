"""The table ``[tune]``."""

from typing import Any, Literal

from pydantic import Field, field_validator

from dkernel.job.fields import Section
from dkernel.tuning.spaces import dimension


class Tune(Section):
    """``[tune]``: which points are tried, on which meters, and how they are scored."""

    method: Literal["grid", "random", "halving", "pso", "cuckoo"] = "grid"
    space: dict[str, Any] = Field(default_factory=dict)
    folds: Literal["contiguous", "forward", "rolling"] | None = None
    n_folds: int | None = Field(default=None, ge=1, le=100)
    meters: int | tuple[str, ...] = 16
    samples: int | None = Field(default=None, ge=1, le=100_000)
    population: int = Field(default=10, ge=2)
    generations: int = Field(default=5, ge=1)

    @field_validator("space")
    @classmethod
    def _lists_or_ranges(cls, space: dict[str, Any]) -> dict[str, Any]:
        for name, spec in space.items():
            dimension(name, spec)
        return space

    @field_validator("meters", mode="before")
    @classmethod
    def _count_or_ids(cls, meters: Any) -> Any:
        is_ids = isinstance(meters, list | tuple) and meters and all(isinstance(meter, str) for meter in meters)
        if not is_ids and not (type(meters) is int and meters > 0):
            raise ValueError(f'must be a count above 0, or a list of ids in quotes such as ["007"]; got {meters!r}.')
        return meters
