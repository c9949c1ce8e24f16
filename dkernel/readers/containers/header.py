"""Finding the separator, the header and the first row of data in the first lines of a text file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from dkernel.errors import InputError
from dkernel.readers import cells, units, words
from dkernel.readers.time import stamps

_SEPARATORS = "\t;|,"  # Commas come last, because they also occur inside numbers.
_LEADING_CELLS = 24  # A row's time is looked for in this many cells at each end.
_NOTATION = re.compile(
    r"[(\[].*[)\]]|[-%€$£]|°.|[dmyhjts]{2,4}[-/.: ].*|utc|local|text|date ?time|eur|gbp|usd|m/s", re.I
)


@dataclass
class Header:
    """What stands above the data.

    Attributes
    ----------
    names, units : list of str
        The headings, or none at all, and the row of units below them, if any.
    above : list of list of str
        The title and account lines.
    start : int
        The index of the first row of data.
    """

    names: list[str]
    units: list[str]
    above: list[list[str]]
    start: int


def find_separator(text: str) -> str:
    """The first usual separator that splits most rows of data, or else a space."""
    if declared := re.match(r'"?sep=(.)', text, re.IGNORECASE):
        return declared[1]
    lines = [line[:2000] for line in text.splitlines()[:300] if line.strip()]
    dated = [line for line in lines if re.search(r"\d[-/.]\w+[-/.]\d|\d:\d\d", line)]
    has_dates = bool(dated) and 4 * len(dated) >= len(lines)
    lines = dated[len(dated) // 2 :] if has_dates else lines[-max(len(lines) // 2, 3) :]
    bare = [re.sub(r'"[^"]*"', "", line) for line in lines]
    having = {mark: sum(mark in line for line in bare) for mark in _SEPARATORS}
    usual = [mark for mark in _SEPARATORS if 2 * having[mark] + has_dates > len(bare)]
    for mark in usual:
        if any(stamps.is_stamp(cell) for row in csv.reader(lines[:5], delimiter=mark) for cell in row):
            return mark
    if usual:
        return max(usual, key=having.__getitem__)
    return " " if any(" " in line.strip() for line in bare) else ","


def split_rows(text: str, separator: str, most_cells: int) -> tuple[list[list[str]], list[int]]:
    """The first rows that are not blank, and the position in `text` at which each starts."""
    stream, rows, starts, start, count = io.StringIO(text, newline=""), [], [], 0, 0
    for row in csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=separator != "\t"):
        if any(cell.strip() for cell in row):
            rows.append(row)
            starts.append(start)
        start, count = stream.tell(), count + len(row)
        if len(rows) >= 1000 or (count > most_cells and len(rows) >= 20):
            break
    return rows, starts


def find_header(rows: list[list[str]]) -> Header:
    """The rows of data are those with a time in the usual place; the header is the last full row above them."""
    start, position = _first_data(rows, stamps.is_stamp) or _first_data(rows, _is_number) or (min(1, len(rows)), 0)
    above = [[cells.label(cell) for cell in row] for row in rows[:start]]
    full = [index for index, row in enumerate(above) if any(row[1:])]
    for row in above[-2:]:
        row[0] = re.sub(r"^#\s+(?=\S)", "", row[0])  # The header may be the last line of a comment.
    if not full:
        return Header([], [], above, start)
    if len(full) > 1 and _is_units(above[full[-1]], above[full[-2]], position):
        lower, upper = above[full[-1]], above[full[-2]]
        names = [name or below for name, below in zip(upper, lower + [""] * len(upper), strict=False)]
        return Header(names, lower, above[: full[-2]], start)
    return Header(above[full[-1]], [], above[: full[-1]], start)


def at_line(number: int, text: str, rows: list[list[str]], positions: list[int]) -> Header:
    """The header that is on a given line of `text`, counted from 1; with 0 there is none."""
    if not number:
        return Header([], [], [], 0)
    lines = [line.start() for line in re.finditer(r"(?m)^", text)][int(text.startswith("sep=")) :]
    if number > len(lines) or lines[number - 1] not in positions:
        raise InputError(f"--header-row: line {number} is empty, or is not among the first 1,000. Count from 1.")
    index = positions.index(lines[number - 1])
    *above, names = ([cells.label(cell) for cell in row] for row in rows[: index + 1])
    return Header(names, [], above, index + 1)


def facts(above: list[list[str]]) -> dict[str, str]:
    """The pairs in account lines: ``Meter: 12``, ``Meter;12``, or a row of names over a row of values."""
    pairs = {}
    filled = [[cell for cell in row if cell] for row in above]
    for index, row in enumerate(filled):
        if len(row) == 1 and ":" in row[0]:
            row = row[0].split(":", 1)
        if len(row) == 2:
            pairs[row[0].strip("#: ")] = row[1].strip()
        elif len(row) > 2 and index + 1 < len(above):
            pairs.update(zip(above[index], above[index + 1], strict=False))
    return {key: value for key, value in pairs.items() if value}


def _is_number(cell: str) -> bool:
    return bool(cells.marks(cell)) or re.fullmatch(r"\s*\d+ \d\d?:\d\d\s*", cell) is not None


def _first_data(rows: list[list[str]], is_time: Callable[[str], bool]) -> tuple[int, int] | None:
    """The first row of data and the position of its time, if enough rows have one."""

    def position(row: list[str]) -> int | None:
        ends = sorted({*range(len(row))[:_LEADING_CELLS], *range(len(row))[-_LEADING_CELLS:]})
        return next((index for index in ends if is_time(row[index])), None) if len(row) > 1 else None

    looked = rows[:200]
    found = Counter(index for row in looked[::-1] if (index := position(row)) is not None)
    if not found or (is_time is stamps.is_stamp and len(looked) > 30 and 4 * found.total() < len(looked)):
        return None
    column = found.most_common(1)[0][0]
    timed = [len(row) > max(column, 1) and is_time(row[column]) for row in looked]
    for index, row in enumerate(looked):
        # An account line may hold a date too, but then the header follows it, or it has no number.
        has_value = any(_is_number(cell) for place, cell in enumerate(row) if place != column)
        following = looked[index + 1] if index + 1 < len(looked) else []
        is_above_header = (
            len(following) > column and words.only(following[column], words.TIME) and not any(timed[:index])
        )
        if timed[index] and has_value and not (is_above_header and following not in looked[:index]):
            while index and timed[index - 1]:
                index -= 1
            return index, column
    return timed.index(True), column


def _is_units(lower: list[str], upper: list[str], time: int) -> bool:
    """Whether the row just above the data only qualifies the one above it."""
    filled = [index for index, cell in enumerate(lower) if cell and index != time]
    if not filled or any(index >= len(upper) or not upper[index] for index in filled[1:] or filled):
        return False
    below_time, above_time = (row[time] if time < len(row) else "" for row in (lower, upper))
    if words.only(below_time, words.TIME) and not words.mentions(above_time, words.TIME) and len(filled) == 1:
        return False
    is_unit = [
        bool(_NOTATION.fullmatch(lower[i]) or (units.unit_in(lower[i]) and words.is_generic(lower[i]))) for i in filled
    ]
    heads_time = words.mentions(above_time, words.TIME) and not words.only(below_time, words.TIME)
    is_full = len(upper) >= len(lower) and not any(stamps.is_stamp(cell) or stamps.is_clock(cell) for cell in upper[:4])
    return is_full and (all(is_unit) or (heads_time and (any(is_unit) or not below_time)))
