"""CSV and its kin: Arrow reads the regular blocks, and Python's slower reader the ragged ones."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import pyarrow as pa
import pyarrow.csv

from dkernel.errors import InputError
from dkernel.readers import cells, limits
from dkernel.readers.containers import header, text
from dkernel.readers.containers.sources import Source, partitions
from dkernel.readers.containers.tables import SAMPLE_CELLS, Block, NoTable, Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import stamps
from dkernel.wording import counted

BLOCK_BYTES = 2**24
_NULLS = sorted({form for word in cells.NO_VALUE for form in (word, word.upper(), word.title())})


class TextTable(Table):
    """CSV and its kin."""

    def __init__(self, source: Source, options: ReadOptions, head: bytes, locate: Callable[..., header.Header]) -> None:
        super().__init__(source)
        self._encoding, start = options.encoding, head.decode()
        self.separator = options.separator or header.find_separator(start)
        limits.check_columns(max((line.count(self.separator) + 1 for line in start.splitlines()), default=0))
        try:
            rows, positions = header.split_rows(start, self.separator, SAMPLE_CELLS)
        except csv.Error as error:
            raise _not_csv(error) from None
        found = (
            locate(rows) if options.header_row is None else header.at_line(options.header_row, start, rows, positions)
        )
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
        self.facts = partitions(source.path) | header.facts(found.above)
        self.above = found.above
        self._iso_types = {} if options.time_format else dict(enumerate(map(_iso_type, self.sample)))
        if above := [row for row in found.above if not row[0].startswith("sep=")]:
            self.notes.append(f"passed over {counted(len(above), 'line')} above the header")

    def parts(self, n_columns: int) -> list[range]:
        """See `Table.parts`. They are ranges of bytes."""
        if self.source.size is None or self.source.size <= BLOCK_BYTES:
            return []
        found = text.block_ranges(self.source, self._encoding, BLOCK_BYTES)
        return found if found and len(found[0]) > self._skip else []

    def blocks(
        self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None, part: range | None = None
    ) -> Iterator[Block]:
        """See `Table.blocks`."""
        skip = self._skip if part is None or part.start <= len(codecs.BOM_UTF8) else 0
        mark = mark if mark in (".", ",") else None
        if part is None:
            blocks: Iterable[bytes] = text.blocks(self.source, self._encoding, BLOCK_BYTES, self.notes)
        else:
            blocks = [text.block_at(self.source, part, self.notes)]
        for block in blocks:
            block, skip = block[skip:], max(skip - len(block), 0)
            if block:
                yield partial(self._read, block, labels, values, mark)

    def _read(
        self, block: bytes, labels: Sequence[int], values: Sequence[int], mark: str | None
    ) -> dict[int, pa.Array]:
        if self.separator == " " and any(run in block for run in (b"  ", b"\n ")):
            block = re.sub(rb"(?m)^ +|(?<= ) +", b"", block)
        as_written = dict.fromkeys(labels, pa.dictionary(pa.int32(), pa.string()))
        floats = dict.fromkeys(values, pa.float64())
        times = {column: kind for column in labels if (kind := self._iso_types.get(column))}
        attempts = [as_written | times | floats] * bool(mark and times) + [as_written | floats] * bool(mark)
        for types in [*attempts, as_written | dict.fromkeys(values, pa.string())]:
            spare = dict.fromkeys(range(self._named, self._width), pa.null())  # Anything in these is an error.
            with suppress(pa.ArrowException):
                table = self._read_regular(block, types | spare, mark or ".")
                if b'"' not in block or block.count(b"\n") <= len(table) + 1:
                    return {int(name): _whole(table[name]) for name in table.column_names}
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
                f"Put quotes around cells with {self.separator!r} in them, or name every column. If the header or the "
                "separator was mistaken, give --header-row or --separator."
            )

    def _shown(self, row: list[str]) -> str:
        return repr(self.separator.join(row)[:80])


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()  # The latter always copies.


def _iso_type(sample: list[str]) -> pa.DataType | None:
    """Arrow reads ISO stamps much faster than it tells texts apart, but it forgets their offsets."""
    found = re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?(Z|\+00:?00)?", sample[0])
    return pa.timestamp("s", "UTC" if found[1] else None) if found else None


def _not_csv(error: csv.Error) -> InputError:
    return InputError(f"It cannot be read as CSV ({error}). Look for a quote that is not closed.")
