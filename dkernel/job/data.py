"""The table ``[data]``."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from dkernel.forecasting.clock import holiday_calendar
from dkernel.job.fields import Length, LengthOrNever, Moment, Names, Section
from dkernel.job.parsing import build
from dkernel.timegrid import DAY, Span

CURATION_KEYS = {"screen", "retire_after", "ends", "successors", "exports", "exclude", "accept"}
"""The keys that change which readings count. A night treats a change of them as it does corrected readings."""


class Period(Section):
    """An entry of ``exclude`` or ``accept``: some meters, by default all, or some covariates, over a span of time."""

    meters: Names = ()
    covariates: Names = ()
    start: Moment = None
    end: Moment = None

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.meters or self.covariates or self.start or self.end):
            raise ValueError('name meters, covariates or a time, as in { meters = ["A1"], start = 2024-03-01 }.')
        return self


class Data(Section):
    """``[data]``: what the models see."""

    covariates: Names = ()
    holidays: str | None = None
    group_by: Names = ()
    total: bool = False
    window: Length = Span(1096 * DAY, local=True)
    max_failed: float = Field(default=0.1, ge=0, le=1)
    screen: bool = True
    retire_after: LengthOrNever = Span(28 * DAY, local=True)
    ends: dict[str, Moment] = Field(default_factory=dict)
    successors: dict[str, str] = Field(default_factory=dict)
    exports: Names = ()
    exclude: tuple[Period, ...] = ()
    accept: tuple[Period, ...] = ()

    @field_validator("exclude", "accept", mode="before")
    @classmethod
    def _ids_or_tables(cls, entries: Any) -> Any:
        if not isinstance(entries, list | tuple):
            return entries
        tables = ({"meters": [entry]} if isinstance(entry, str) else entry for entry in entries)
        return [build(Period, table) if isinstance(table, dict) else table for table in tables]

    @field_validator("retire_after")
    @classmethod
    def _within_a_year(cls, span: Span | None) -> Span | None:
        if span and not DAY <= span.seconds <= 366 * DAY:
            raise ValueError(f'must be from 1d to 366d, or "never"; got {span}.')
        return span

    @field_validator("holidays")
    @classmethod
    def _known_region(cls, region: str | None) -> str | None:
        if region:
            holiday_calendar(region, range(0))
        return region or None
