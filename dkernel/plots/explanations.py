"""Plots of responses and of daily profiles."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dkernel.plots.forecasts import rows_of
from dkernel.plots.style import BLUE, INK, ORANGE, entitle, literal, local_time_axis, panels, with_unit
from dkernel.wording import counted

_MOST_CLUSTERS = 16


def response_curve(table: pd.DataFrame, meter: str, *, variable: str = "covariate", unit: str | None = None) -> Figure:
    """One series' mean change of load against the change of the covariate, with its 90% interval."""
    rows = rows_of(table, meter)[["change", "effect", "low", "high"]]
    no_change = pd.DataFrame(0.0, [0], rows.columns)
    curve = pd.concat([rows, no_change]).sort_values("change")
    return _band(curve["change"], curve, meter, f"Change of {literal(variable)} (its own unit)", unit)


def response_by_lead(table: pd.DataFrame, meter: str, *, unit: str | None = None) -> Figure:
    """One series' change of load from the start of a change of the covariate, from the table of leads."""
    rows = rows_of(table, meter)
    figure = _band(rows["hours"], rows, meter, "Hours since the change began; shaded while it lasts", unit)
    figure.axes[0].axvspan(0, rows.loc[rows["change"] != 0, "hours"].max(), color="#fcf3e8", zorder=0)
    return figure


def flexibility(table: pd.DataFrame, meter: str, timezone: str, unit: str | None) -> Figure:
    """How far one series' load can be moved down and up at each time."""
    rows = rows_of(table, meter)
    figure, (ax,) = panels()
    ax.axhline(0, color=INK, linewidth=0.8)
    for column, colour in {"up": ORANGE, "down": BLUE}.items():
        change = rows[column].abs() * (1 if column == "up" else -1)
        ax.fill_between(rows["time"], 0, change, step="post", color=colour, alpha=0.5, linewidth=0, label=column)
    ax.set_ylabel(with_unit("Change of load", unit))
    ax.legend(frameon=False, fontsize=9)
    local_time_axis(ax, timezone)
    entitle(ax, meter)
    return figure


def price_signal(table: pd.DataFrame, variable: str, timezone: str, unit: str | None) -> Figure:
    """The signal beside the planned values, and the change of load that it should bring beside the wanted one."""
    figure, axes = panels(2, columns=2, width=10.8)
    pairs = {literal(variable): ("planned", "signal"), with_unit("Change of load", unit): ("wanted", "expected")}
    for ax, (label, (given, found)) in zip(axes, pairs.items(), strict=True):
        ax.step(table["time"], table[given], where="post", color=INK, linewidth=0.8, label=given)
        ax.step(table["time"], table[found], where="post", color=BLUE, label=found)
        ax.set_ylabel(label)
        ax.legend(frameon=False, fontsize=9)
        local_time_axis(ax, timezone)
    entitle(axes[0], table["meter"].iloc[0])
    return figure


def cluster_profiles(shapes: pd.DataFrame, clusters: pd.Series) -> Figure:
    """The median shape of each cluster, and the band that holds 80% of its meters.

    Parameters
    ----------
    shapes : DataFrame
        Typical profiles: a row for each meter, and a column for each local time of day.
    clusters : Series
        By meter. The sixteen lowest numbers are drawn.
    """
    standard = shapes.sub(shapes.mean(axis=1), axis=0).div(shapes.std(axis=1, ddof=0), axis=0)
    groups = list(standard.groupby(clusters))[:_MOST_CLUSTERS]
    hours = np.arange(shapes.shape[1]) * 24 / shapes.shape[1]
    figure, axes = panels(len(groups), columns=4, width=10.8, height=2.5)
    for ax, (cluster, members) in zip(axes, groups, strict=True):
        low, median, high = members.quantile([0.1, 0.5, 0.9]).to_numpy()
        ax.fill_between(hours, low, high, color=BLUE, alpha=0.2, linewidth=0)
        ax.plot(hours, median, color=BLUE)
        ax.set_xticks(range(0, 25, 6), [f"{hour:02d}:00" for hour in range(0, 25, 6)])
        entitle(ax, f"Cluster {int(cluster)}: {counted(len(members), 'meter')}")
    figure.supxlabel("Local time of day", fontsize=10)
    figure.supylabel("Load (standard deviations)", fontsize=10)
    return figure


def _band(x: pd.Series, rows: pd.DataFrame, meter: str, label: str, unit: str | None) -> Figure:
    figure, (ax,) = panels()
    ax.axhline(0, color=INK, linewidth=0.8)
    ax.fill_between(x, rows["low"], rows["high"], color=BLUE, alpha=0.2, linewidth=0, label="90% interval")
    ax.plot(x, rows["effect"], color=BLUE, marker="o", markersize=3, label="mean")
    ax.set(xlabel=label, ylabel=with_unit("Change of load", unit))
    ax.legend(frameon=False, fontsize=9)
    entitle(ax, meter)
    return figure
