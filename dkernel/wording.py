"""Counts and numbers as people write them."""

import math


def counted(count: int, noun: str) -> str:
    """Such as "1 value" or "1,200 values"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def number(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, or whole if it is larger. Only an extreme one gets an exponent."""
    if not math.isfinite(value) or (value and not 1e-6 <= abs(value) < 1e15):
        return f"{value:.{digits}g}"
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    places = digits - 1 - math.floor(math.log10(abs(value) or 1))
    return f"{value + 0.0:,.{places}f}".rstrip("0").rstrip(".")
