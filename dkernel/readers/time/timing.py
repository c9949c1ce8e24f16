"""The columns that tell a row's time."""

from dataclasses import dataclass, field


@dataclass
class Timing:
    """Where a table's times are.

    Attributes
    ----------
    date : list of int
        One column of dates or whole stamps, or those of the year, month and day.
    clock : list of int
        A column of times of day, or those of the hour and minute; then perhaps one of offsets.
    period : int or None
        A column that numbers the hours or intervals of each day.
    slots : list of int
        In a table of one day a row, the columns of values.
    slot_clocks : list of int
        The second of the day at which each starts, unless they are only numbered.
    is_cer : bool
        Whether `date` holds the day-and-slot codes of the Irish CER trial.
    ends : bool or None
        Whether the headings say that the stamps are ends of intervals, or starts.
    is_paired : bool
        Whether there are both, so that `ends` is beyond doubt.
    step : int or None
        The length of an interval, if the table states it.
    others : list of int
        Further columns of times, which hold no values.
    issued : int or None
        The column of the times at which forecasts were made.
    lead : int or None
        A column of hours after the issue time, where that is the only time.
    """

    date: list[int]
    clock: list[int] = field(default_factory=list)
    period: int | None = None
    slots: list[int] = field(default_factory=list)
    slot_clocks: list[int] = field(default_factory=list)
    is_cer: bool = False
    ends: bool | None = None
    is_paired: bool = False
    step: int | None = None
    others: list[int] = field(default_factory=list)
    issued: int | None = None
    lead: int | None = None

    @property
    def columns(self) -> list[int]:
        """The columns that are read for a row's time."""
        return [*self.date, *self.clock, *([] if self.period is None else [self.period])]
