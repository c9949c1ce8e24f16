"""Any table as named columns, a sample of the first rows, and a stream of blocks."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase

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
    above : list of list of str
        Those lines.
    separator : str
        Empty for Parquet.
    is_columnar : bool
        Whether some columns can be read without the rest.
    is_dataset : bool
        Whether it was made from a dataset, so that its columns depend on the options.
    """

    names: list[str]
    units: list[str]
    sample: list[list[str]]
    separator = ""
    is_columnar = False
    is_dataset = False

    def __init__(self, source: Source) -> None:
        self.source, self.notes = source, list(source.notes)
        self.facts: dict[str, str] = {}
        self.above: list[list[str]] = []
        self.zones: dict[int, str] = {}

    @abstractmethod
    def blocks(
        self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None, part: range | None = None
    ) -> Iterator[Block]:
        """The `labels` columns and the `values` columns, the latter as floats where `mark` readily gives them.

        With one of the `parts`, only the blocks of that.
        """

    def parts(self, n_columns: int) -> list[range]:
        """Stretches that other processes can read so many columns of; none if they cannot.

        The blocks of all parts are exactly those of the whole.
        """
        return []

    def title(self, column: int) -> str:
        """What messages call a column."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else f"column {column + 1}"

    def titles(self, columns: Sequence[int]) -> str:
        """What messages call these columns."""
        return listing([*map(self.title, columns[:6]), *columns[6:]])

    def find(self, name: str, flag: str) -> int:
        """The column with this heading; else the only one with it in another case or as its start, or that number."""
        found = self._matches(name)
        if len(found) == 1:
            return found[0]
        if found:
            numbers = " or ".join(str(column + 1) for column in found[:6])
            raise InputError(f"{flag}: several columns are called {name!r}. Give the number of one: {numbers}.")
        choices = filter(None, self.names) if any(self.names) else map(self.title, range(len(self.names)))
        raise InputError(f"{flag}: there is no column {name!r}. {suggest(name, choices)}")

    def find_all(self, names: Sequence[str], flag: str) -> list[int]:
        """The columns with these names, which may be patterns such as ``T*``."""
        found = []
        for name in names:
            pattern = "" if self._matches(name) else name.casefold()
            fitting = [i for i, own in enumerate(self.names) if pattern and fnmatchcase(own.casefold(), pattern)]
            found += fitting or [self.find(name, flag)]
        return list(dict.fromkeys(found))

    def holds(self, column: int, test: Callable[[str], object]) -> bool:
        """Whether most of a column's first cells pass `test`."""
        filled = [cell for cell in self.sample[column][:12] if cell] or [c for c in self.sample[column] if c][:12]
        if len(filled) > 4 and not any(map(test, filled[:3])):
            return False
        return bool(filled) and 2 * sum(bool(test(cell)) for cell in filled) >= len(filled)

    def _matches(self, name: str) -> list[int]:
        wanted = cells.label(name)
        start = re.compile(rf"{re.escape(wanted.casefold())}\s*[(\[]")
        number = re.fullmatch(r"(?:column )?([1-9]\d*)", wanted.casefold())
        return (
            [column for column, own in enumerate(self.names) if own == wanted]
            or [column for column, own in enumerate(self.names) if own.casefold() == wanted.casefold()]
            or [column for column, own in enumerate(self.names) if start.match(own.casefold())]
            or ([int(number[1]) - 1] if number and int(number[1]) <= len(self.names) else [])
        )


def check_distinct(names: Iterable[str]) -> None:
    """Refuse headings of which some are the same."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several columns are called {listing(repeated)}. Give each its own name.")


def as_text(column: pa.Array) -> pa.Array:
    """Any column as text, empty where it is null. Times with a zone are written in UTC."""
    if pa.types.is_dictionary(column.type):
        return as_text(column.dictionary).take(column.indices).fill_null("")
    if getattr(column.type, "tz", None):
        naive = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(naive, "Z", "").fill_null("")
    try:
        return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()], pa.string())
