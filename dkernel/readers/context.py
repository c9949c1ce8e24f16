"""What a store already knows when it is given a table, and what the reader says back."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
    gain : float
        What those running totals typically gained in a step.
    last : dict
        For each meter that has registers, the time of their last readings and then the readings.
    said : list of str
        The warnings about columns that were left out or added up, which are given once.
    """

    dayfirst: bool | None = None
    decimal: str | None = None
    totals: list[str] = field(default_factory=list)
    summed: list[str] = field(default_factory=list)
    registers: list[str] = field(default_factory=list)
    gain: float = 0.0
    last: dict[str, list[float | None]] = field(default_factory=dict)
    said: list[str] = field(default_factory=list)

    def once(self, notes: list[str]) -> list[str]:
        """The notes, with a warning about columns as a plain one if an earlier file got it."""
        plain = [note.removeprefix(WARNING) if note in self.said else note for note in notes]
        self.said += [note for note in plain if note.startswith((f"{WARNING}left out", f"{WARNING}added up"))]
        return plain


@dataclass(frozen=True)
class Pool:
    """Other processes: how to `map` a task over items, how many `workers` there are, and a `folder` that all reach."""

    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
    workers: int
    folder: Path


@dataclass
class Context:
    """The store that a table goes into.

    Attributes
    ----------
    timezone : str or None
        The zone of local times, unless the options or the table give one.
    step : int or None
        That of its loads.
    meters : container of str
        Its meters. A column that is one of them stays one.
    learnt : Learnt
        The reader adds to it.
    pool : Pool or None
        What parses the parts of a large file, in place of threads.
    """

    timezone: str | None = None
    step: int | None = None
    meters: Container[str] = ()
    learnt: Learnt = field(default_factory=Learnt)
    pool: Pool | None = None
