"""The table ``[data]``."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from dkernel.forecasting.clock import DaysOff, holiday_calendar
from dkernel.job.days_off import day_or_range, days_of, read_days_off
from dkernel.job.fields import Length, LengthOrNever, Moment, Names, Section
from dkernel.job.parsing import build
from dkernel.timegrid import DAY, Span

CURATION_KEYS = {
    "screen",
    "retire_after",
    "ends",
    "successors",
    "exports",
    "exclude",
    "accept",
    "days_off",
    "days_off_file",
}
"""The keys that say which readings count, and which days are off. To a night, a change is like corrected readings."""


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
    site_by: str | dict[str, str] | None = None
    holidays: str | None = None
    holidays_by: str | None = None
    days_off: tuple[Annotated[str, PlainValidator(day_or_range)], ...] = ()
    days_off_file: Path | None = None
    bridge_days: bool = False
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

    def read_days_off(self) -> DaysOff:
        """The days of ``days_off`` and of its file."""
        entries = [*self.days_off, *(read_days_off(self.days_off_file) if self.days_off_file else ())]
        return DaysOff(tuple(sorted({day for entry in entries for day in days_of(entry)})), self.bridge_days)

    @field_validator("site_by", mode="before")
    @classmethod
    def _name_or_table(cls, site_by: Any) -> Any:
        names = site_by.values() if isinstance(site_by, dict) else [site_by or ""]
        if not all(isinstance(name, str) for name in names):
            raise ValueError(
                f'must name a meter attribute, or one a covariate: {{ price = "tariff" }}; got {site_by!r}.'
            )
        return site_by or None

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
