"""Counts, numbers and users' text as they are shown to people."""

import math
from collections.abc import Mapping

BASELINE_NAMES = {"skill_persistence": "persistence", "skill_last_week": "last week", "skill_week_mean": "7-day mean"}
"""What each column of skill scores is measured against."""


def counted(count: int, noun: str) -> str:
    """Such as "1 value" or "1,200 values"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def counts(tally: Mapping[str, int]) -> str:
    """Such as "58 auto, 2 profile:short", largest first."""
    return ", ".join(f"{count:,} {name}" for name, count in sorted(tally.items(), key=lambda item: -item[1]))


def printable(text: object) -> str:
    """`text` with each control character spelled out, so that it cannot command a terminal or break a label."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, or whole if it is larger. Only an extreme one gets an exponent."""
    if not math.isfinite(value) or (value and not 1e-6 <= abs(value) < 1e15):
        return f"{value:.{digits}g}"
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    places = digits - 1 - math.floor(math.log10(abs(value) or 1))
    return f"{value + 0.0:,.{places}f}".rstrip("0").rstrip(".")
