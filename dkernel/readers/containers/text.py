"""Text in any usual encoding as blocks of whole UTF-8 lines."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from itertools import pairwise
from typing import IO, AnyStr

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers.sources import Source

LEGACY_NOTE = "not UTF-8, so read as Windows-1252; --encoding names another code page"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LONGEST_QUOTE = 200  # lines


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("dkernel.western", _as_western)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    if found := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return found
    for name, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2])):
        if len(high_bytes) > 2 * len(high_bytes.replace(b"\0", b"")) and start[:200].strip(b"\0"):
            return name
    return None


def decode(content: bytes) -> tuple[str, bool]:
    """The text, and whether some bytes fitted no Unicode encoding and were read as Windows-1252."""
    encoding = marked_encoding(content) or "utf-8"
    try:
        return content.decode(encoding), False
    except UnicodeDecodeError:
        return content.decode(encoding, "dkernel.western"), True


def looks_garbled(text: str) -> bool:
    """Whether `text` has a run of accented letters, as another script does when read as Windows-1252."""
    return (
        re.search(r"[^\x00-\x7f]{4}|\ufffd|[\xa1-\xbf]{2}|(?<![A-Za-z])[^\x00-\x7f]{2,}(?![A-Za-z])", text) is not None
    )


def blocks(source: Source, encoding: str | None, size: int, notes: list[str]) -> Generator[bytes, None, None]:
    """About `size` bytes at a time, cut at line ends outside quotes."""
    start, total = source.start(2**16), 0
    encoding = marked_encoding(start) or encoding
    is_plain = _is_plain(start, encoding)
    with source.open() as stream:
        if is_plain:
            stream.read(3 * start.startswith(codecs.BOM_UTF8))
        for block in _whole_lines(stream, size, b'"') if is_plain else _recoded_blocks(stream, encoding, size):
            if source.packed is not None:
                limits.check_unpacked(total := total + len(block), source.packed)
            yield _as_utf8(block, notes)


def block_ranges(source: Source, encoding: str | None, size: int) -> list[range]:
    """The bytes of a file that each of its `blocks` comes from; none if it has to be decoded from its start.

    Whether a line end is inside quotes depends on all that precedes it, so this reads the file once.
    """
    start = source.start(2**16)
    if not _is_plain(start, marked_encoding(start) or encoding):
        return []
    with source.open() as stream:
        bounds = [stream.seek(3 * start.startswith(codecs.BOM_UTF8))]
        try:
            bounds += [stream.tell() for _ in _whole_lines(stream, size, b'"')]
        except InputError:  # Reading it in order finds this fault too, or an earlier one.
            return []
    return [range(first, stop) for first, stop in pairwise(bounds)]


def block_at(source: Source, part: range, notes: list[str]) -> bytes:
    """The block that comes from one of the `block_ranges`."""
    with source.open() as stream:
        stream.seek(part.start)
        return _as_utf8(stream.read(len(part)), notes)


def _is_plain(start: bytes, encoding: str | None) -> bool:
    return encoding in (None, "utf-8-sig") and (b"\n" in start or b"\r" not in start)


def _as_utf8(block: bytes, notes: list[str]) -> bytes:
    if block.isascii():
        return block
    text, is_legacy = decode(codecs.BOM_UTF8 + block)
    if is_legacy and LEGACY_NOTE not in notes:
        notes.append(LEGACY_NOTE)
    return text.encode()


def _whole_lines(stream: IO[AnyStr], size: int, quote: AnyStr) -> Iterator[AnyStr]:
    while block := stream.read(size):
        parts: list[AnyStr] = [block]
        quotes = block.count(quote) if quote in block else 0
        while len(parts) == 1 or (quotes % 2 and parts[-1] and len(parts) < _LONGEST_QUOTE):
            parts.append(stream.readline(limits.LINE_BYTES))
            limits.check_line(len(parts[-1]))
            quotes += parts[-1].count(quote)
        yield block[:0].join(parts)


def _recoded_blocks(stream: IO[bytes], encoding: str | None, size: int) -> Iterator[bytes]:
    errors = "surrogateescape" if encoding is None else "strict"
    try:
        with io.TextIOWrapper(stream, encoding or "utf-8", errors) as text:
            for block in _whole_lines(text, size, '"'):
                yield block.encode(errors=errors)
    except UnicodeError:
        raise InputError(
            f"It is not {encoding} text throughout. Give the right --encoding, or save as UTF-8."
        ) from None
