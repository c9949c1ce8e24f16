"""The options that describe a file."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """The flags of `dkernel ingest`. None means: work it out from the file."""

    role: Literal["load", "covariates", "meters"] = "load"
    timezone: str | None = None
    clock: str | None = None
    stamps: Literal["start", "end"] | None = None
    time_column: str | None = None
    meter_column: str | None = None
    value_column: str | None = None
    meter: str | None = None
    dayfirst: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    unit: str | None = None
    step: int | None = None
    fill: Literal["linear", "hold"] | None = None
