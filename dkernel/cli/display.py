"""Plain tables on standard output, and progress on standard error."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from textwrap import wrap
from typing import Any, TypeVar

from dkernel.wording import number, printable

T = TypeVar("T")


def say(text: str = "") -> None:
    """Print a line of results."""
    print(printable(text))


def show_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns: the first to the left and the others to the right."""
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for first, *rest in lines:
        say("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


def cell(value: object) -> str:
    """A value as it is shown in a table."""
    if value is None or value != value:  # NaN and NaT
        return "-"
    if isinstance(value, datetime):
        return value.isoformat(timespec="minutes")
    if isinstance(value, float):
        return number(value, 4)
    return f"{value:,}" if isinstance(value, int) else str(value)


def with_progress(command: Callable[..., T], *arguments: object, **options: object) -> T:
    """Run a command, showing a bar a stage on a terminal, and a line a quarter in a log."""
    if not sys.stderr.isatty():
        return command(*arguments, **options, progress=_log_progress)
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        tasks: dict[str, TaskID] = {}

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage)
            (bars.update if done else bars.reset)(tasks[stage], completed=done, total=total)

        return command(*arguments, **options, progress=update)


def _log_progress(stage: str, done: int, total: int) -> None:
    if done and (done == total or (total >= 40 and 4 * done // total > 4 * (done - 1) // total)):
        print(f"{stage}: {done}/{total} tasks", file=sys.stderr, flush=True)


def show_alerts(alerts: Sequence[Mapping[str, Any]]) -> None:
    """Print each alert as a paragraph of its own."""
    for alert in alerts:
        say()
        for line in wrap(
            f"{alert['severity'].upper()} {alert['code']}: {alert['message']}",
            110,
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        ):
            say(line)
