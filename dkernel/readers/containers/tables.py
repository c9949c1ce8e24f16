"""Any table as named columns, a sample of the first rows, and a stream of blocks."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from dkernel.errors import InputError, listing, suggest
from dkernel.readers import cells
from dkernel.readers.containers.sources import Source

SAMPLE_CELLS = 20_000

Block = Callable[[], dict[int, pa.Array]]
"""Reads some rows, by column. Blocks may be read side by side in threads."""


class NoTable(InputError):
    """There are no readings here at all, as on a cover sheet."""


class Table(ABC):
    """A table of which only the start has been read.

    Attributes
    ----------
    names, units : list of str
        For each column, its heading and what stands below that; either may be empty.
    sample : list of list of str
        For each column, its first cells.
    facts : dict
        What the lines above the header state.
    separator : str
        Empty for Parquet.
    is_columnar : bool
        Whether some columns can be read without the rest.
    """

    names: list[str]
    units: list[str]
    sample: list[list[str]]
    separator = ""
    is_columnar = False

    def __init__(self, source: Source) -> None:
        self.source, self.notes = source, list(source.notes)
        self.facts: dict[str, str] = {}
        self.zones: dict[int, str] = {}

    @abstractmethod
    def blocks(self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None) -> Iterator[Block]:
        """The `labels` columns and the `values` columns, the latter as floats where `mark` readily gives them."""

    def title(self, column: int) -> str:
        """What messages call a column."""
        return self.names[column] or f"column {column + 1}"

    def titles(self, columns: Sequence[int]) -> str:
        """What messages call these columns."""
        return listing(map(self.title, columns))

    def find(self, name: str, flag: str) -> int:
        """The column with this title; else the only one with it in another case, or as its start."""
        titles, wanted = [self.title(column) for column in range(len(self.names))], cells.label(name)
        folded = [title.casefold() for title in titles]
        for matches in (
            [column for column, title in enumerate(titles) if title == wanted],
            [column for column, title in enumerate(folded) if title == wanted.casefold()],
            [
                column
                for column, title in enumerate(folded)
                if re.match(rf"{re.escape(wanted.casefold())}\s*[(\[]", title)
            ],
        ):
            if len(matches) == 1:
                return matches[0]
        raise InputError(f"{flag}: there is no column {name!r}, or more than one. {suggest(name, titles)}")


def check_distinct(names: Iterable[str]) -> None:
    """Refuse headings of which some are the same."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several columns are called {listing(repeated)}. Give each its own name.")


def as_text(column: pa.Array) -> pa.Array:
    """Any column as text, empty where it is null. Times with a zone are written in UTC."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "tz", None):
        naive = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(naive, "Z", "").fill_null("")
    try:
        return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()], pa.string())
