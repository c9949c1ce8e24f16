"""Files, folders and patterns as a flat run of byte streams."""

import glob
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePath
from typing import IO, Any
from urllib.parse import unquote

from dkernel.errors import InputError
from dkernel.readers import cells, limits

_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".nem12", ".xml", ".xlsx", ".xlsm", ".xls"),
    *(".parquet", ".pq", ".nc", ".nc4", ".zarr"),
)
_PACKED_SUFFIXES = (".zip", ".gz", ".bz2", ".xz")
_COPY = re.compile(r"\s*\(\d+\)$| - Copy$")


@dataclass(frozen=True)
class Source:
    """Bytes that can be read from their start any number of times, or else `data`.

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
    prescribed : dict
        The options that its format prescribes.
    data : object
        A frame, a dataset or the path of a Zarr folder.
    parts : tuple of str
        Which member, sheet or table of its file it is.
    is_minor : bool
        Whether its file has a longer table of another kind.
    is_estimate : bool
        Whether its values stand in for readings that were not taken.
    serial_shift : int
        The days by which its serial dates are behind the usual ones.
    is_chosen : bool
        Whether the user asked for this member, sheet or table.
    suffix : str
        The ending of the file that it comes from.
    size : int or None
        Its bytes, if it is a file of its own, which another process can open too.
    """

    label: str
    path: PurePath
    opener: Callable[[], Any]
    packed: int | None = None
    optional: bool = False
    clock: str | None = None
    notes: list[str] = field(default_factory=list)
    prescribed: dict[str, Any] = field(default_factory=dict)
    data: Any = None
    parts: tuple[str, ...] = ()
    is_minor: bool = False
    is_estimate: bool = False
    serial_shift: int = 0
    is_chosen: bool = False
    suffix: str = ""
    size: int | None = None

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
        content.seek(0)
        return content

    def chosen(self) -> "Source":
        """This source, as one that the user asked for."""
        return replace(self, is_chosen=True, optional=False)

    def holding(self, content: bytes, **changes: Any) -> "Source":
        """A source like this one, with other content."""
        return replace(self, opener=partial(io.BytesIO, content), packed=None, size=None, **changes)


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
            if inside and any((match / marker).is_file() for marker in ("zarr.json", ".zgroup")):
                sources.append(Source(str(match), match.absolute(), io.BytesIO, data=match))
                continue
            paths = [p for p in match.rglob("*") if is_table_file(p.relative_to(match))] if inside else [match]
            if not (paths := sorted(path for path in paths if path.is_file())):
                raise InputError(f"{match} is not a file, nor a folder with CSV, xlsx or Parquet files in it.")
            sources += [
                Source(
                    str(path),
                    path.absolute(),
                    partial(path.absolute().open, "rb"),
                    optional=inside and may_be_prose(path),
                    suffix=path.suffix.lower(),
                    size=path.stat().st_size,
                )
                for path in paths
            ]
    return list({source.path: source for source in sources}.values())


def object_source(data: object, label: str) -> Source:
    """A frame or a dataset."""
    return Source(label, PurePath("data"), io.BytesIO, data=data)


def partitions(path: PurePath) -> dict[str, str]:
    """The columns that the folders just above a file stand for, as in ``meter=a/year=2024/part-0.parquet``."""
    found = {}
    for folder in path.parents:
        key, _, value = map(unquote, folder.name.partition("="))
        if not (key and value):
            break
        found[key] = "" if value == "__HIVE_DEFAULT_PARTITION__" else value
    return found


def stem(path: PurePath) -> str:
    """The file's name without the endings that tell its format."""
    while path.suffix.lower() in _SUFFIXES + _PACKED_SUFFIXES:
        path = path.with_suffix("")
    return path.name


def undated(path: PurePath, year: str = r"(?:19|20)\d\d") -> str:
    """A file's name without its ending, the number of a copy, and dates whose year fits the pattern `year`."""
    month, day = r"(?:0[1-9]|1[0-2])", r"[0-3]\d"
    dated = rf"(?:{year})(?:[-_.]{month}(?:[-_.]{day})?|{month}{day})(?:T?\d{{4,6}})?|{day}[-_.]{day}[-_.](?:{year})"
    name = _COPY.sub("", stem(path))
    return cells.label(re.sub(rf"[-_ ]*(?:to[-_ ])?(?<!\d)(?:{dated})(?!\d)", "", name)).strip("-_ ")


def is_table_file(path: PurePath) -> bool:
    """Whether the name is that of a visible table or archive."""
    is_hidden = any(part.startswith((".", "~$", "__MACOSX", "_delta_log", "_temporary")) for part in path.parts)
    return path.suffix.lower() in _SUFFIXES + _PACKED_SUFFIXES and not is_hidden


def may_be_prose(path: PurePath) -> bool:
    """Whether the file may be a read-me beside the data."""
    return path.suffix.lower() in (".txt", ".xml")
