"""Telling a file's format from its content."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers import header, nem12, text
from dkernel.readers.containers.delimited import TextTable
from dkernel.readers.containers.parquet import ParquetTable
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import Table
from dkernel.readers.options import ReadOptions

_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"%PDF": "a PDF file",
    rb"(?:\xef\xbb\xbf)?\s*<[?!a-zA-Z][^,;\t]*[ >]\s*[^,;\t]": "XML or HTML",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"(?s).{257}ustar": "a tar archive",
}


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
