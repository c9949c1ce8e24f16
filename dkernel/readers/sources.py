"""Files, folders, patterns and archives as a flat run of byte streams."""

import bz2
import glob
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath, PurePosixPath
from typing import IO, Any

from dkernel.errors import InputError
from dkernel.readers import limits

_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".nem12", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq")
_PACKED_SUFFIXES = (".zip", ".gz", ".bz2", ".xz")
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DEEPEST = 3


@dataclass(frozen=True)
class Source:
    """Bytes that can be read from their start any number of times.

    Attributes
    ----------
    label : str
        What messages call it.
    path : PurePath
        Its name and folder, which may name its meter.
    packed : int or None
        The size of the compressed file that it comes from.
    optional : bool
        Whether it may be prose beside the data, like a cover sheet or a read-me file.
    clock : str or None
        The zone that its format prescribes.
    """

    label: str
    path: PurePath
    opener: Callable[[], Any]
    packed: int | None = None
    optional: bool = False
    clock: str | None = None
    notes: list[str] = field(default_factory=list)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The stream."""
        try:
            with self.opener() as stream:
                yield stream
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"It cannot be read ({cause}). Check its permissions, or fetch it again.") from None

    def start(self, size: int) -> bytes:
        """The first `size` bytes."""
        with self.open() as stream:
            return stream.read(size)

    def seekable(self) -> IO[bytes]:
        """A stream for a format that is read out of order. The caller closes it."""
        if self.packed is None:
            return self.opener()
        content = io.BytesIO()
        with self.open() as stream:
            while block := stream.read(2**24):
                limits.check_unpacked(content.tell() + content.write(block), self.packed, limits.IN_MEMORY_BYTES)
        return content

    def holding(self, content: bytes, **changes: Any) -> "Source":
        """A source like this one, with other content."""
        return replace(self, opener=partial(io.BytesIO, content), packed=None, **changes)


def find_files(names: Iterable[Path]) -> list[Source]:
    """The named files, the tables under the named folders, and whatever matches the patterns."""
    sources = []
    for name in names:
        pattern = str(name.expanduser())
        matches = [name] if name.exists() else sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207
        if not matches:
            raise InputError(f"{name}: There is no such file. Check the path.")
        for match in matches:
            inside = match.is_dir()
            paths = [p for p in match.rglob("*") if _is_table(p.relative_to(match))] if inside else [match]
            if not (paths := sorted(path for path in paths if path.is_file())):
                raise InputError(f"{match} is not a file, nor a folder with CSV, xlsx or Parquet files in it.")
            sources += [
                Source(str(path), path.absolute(), partial(path.open, "rb"), optional=inside and _may_be_prose(path))
                for path in paths
            ]
    return list({source.path: source for source in sources}.values())


def unpack(source: Source, depth: int = 0) -> Iterator[Source]:
    """What `source` holds, judged by its first bytes: itself, unless it is compressed or an archive."""
    if depth > _DEEPEST:
        raise InputError("It has archives nested past the limit. Unpack it first.")
    start = source.start(8)
    unpacker = next((opener for magic, opener in _UNPACKERS.items() if start.startswith(magic)), None)
    if unpacker:
        with source.seekable() as stream:
            size = stream.seek(0, io.SEEK_END)
        inner = replace(source, opener=partial(_unpacked, source, unpacker), packed=source.packed or size)
        yield from unpack(inner, depth + 1)
    elif start.startswith(b"PK\x03\x04"):
        yield from _members(source, depth)
    else:
        yield source


def stem(path: PurePath) -> str:
    """The file's name without the endings that tell its format."""
    while path.suffix.lower() in _SUFFIXES + _PACKED_SUFFIXES:
        path = path.with_suffix("")
    return path.name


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
            from dkernel.readers.workbook import sheets  # Imports openpyxl, which is slow to load.

            yield from sheets(source, stream)
            return
        if len(members) > limits.ARCHIVE_MEMBERS:
            raise InputError(f"It holds more than the limit of {limits.ARCHIVE_MEMBERS:,} files. Split it.")
        files = [member for member in members if not member.is_dir()]
        if not (tables := files if len(files) == 1 else [m for m in files if _is_table(PurePosixPath(m.filename))]):
            raise InputError("The archive has no CSV, xlsx or Parquet file in it. Check the export.")
        for member in tables:
            if member.flag_bits & 1:
                raise InputError("The archive is protected by a password. Unpack it first.")
            path = source.path.with_name(stem(source.path)) / member.filename
            label, opener = f"{source.label}/{member.filename}", partial(archive.open, member)
            yield from unpack(Source(label, path, opener, member.compress_size, _may_be_prose(path)), depth + 1)


def _is_table(path: PurePath) -> bool:
    is_hidden = any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts)
    return path.suffix.lower() in _SUFFIXES + _PACKED_SUFFIXES and not is_hidden


def _may_be_prose(path: PurePath) -> bool:
    return path.suffix.lower() == ".txt"
