"""Cells as labels and as numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

FORMULA = re.compile(r"'*(?![-+]?[\d.]+$)[-+=@\t\r]")
"""Text that a spreadsheet would run. In CSV an apostrophe goes before it."""

NO_VALUE = (
    *("", "-", "--", "---", "–", "—", "?", ".", "*", "na", "n/a", "n.a.", "n/e", "n/d", "nd", "n.d.", "nan", "nil"),
    *("null", "none", "missing", "no data", "not available", "k.a.", "n.v.", "\\n", "<na>", "(null)", "#n/a", "#nv"),
)
_ERROR = re.compile(r"#[a-z/0]+[!?]")
_PLAIN = r"(?:\d+(?:{0}\d*)?|{0}\d+)(?:[eE][-+]?\d+)?"
_GROUPED = r"[1-9]\d{{0,2}}(?:[{1} '’]\d{{3}})+(?:{0}\d*)?"
_NUMBERS = {
    mark: rf"[-+]?(?:{_PLAIN}|{_GROUPED})".format(re.escape(mark), other) for mark, other in ((".", ","), (",", "."))
}
_PATTERNS = {mark: re.compile(pattern, re.ASCII) for mark, pattern in _NUMBERS.items()}

FLAGGED_TENTHS = "tenths"
"""In place of a decimal mark: NOAA's +0054,5 is 5.4 with the quality 5."""


def label(cell: str) -> str:
    """An id or a heading without its padding, and without a spreadsheet's guards against formulas."""
    text = unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip().strip("\0\ufeff\u200b").strip()
    if text.startswith("'") and FORMULA.match(text):
        return text[1:]
    return wrapped[1] if (wrapped := re.fullmatch(r'="([^"]*)"', text)) else text


def is_missing(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    text = cell.strip().lower()
    return text in NO_VALUE or _ERROR.fullmatch(text) is not None


def marks(cell: str) -> set[str]:
    """The decimal marks under which a cell is a number."""
    text = _tidy(cell)
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)}


def decimal_evidence(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The decimal mark that most cells demand, and a cell like 1.234, whose value depends on the mark."""
    votes, doubtful = {".": 0, ",": 0}, None
    for cell, count in Counter(cells).items():
        if "." in cell or "," in cell:
            fitting = marks(cell)
            if len(fitting) == 1:
                votes[fitting.pop()] += count
            elif fitting:
                doubtful = doubtful or cell.strip()
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None, doubtful


def numbers(cells: pa.Array, mark: str, missing: tuple[str, ...] = ()) -> np.ndarray:
    """Cells as floats: NaN where there is no value or a code in `missing`, and infinity where there is other text."""
    values = _numbers(cells, mark, {code.strip().casefold() for code in missing})
    codes = [number(code, max(marks(code))) for code in missing if marks(code)]
    if pa.types.is_float32(cells.type):
        codes = np.array(codes, np.float32).tolist()
    return np.where(np.isin(values, codes), np.nan, values) if codes else values


def _numbers(cells: pa.Array, mark: str, missing: set[str]) -> np.ndarray:
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if mark == FLAGGED_TENTHS:
        cells, mark = pc.replace_substring_regex(cells, r"^([-+]?\d+)(\d),\w$", r"\1.\2"), "."
    encoded = pc.utf8_trim_whitespace(cells).fill_null("").dictionary_encode()
    distinct = encoded.dictionary
    is_number = pc.match_substring_regex(distinct, f"^{_NUMBERS[mark]}$")
    digits = pc.replace_substring_regex(distinct.filter(is_number), f"[^-+0-9eE{mark}]", "")
    values, fits = np.empty(len(distinct)), is_number.to_numpy(zero_copy_only=False)
    values[fits] = pc.replace_substring(digits, ",", ".").cast(pa.float64()).to_numpy()
    others = distinct.filter(pc.invert(is_number)).to_pylist()
    values[~fits] = [np.nan if cell.casefold() in missing else number(cell, mark) for cell in others]
    return values[encoded.indices.to_numpy()]


def number(cell: str, mark: str) -> float:
    """One cell, as `numbers` reads it."""
    if is_missing(text := _tidy(cell)):
        return np.nan
    if not _PATTERNS[mark].fullmatch(text):
        return np.inf
    return float(re.sub(f"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def _tidy(cell: str) -> str:
    """With plain digits and spaces, and a plain minus in front."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip(' \t\0"=')
    negative = text[-1:] in ")-" and re.fullmatch(r"\(([\d., ']+)\)|([\d., ']+)-", text)
    return f"-{negative[1] or negative[2]}" if negative else text
