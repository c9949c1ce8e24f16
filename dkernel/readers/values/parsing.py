"""A block of a table as two codes and a float for each cell of values."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkernel.readers import cells
from dkernel.readers.containers.tables import Block, as_text
from dkernel.readers.layout.columns import Layout

JOIN = "\x1f"
"""Between the cells of a key or a time."""

_EXAMPLES = 50  # of unreadable cells in a column of a block; the first may be in titles and totals


class Parsed(NamedTuple):
    """The distinct keys and times of a block, and what `Rows` tells of them."""

    keys: pa.Array
    times: pa.Array
    counts: np.ndarray
    filled: np.ndarray
    unreadable: dict[tuple[int, int], tuple[int, str]]
    rows: int


def parse(layout: Layout, read: Block) -> tuple[Parsed, tuple[np.ndarray, ...]]:
    """Also returns for each cell its index into the block's series, that into its stamps, and its value."""
    block = read()
    for own in layout.suffixes.keys() & layout.values:
        block[own] = pc.replace_substring(as_text(block[own]), layout.suffixes[own], "")
    rows, width = len(block[layout.values[0]]), len(layout.values)
    keys, series = _encode([block[column] for column in layout.keys], rows)
    times, stamps = _encode([block[column] for column in layout.stamps], rows)
    values = _values([block[column] for column in layout.values], layout.mark, layout.missing)
    slots = len(layout.timing.slots) or 1
    n_series, n_stamps = len(keys) * width // slots, len(times) * slots
    series, stamps = (
        codes.astype(np.min_scalar_type(max(n, width))) for codes, n in ((series, n_series), (stamps, n_stamps))
    )
    row_stamps, finite = stamps, np.isfinite(values)
    if slots > 1:
        series, stamps = np.tile(series, width), _by_column(stamps, width)
    elif width > 1:
        series, stamps = _by_column(series, width), np.tile(stamps, width)
    if finite.all():
        filled, counts = np.ones(n_series, bool), np.bincount(row_stamps, minlength=len(times))
        counts = np.repeat(counts, slots) if slots > 1 else counts * width
        return Parsed(keys, times, counts, filled, {}, rows), (series, stamps, values)
    if len(keys) == slots == 1:
        filled = np.asarray(finite.reshape(width, rows).any(axis=1))
        counts = np.bincount(row_stamps, finite.reshape(width, rows).sum(axis=0), n_stamps).astype(np.int64)
    else:
        filled = np.bincount(series[finite], minlength=n_series) > 0
        counts = np.bincount(stamps[finite], minlength=n_stamps)
    bad, unreadable = np.flatnonzero(np.isinf(values)), {}
    first = np.sort(bad[np.unique(bad // rows * n_stamps + stamps[bad], return_index=True)[1]])
    rank = np.arange(len(first)) - np.searchsorted(first // rows, first // rows)
    for index in first[rank < _EXAMPLES].tolist():
        column, row = layout.values[index // rows], index % rows
        unreadable[int(stamps[index]), column] = (row, str(block[column][row].as_py()))
    values = np.where(finite, values, np.nan) if len(bad) else values
    return Parsed(keys, times, counts, filled, unreadable, rows), (series, stamps, values)


def _by_column(codes: np.ndarray, width: int) -> np.ndarray:
    """``code * width + column`` for all rows of each column in turn."""
    return (codes * width + np.arange(width, dtype=codes.dtype)[:, None]).ravel()


def _values(columns: list[pa.Array], mark: str, missing: tuple[str, ...]) -> np.ndarray:
    if len(columns) > 1 and len({column.type for column in columns}) == 1:
        columns = [pa.concat_arrays(columns)]
    parts = [cells.numbers(column, mark, missing) for column in columns]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _encode(columns: list[pa.Array], rows: int) -> tuple[pa.Array, np.ndarray]:
    """The distinct rows of some columns as joined text, and each row's index into them."""
    if not columns:
        return pa.array([""]), np.zeros(rows, np.int32)
    texts, codes = _distinct(columns[0])
    for column in columns[1:]:
        more, indices = _distinct(column)
        pairs = pa.array(codes.astype(np.int64) * len(more) + indices).dictionary_encode()
        left, right = np.divmod(pairs.dictionary.to_numpy(), max(len(more), 1))
        texts, codes = pc.binary_join_element_wise(texts.take(left), more.take(right), JOIN), pairs.indices.to_numpy()
    return texts, codes


def _distinct(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    if pa.types.is_timestamp(column.type) and not column.null_count and (found := _distinct_times(column)):
        return found
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode(null_encoding="encode")
    texts, indices = as_text(column.dictionary), column.indices.to_numpy().astype(np.int32, copy=False)
    if texts.null_count == column.dictionary.null_count:
        return texts, indices
    merged = texts.dictionary_encode()  # Null and empty text have become the same.
    return merged.dictionary, merged.indices.to_numpy()[indices]


def _distinct_times(column: pa.Array) -> tuple[pa.Array, np.ndarray] | None:
    """Without hashing, if the times lie densely on a grid of five minutes: each has its own cell in an array."""
    times = column.view(pa.int64()).to_numpy()
    grain = 300 * {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    if not len(times) or (size := (int(times.max()) - (first := int(times.min()))) // grain + 1) > 4 * len(times):
        return None
    elapsed = times - first
    places = elapsed // grain
    if not np.array_equal(places * grain, elapsed):
        return None
    rows = np.full(size, -1, np.int32)
    rows[places[::-1]] = np.arange(len(times) - 1, -1, -1, dtype=np.int32)  # so that the first row stays
    rows = np.sort(rows[rows >= 0])
    codes = np.empty(size, np.int32)
    codes[places[rows]] = np.arange(len(rows))
    return as_text(column.take(rows)), codes.take(places)
