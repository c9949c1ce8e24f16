"""The table ``[forecast]``."""

from pydantic import field_validator

from dkernel.timegrid import DAY, Span
from dkernel.workflows.sections.base import Duration, Length, Section


class Forecast(Section):
    """``[forecast]``: what is forecast from each origin."""

    horizon: Length = Span(DAY, local=True)
    delay: Duration = Span(0)
    quantiles: tuple[float, ...] = ()

    @field_validator("horizon", "delay")
    @classmethod
    def _within_reach(cls, span: Span) -> Span:
        if span.seconds > 14 * DAY:
            raise ValueError(f"can be at most 14d, got {span}.")
        return span

    @field_validator("quantiles")
    @classmethod
    def _none_yet(cls, quantiles: tuple[float, ...]) -> tuple[float, ...]:
        if quantiles:
            raise ValueError("this release gives point forecasts only. Set quantiles = [].")
        return quantiles
