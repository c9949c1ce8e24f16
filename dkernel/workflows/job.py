"""The job file."""

from datetime import date, datetime
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
)

from dkernel.errors import InputError
from dkernel.forecasting.clock import holiday_calendar
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.kinds.base import Kind
from dkernel.timegrid import DAY, Span
from dkernel.workflows.settings import build, read_toml


def _span(value: Any) -> Span:
    return value if isinstance(value, Span) else Span.parse(value)


def _span_or_never(value: Any) -> Span | None:
    return None if value in (None, "never") else _positive(_span(value))


def _positive(span: Span) -> Span:
    if not span.seconds:
        raise ValueError("must be longer than zero.")
    return span


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _moment(value: Any) -> str | None:
    return value.isoformat() if isinstance(value, date | datetime) else value and str(value)


Duration = Annotated[Span, PlainValidator(_span), PlainSerializer(str)]
Length = Annotated[Duration, AfterValidator(_positive)]
LengthOrNever = Annotated[Span | None, PlainValidator(_span_or_never), PlainSerializer(lambda s: str(s or "never"))]
Moment = Annotated[str | None, PlainValidator(_moment)]
Names = Annotated[tuple[str, ...], AfterValidator(_distinct)]


class Section(BaseModel):
    """A table of a job file."""

    model_config = ConfigDict(extra="forbid", frozen=True)


class Data(Section):
    """``[data]``: what the models see."""

    covariates: Names = ()
    holidays: str | None = None
    group_by: Names = ()
    total: bool = False
    window: Length = Span(1096 * DAY, local=True)

    @field_validator("holidays")
    @classmethod
    def _known_region(cls, region: str | None) -> str | None:
        if region:
            holiday_calendar(region, range(0))
        return region or None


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


class Backtest(Section):
    """``[backtest]``: the origins, and how often to train again."""

    start: Moment = None
    every: Length | None = None
    refit: LengthOrNever = None


class Job(Section):
    """A checked job file. Its keys are its attributes, as in ``job.forecast.horizon``."""

    store: Path
    output: Path
    seed: int = Field(default=0, ge=0)
    batch_size: Literal[1, 2, 4, 8, 16, 32, 64, 128, 256] | None = None
    data: Data = Data()
    model: dict[str, Any] = {}
    forecast: Forecast = Forecast()
    backtest: Backtest = Backtest()

    @property
    def kind_name(self) -> str:
        """The name of the model's kind."""
        return str(self.model.get("kind", "auto"))

    @property
    def kind(self) -> Kind:
        """The model's kind, with its parameters."""
        parameters = {key: value for key, value in self.model.items() if key != "kind"}
        return build(kind_class(self.kind_name), parameters, "model")


JobLike = Job | str | PathLike[str]


def load_job(job: JobLike) -> Job:
    """Read and check a job file. Its relative paths count from its own folder."""
    if isinstance(job, Job):
        return job
    path = Path(job)
    values = read_toml(path, "job file")
    try:
        loaded = build(Job, values)
        _ = loaded.kind
        store, output = ((path.parent / p.expanduser()).resolve() for p in (loaded.store, loaded.output))
        if output.is_relative_to(store) or output.is_file():
            raise InputError(f"output must be a folder outside the store, got {str(loaded.output)!r}.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return loaded.model_copy(update={"store": store, "output": output})
