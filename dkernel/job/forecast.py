"""The tables ``[forecast]`` and ``[backtest]``."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from dkernel.job.fields import Duration, Length, LengthOrNever, Moment, Names, Section, TimeOfDay
from dkernel.timegrid import DAY, HOUR, Span

_MOST_DAYS = {"horizon": 92, "delay": 14, "shift": 30}


def _within_reach(span: Span, info: ValidationInfo) -> Span:
    most = _MOST_DAYS[str(info.field_name)]
    if span.seconds > most * DAY:
        raise ValueError(f"can be at most {most}d, got {span}.")
    return span


class Scenarios(Section):
    """``[forecast.scenarios]``: scenario paths of the covariates where there is no forecast of them."""

    years: int = Field(default=0, ge=0, le=100)
    shift: Duration = Span(3 * DAY, local=True)
    blend: Duration = Span(DAY, local=True)
    file: Path | None = None
    covariates: Names = ()
    after: Duration = Span(0)

    _shift_within_reach = field_validator("shift")(_within_reach)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.years and self.file:
            raise ValueError("give either years or file, not both.")
        if not (self.years or self.file) and dict(self) != {k: f.default for k, f in type(self).model_fields.items()}:
            raise ValueError('say where they come from: add years = 10, or file = "scenarios.csv".')
        return self


class Forecast(Section):
    """``[forecast]``: what is forecast from each origin."""

    horizon: Length = Span(DAY, local=True)
    delay: Duration = Span(0)
    gate_closure: TimeOfDay = None
    quantiles: tuple[float, ...] = ()
    scenarios: Scenarios = Scenarios()

    _spans_within_reach = field_validator("horizon", "delay")(_within_reach)

    @model_validator(mode="before")
    @classmethod
    def _readings_up_to_midnight(cls, keys: Any) -> Any:
        return {"delay": "1d"} | keys if isinstance(keys, dict) and keys.get("gate_closure") is not None else keys

    @model_validator(mode="after")
    def _no_readings_after_the_gate(self) -> Self:
        if self.delay.seconds < self.lead:
            raise ValueError(
                f"a delay of {self.delay} would use readings from after the gate closure at {self.gate_closure}. "
                f"Make it at least {Span(self.lead)}, or drop it for readings up to the midnight before."
            )
        return self

    @property
    def lead(self) -> int:
        """The seconds on the local clock from the gate closure to the midnight that it is for; 0 with no gate."""
        if self.gate_closure is None:
            return 0
        return DAY - int(self.gate_closure[:2]) * HOUR - int(self.gate_closure[3:]) * 60

    @field_validator("quantiles")
    @classmethod
    def _ordered_levels(cls, quantiles: tuple[float, ...]) -> tuple[float, ...]:
        for level in quantiles:
            if not 0.001 <= level <= 0.999:
                raise ValueError(f"each must be from 0.001 to 0.999, as in [0.1, 0.5, 0.9]; got {level:g}.")
        return tuple(sorted(set(quantiles)))


class Backtest(Section):
    """``[backtest]``: the origins, how often to train again, and the models to rank beside the job's."""

    start: Moment = None
    every: Length | None = None
    refit: LengthOrNever = None
    weather: Literal["issued", "observed", "both"] = "issued"
    compare: tuple[Any, ...] = ()

    @field_validator("compare")
    @classmethod
    def _names_and_tables(cls, entries: tuple[Any, ...]) -> tuple[Any, ...]:
        for entry in entries:
            if not isinstance(entry.get("kind") if isinstance(entry, dict) else entry, str):
                raise ValueError(f'each must be a name, or a table such as {{ kind = "lightgbm" }}; got {entry!r}.')
        return entries
