"""Compressed files, zip archives and workbooks as the sources that they hold."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers.sources import Source, is_table_file, may_be_prose, stem

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DEEPEST = 3


def unpack(source: Source, depth: int = 0) -> Iterator[Source]:
    """What `source` holds, judged by its first bytes: itself, unless it is compressed or an archive."""
    if depth > _DEEPEST:
        raise InputError("It has archives nested past the limit. Unpack it first.")
    start = source.start(8)  # A frame has none.
    unpacker = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
    if unpacker:
        with source.seekable() as stream:
            size = stream.seek(0, io.SEEK_END)
        inner = replace(source, opener=partial(_unpacked, source, unpacker), packed=source.packed or size, size=None)
        yield from unpack(inner, depth + 1)
    elif start.startswith(b"PK\x03\x04"):
        yield from _members(source, depth)
    else:
        yield source


@contextmanager
def _unpacked(source: Source, unpacker: Any) -> Iterator[IO[bytes]]:
    with source.opener() as packed, unpacker(packed) as stream:
        yield stream


def _members(source: Source, depth: int) -> Iterator[Source]:
    with source.seekable() as stream:
        try:
            archive = zipfile.ZipFile(stream)
        except zipfile.BadZipFile:
            raise InputError("It is a damaged or incomplete zip or xlsx file. Fetch it again.") from None
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        is_workbook = "xl/workbook.xml" in archive.namelist()
        most = limits.IN_MEMORY_BYTES if is_workbook else limits.UNPACKED_BYTES
        limits.check_unpacked(sum(m.file_size for m in members), source.packed or stream.seek(0, io.SEEK_END), most)
        if is_workbook:
            from dkernel.readers.containers.workbook import sheets  # Imports openpyxl, which is slow to load.

            yield from sheets(source, stream)
            return
        if len(members) > limits.ARCHIVE_MEMBERS:
            raise InputError(f"It holds more than the limit of {limits.ARCHIVE_MEMBERS:,} files. Split it.")
        files = [member for member in members if not member.is_dir()]
        if not (tables := files if len(files) == 1 else [m for m in files if is_table_file(PurePosixPath(m.filename))]):
            raise InputError("The archive has no CSV, xlsx or Parquet file in it. Check the export.")
        for member in tables:
            if member.flag_bits & 1:
                raise InputError("The archive is protected by a password. Unpack it first.")
            path = source.path.with_name(stem(source.path)) / member.filename
            label, opener = f"{source.label}/{member.filename}", partial(archive.open, member)
            parts = (*source.parts, member.filename)
            inner = Source(
                label, path, opener, member.compress_size, may_be_prose(path), parts=parts, suffix=source.suffix
            )
            yield from unpack(inner, depth + 1)
