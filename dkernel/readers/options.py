"""What the user has said about a file, and what was read from it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class ReadOptions:
    """The flags of `dkernel ingest`. None means: work it out from the file."""

    timezone: str | None = None
    stamps: Literal["start", "end"] = "start"
    time_column: str | None = None
    meter_column: str | None = None
    value_column: str | None = None
    dayfirst: bool | None = None
    step: int | None = None


@dataclass
class Readings:
    """Named series in long form, with one finite value a row.

    Attributes
    ----------
    names : list of str
    series, seconds, values : ndarray of shape (n_rows,)
        The index into `names`, the stamp in seconds since 1970 UTC, and the value.
    step : int or None
        The usual seconds between a series' stamps; None if no series has two.
    timezone : str or None
        The zone that the file itself names.
    notes : list of str
        What was understood and what was skipped, for the user.
    """

    names: list[str]
    series: np.ndarray
    seconds: np.ndarray
    values: np.ndarray
    step: int | None = None
    timezone: str | None = None
    notes: list[str] = field(default_factory=list)

    def keep(self, rows: np.ndarray) -> None:
        """Keep these rows only."""
        self.series, self.seconds, self.values = self.series[rows], self.seconds[rows], self.values[rows]
