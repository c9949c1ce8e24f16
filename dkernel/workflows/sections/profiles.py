"""The table ``[profiles]``."""

from typing import Any, Literal

from pydantic import Field, FiniteFloat, field_validator

from dkernel.workflows.sections.base import Moment, Section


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
