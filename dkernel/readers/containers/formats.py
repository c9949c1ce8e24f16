"""Telling a file's format from its content."""

import re
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers import green_button, header, nem12, text
from dkernel.readers.containers.delimited import TextTable
from dkernel.readers.containers.parquet import parquet_table
from dkernel.readers.containers.sections import sections
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import NoTable, Table
from dkernel.readers.objects import frames
from dkernel.readers.options import ReadOptions

_XML = rb"(?:\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*<[?!a-zA-Z][^,;\t]*[ >]\s*[^,;\t]"
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"%PDF": "a PDF file",
    rb"GRIB": "GRIB",
    _XML: "XML or HTML, and not Green Button",
    rb'\s*(?:\[\s*)?\{\s*"': "JSON",
    rb"(?s).{257}ustar": "a tar archive",
}


def open_tables(
    source: Source, options: ReadOptions, locate: Callable[..., header.Header] | None = None
) -> Iterator[Table]:
    """The tables in `source`. `locate` finds the header among the first rows of one that has no times."""
    start = b"" if source.data is not None else source.start(512)
    is_netcdf = start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))
    if is_netcdf or isinstance(source.data, Path) or frames.library(source.data) == "xarray":
        from dkernel.readers.objects.datasets import dataset_table  # Imports xarray, which is slow to load.

        with dataset_table(source, options) as table:
            yield table
    elif source.data is not None:
        yield frames.frame_table(source)
    elif start.startswith(b"PAR1"):
        yield parquet_table(source)
    elif re.match(_XML, start.replace(b"\0", b"")) and green_button.is_green_button(source.start(2**16)):
        yield from (_text_table(part, ReadOptions()) for part in green_button.interval_tables(source))
    else:
        kind = next((kind for pattern, kind in _OTHER_FORMATS.items() if re.match(pattern, start)), None)
        if kind or (len(re.findall(rb"[\0-\x08]", start)) > 10 and not text.marked_encoding(start)):
            refusal = NoTable if re.match(_XML, start) else InputError  # XML beside the data may describe it.
            raise refusal(f"It is {kind or 'not text'}, which cannot be read. Export it as CSV, xlsx or Parquet.")
        if nem12.is_nem12(_head(source, options.encoding)):
            yield from (_text_table(part, ReadOptions()) for part in nem12.day_tables(source, options.encoding))
        elif locate or options.header_row is not None:
            yield _text_table(source, options, locate)
        else:
            for part in sections(source, options.encoding):
                yield _text_table(part, options if part is source else replace(options, encoding=None))


def _text_table(source: Source, options: ReadOptions, locate: Callable[..., header.Header] | None = None) -> Table:
    head = _head(source, options.encoding, (options.header_row or 0) + 20)
    return TextTable(source, options, head, locate or header.find_header)


def _head(source: Source, encoding: str | None, lines: int = 20) -> bytes:
    head = b""
    with closing(text.blocks(source, encoding, 2**17, [])) as blocks:
        for block in blocks:
            head += block
            if head.count(b"\n") >= lines or len(head) >= limits.LINE_BYTES:
                break
    return head
