"""Bounds far above real use. Past one, a file is refused before anything is allocated for it."""

from dkernel.errors import InputError

COLUMNS = 100_000
LINE_BYTES = 16 * 2**20
ARCHIVE_MEMBERS = 200_000
UNPACKED_BYTES = 500 * 2**30
IN_MEMORY_BYTES = 2 * 2**30
"""For what cannot be streamed: a workbook, a NEM12 or Green Button file, and Parquet inside an archive."""

PACKING_RATIO = 300
PACKING_RATIO_FROM = 128 * 2**20
DISTINCT_LABELS = 10_000_000
YEARS = (1900, 2200)
SPAN_YEARS = 50


def check_unpacked(size: int, packed: int, most: int = UNPACKED_BYTES) -> None:
    """Refuse `packed` bytes that unpack to `size` or more."""
    if size > most:
        raise InputError(f"It unpacks to more than the limit of {most // 2**30} GB. Split it into smaller files.")
    if size > max(PACKING_RATIO_FROM, PACKING_RATIO * packed):
        raise InputError(
            f"It unpacks to more than the limit of {PACKING_RATIO} times its size. If you trust it, unpack it first."
        )


def check_columns(count: int) -> None:
    """Refuse a table of `count` columns."""
    if count > COLUMNS:
        raise InputError(f"It has {count:,} columns, and the limit is {COLUMNS:,}. Split it, or write it long.")


def check_line(length: int) -> None:
    """Refuse a line of `length` bytes or more."""
    if length >= LINE_BYTES:
        raise InputError(f"It has a line longer than the limit of {LINE_BYTES // 2**20} MB. Check that it is a table.")
