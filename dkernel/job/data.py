"""The table ``[data]``."""

from pydantic import Field, field_validator

from dkernel.forecasting.clock import holiday_calendar
from dkernel.job.fields import Length, Names, Section
from dkernel.timegrid import DAY, Span


class Data(Section):
    """``[data]``: what the models see."""

    covariates: Names = ()
    holidays: str | None = None
    group_by: Names = ()
    total: bool = False
    window: Length = Span(1096 * DAY, local=True)
    max_failed: float = Field(default=0.1, ge=0, le=1)

    @field_validator("holidays")
    @classmethod
    def _known_region(cls, region: str | None) -> str | None:
        if region:
            holiday_calendar(region, range(0))
        return region or None
