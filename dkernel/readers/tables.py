"""Delimited text and Parquet as named columns, a sample of the first rows, and a stream of blocks."""

import csv
import io
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dkernel.errors import InputError, listing, suggest
from dkernel.readers import cells, header, limits, nem12, stamps, text
from dkernel.readers.options import ReadOptions
from dkernel.readers.sources import Source
from dkernel.readers.words import counted

BLOCK_BYTES = 2**24
_SAMPLE_CELLS = 20_000
_BATCH_CELLS = 2**23
_NULLS = sorted({form for word in cells.NO_VALUE for form in (word, word.upper(), word.title())})
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"%PDF": "a PDF file",
    rb"(?:\xef\xbb\xbf)?\s*<[?!a-zA-Z][^,;\t]*[ >]\s*[^,;\t]": "XML or HTML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"(?s).{257}ustar": "a tar archive",
}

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
    """

    names: list[str]
    units: list[str]
    sample: list[list[str]]
    separator = ""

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


class TextTable(Table):
    """CSV and its kin."""

    def __init__(self, source: Source, encoding: str | None, head: bytes, locate: Callable[..., header.Header]) -> None:
        super().__init__(source)
        self._encoding, start = encoding, head.decode()
        self.separator = header.find_separator(start)
        limits.check_columns(max((line.count(self.separator) + 1 for line in start.splitlines()), default=0))
        try:
            rows, positions = header.split_rows(start, self.separator, _SAMPLE_CELLS)
        except csv.Error as error:
            raise _not_csv(error) from None
        found = locate(rows)
        if not (data := rows[found.start :]):
            raise NoTable("It has no rows. Check the export.")
        self._skip = len(start[: positions[found.start]].encode())
        self._width = Counter(map(len, data)).most_common(1)[0][0]
        self._named = len(found.names) or self._width
        for row in data:
            self._check_length(row)
        width = max(self._width, self._named)
        self.names, self.units = ((row + [""] * width)[:width] for row in (found.names, found.units))
        self.sample = [[row[i].strip() if i < len(row) else "" for row in data] for i in range(width)]
        self.facts = header.facts(found.above)
        if above := [row for row in found.above if not row[0].startswith("sep=")]:
            self.notes.append(f"passed over {counted(len(above), 'line')} above the header")

    def blocks(self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None) -> Iterator[Block]:
        """See `Table.blocks`."""
        skip = self._skip
        for block in text.blocks(self.source, self._encoding, BLOCK_BYTES, self.notes):
            block, skip = block[skip:], max(skip - len(block), 0)
            if block:
                yield partial(self._read, block, labels, values, mark)

    def _read(
        self, block: bytes, labels: Sequence[int], values: Sequence[int], mark: str | None
    ) -> dict[int, pa.Array]:
        if self.separator == " " and any(run in block for run in (b"  ", b"\n ")):
            block = re.sub(rb"(?m)^ +|(?<= ) +", b"", block)
        for kind in (pa.float64(), pa.string()) if mark and values else (pa.string(),):
            types = dict.fromkeys(labels, pa.dictionary(pa.int32(), pa.string())) | dict.fromkeys(values, kind)
            spare = dict.fromkeys(range(self._named, self._width), pa.null())  # Anything in these is an error.
            with suppress(pa.ArrowException):
                table = self._read_regular(block, types | spare, mark or ".")
                if b'"' not in block or block.count(b"\n") <= len(table) + 1:
                    return {int(name): table[name].combine_chunks() for name in table.column_names}
        return self._read_ragged(block, [*labels, *values])

    def _read_regular(self, block: bytes, types: dict[int, pa.DataType], mark: str) -> pa.Table:
        names = {str(column): kind for column, kind in types.items()}
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=list(map(str, range(self._width)))
            ),
            pyarrow.csv.ParseOptions(delimiter=self.separator),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=names,
                null_values=_NULLS,
                decimal_point=mark,
                include_columns=list(names),
            ),
        )

    def _read_ragged(self, block: bytes, columns: Sequence[int]) -> dict[int, pa.Array]:
        lines = io.StringIO(block.decode(), newline="")
        try:
            rows = list(csv.reader(lines, delimiter=self.separator, skipinitialspace=self.separator != "\t"))
        except csv.Error as error:
            raise _not_csv(error) from None
        has_quotes = b'"' in block
        for row in rows:
            self._check_length(row)
            if has_quotes and any("\n" in cell and self._holds_a_row(cell) for cell in row):
                raise InputError(f"A quote in the row {self._shown(row)} is not closed. Close or remove it.")
        return {i: pa.array([row[i] if i < len(row) else "" for row in rows if row], pa.string()) for i in columns}

    def _holds_a_row(self, cell: str) -> bool:
        return any(line.count(self.separator) >= self._width - 1 > 0 for line in cell.splitlines()[1:])

    def _check_length(self, row: list[str]) -> None:
        is_long = len(row) > self._named and not all(map(cells.is_missing, row[self._named :]))
        if is_long and any(stamps.is_stamp(cell) or stamps.is_numeric_stamp(cell) for cell in row):
            raise InputError(
                f"The row {self._shown(row)} has {len(row)} cells where {self._named} are expected. "
                f"Put quotes around cells with {self.separator!r} in them, or name every column."
            )

    def _shown(self, row: list[str]) -> str:
        return repr(self.separator.join(row)[:80])


class ParquetTable(Table):
    """A Parquet file."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        batch = next(self._batches(None, _SAMPLE_CELLS), None)
        if batch is None or not len(batch):
            raise NoTable("It has no rows. Check the export.")
        self._fields = batch.schema.names
        self.names = [re.sub(r"^__index_level_\d+__$", "", name).strip() for name in self._fields]
        self.units = [""] * len(self.names)
        self.sample = [[cell.strip() for cell in as_text(column[:1000]).to_pylist()] for column in batch.columns]
        zones = {column: getattr(field.type, "tz", None) for column, field in enumerate(batch.schema)}
        self.zones = {column: zone for column, zone in zones.items() if zone and zone[0].isalpha()}

    def blocks(self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None) -> Iterator[Block]:
        """See `Table.blocks`."""
        columns = list(dict.fromkeys([*labels, *values]))
        for batch in self._batches([self._fields[column] for column in columns], _BATCH_CELLS):
            arrays = {column: batch[self._fields[column]] for column in columns}
            plain = {i: arrays[i].dictionary_decode() for i in values if pa.types.is_dictionary(arrays[i].type)}
            yield (arrays | plain).copy

    def _batches(self, names: list[str] | None, most_cells: int) -> Iterator[pa.RecordBatch]:
        try:
            with self.source.seekable() as stream:
                file = pyarrow.parquet.ParquetFile(stream)
                fields = file.schema_arrow.names
                limits.check_columns(len(fields))
                if repeated := [name for name, count in Counter(fields).items() if count > 1]:
                    raise InputError(f"Several columns are called {listing(repeated)}. Give each its own name.")
                yield from file.iter_batches(max(20, most_cells // max(len(names or fields), 8)), columns=names)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"It cannot be read as Parquet ({error}). Export it again.") from None


def open_tables(
    source: Source, options: ReadOptions, locate: Callable[..., header.Header] = header.find_header
) -> Iterator[Table]:
    """The table in `source`; a NEM12 file may have several. `locate` finds the header among the first rows."""
    start = source.start(512)
    if start.startswith(b"PAR1"):
        yield ParquetTable(source)
        return
    kind = next((kind for pattern, kind in _OTHER_FORMATS.items() if re.match(pattern, start)), None)
    if kind or (len(re.findall(rb"[\0-\x08]", start)) > 10 and not text.marked_encoding(start)):
        raise InputError(f"It is {kind or 'not text'}, which cannot be read. Export it as CSV, xlsx or Parquet.")
    head = b""
    with closing(text.blocks(source, options.encoding, 2**17, [])) as blocks:
        for block in blocks:
            head += block
            if head.count(b"\n") >= 20 or len(head) >= limits.LINE_BYTES:
                break
    if nem12.is_nem12(head):
        for days in nem12.day_tables(source, options.encoding):
            yield from open_tables(days, ReadOptions())
    else:
        yield TextTable(source, options.encoding, head, locate)


def as_text(column: pa.Array) -> pa.Array:
    """Any column as text, empty where it is null. Times with a zone are written in UTC."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if getattr(column.type, "tz", None):
        naive = as_text(column.cast(pa.timestamp(column.type.unit)))
        return pa.array([cell and cell + "Z" for cell in naive.to_pylist()], pa.string())
    try:
        return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).cast(pa.string()).fill_null("")
    except pa.ArrowException:
        return pa.array(["" if cell is None else str(cell) for cell in column.to_pylist()], pa.string())


def _not_csv(error: csv.Error) -> InputError:
    return InputError(f"It cannot be read as CSV ({error}). Look for a quote that is not closed.")
