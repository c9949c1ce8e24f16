"""What a store already knows when it is given a table, and what the reader says back."""

from collections.abc import Collection
from dataclasses import dataclass, field

WARNING = "warning: "
"""Starts the notes that state a doubt."""


@dataclass
class Learnt:
    """What the values of earlier files of a layout showed. It decides where a file is too short to tell.

    Attributes
    ----------
    dayfirst : bool or None
    decimal : str or None
    totals, summed, registers : list of str
        The headings of the columns that are sums of others, that make one meter, and that are running totals.
    last : dict
        For each meter that has registers, the time of their last readings and then the readings.
    """

    dayfirst: bool | None = None
    decimal: str | None = None
    totals: list[str] = field(default_factory=list)
    summed: list[str] = field(default_factory=list)
    registers: list[str] = field(default_factory=list)
    last: dict[str, list[float | None]] = field(default_factory=dict)


@dataclass
class Context:
    """The store that a table goes into.

    Attributes
    ----------
    timezone : str or None
        The zone of local times, unless the options or the table give one.
    meters : collection of str
        Its meters. A column that is one of them stays one.
    learnt : Learnt
        The reader adds to it.
    """

    timezone: str | None = None
    meters: Collection[str] = ()
    learnt: Learnt = field(default_factory=Learnt)
