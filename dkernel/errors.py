"""The errors that reach users as one plain message."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, store, job or argument is wrong. The message names the cause and the cure."""


class RunError(RuntimeError):
    """The input was fine but the run could not finish. The message names the cause and the cure."""


def describe(error: BaseException) -> str:
    """An exception as a reason to record."""
    return f"{type(error).__name__}: {error}"


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `name`, or lists the choices."""
    known = list(choices)
    if nearest := get_close_matches(name, known, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {listing(known, most=20)}." if known else "There are none to choose from."


def listing(names: Iterable[object], most: int = 6) -> str:
    """The first few names, quoted, and a count of the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
