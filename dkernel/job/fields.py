"""The base class of a job file's tables, and the types of their values."""

import re
import shlex
from datetime import date, datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PlainSerializer, PlainValidator

from dkernel.timegrid import DAY, Span

_MOST_DAYS = 1_000_000  # Times much further off overflow.


def _span(value: Any) -> Span:
    span = value if isinstance(value, Span) else Span.parse(value)
    if span.seconds > _MOST_DAYS * DAY:
        raise ValueError(f"can be at most {_MOST_DAYS}d, got {span}.")
    return span


def _span_or_never(value: Any) -> Span | None:
    return None if value in (None, "never") else _positive(_span(value))


def _positive(span: Span) -> Span:
    if not span.seconds:
        raise ValueError("must be longer than zero.")
    return span


def _moment(value: Any) -> str | None:
    return value.isoformat() if isinstance(value, date | datetime) else value and str(value)


def _time_of_day(value: Any) -> str | None:
    if value is None:
        return None
    if not (match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())):
        raise ValueError(f'must be a local time of day, such as "10:00"; got {value!r}.')
    return f"{int(match[1]):02d}:{match[2]}"


def _command(value: Any) -> Any:
    return shlex.split(value) if isinstance(value, str) else value


Duration = Annotated[Span, PlainValidator(_span), PlainSerializer(str)]
Length = Annotated[Duration, AfterValidator(_positive)]
LengthOrNever = Annotated[Span | None, PlainValidator(_span_or_never), PlainSerializer(lambda s: str(s or "never"))]
Moment = Annotated[str | None, PlainValidator(_moment)]
TimeOfDay = Annotated[str | None, PlainValidator(_time_of_day)]
Command = Annotated[tuple[str, ...], BeforeValidator(_command)]
Names = Annotated[tuple[str, ...], AfterValidator(lambda names: tuple(dict.fromkeys(names)))]


class Section(BaseModel):
    """A table of a job file."""

    model_config = ConfigDict(extra="forbid", frozen=True)
