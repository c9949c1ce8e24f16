"""What all plots share. They use no pyplot, so they need no display and leave no global state."""

from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from dkernel.wording import printable

BLUE, ORANGE, INK, GREY = "#1f6fb2", "#d9730d", "#22272e", "#8b949e"

_LONGEST_LABEL = 48


def panels(count: int = 1, *, columns: int = 1, width: float = 5.4, height: float = 3.0) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each `height` inches high, in rows that are `width` inches wide."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(width, height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(color=GREY, labelsize=9)
        ax.grid(color="#e6e9ed", linewidth=0.7)
        ax.set_axisbelow(True)
    return figure, axes


def literal(text: object) -> str:
    """Users' text in a form that Matplotlib will not read as mathematics."""
    label = printable(text)
    return (label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 1] + "…").replace("$", r"\$")


def with_unit(quantity: str, unit: str | None) -> str:
    """An axis label such as "Load (kWh)"."""
    return f"{quantity} ({literal(unit) if unit else 'unit of the readings'})"


def entitle(ax: Axes, title: object) -> None:
    """Put users' text above a panel."""
    ax.set_title(literal(title), loc="left", fontsize=10, fontweight="bold")


def local_time_axis(ax: Axes, timezone: str) -> None:
    """Label the horizontal axis by the local clock."""
    locator = AutoDateLocator(tz=timezone, minticks=3, maxticks=7)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    offsets = ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=timezone, formats=formats, offset_formats=offsets))
    ax.set_xlabel(f"Local time ({timezone})")
