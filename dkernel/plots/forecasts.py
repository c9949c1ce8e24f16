"""Plots of forecasts, their errors and the search behind them."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dkernel.errors import InputError, suggest
from dkernel.forecasting.evaluation.metrics import quantile_columns
from dkernel.plots.errors import ErrorSums
from dkernel.plots.style import BLUE, GREY, INK, ORANGE, entitle, literal, local_time_axis, panels, with_unit
from dkernel.wording import BASELINE_NAMES
from dkernel.wording import number as figure_of

_MOST_BANDS = 4
_MOST_TICKS = 8


def rows_of(table: pd.DataFrame, meter: str) -> pd.DataFrame:
    """The rows of one meter or group."""
    rows = table[table["meter"] == meter]
    if rows.empty:
        raise InputError(f"The table has no meter {meter!r}. {suggest(meter, table['meter'].unique())}")
    return rows


def fan(
    table: pd.DataFrame,
    meter: str,
    *,
    readings: pd.Series | None = None,
    timezone: str = "UTC",
    unit: str | None = None,
) -> Figure:
    """One series' forecast, the bands between its quantiles, and its readings.

    Parameters
    ----------
    table : DataFrame
        A forecast or a backtest. Where origins overlap, the latest is drawn.
    meter : str
    readings : Series, default=the table's ``actual``
        Indexed by zone-aware times.
    timezone : str
    unit : str, optional
    """
    rows = rows_of(table, meter).sort_values(["time", "origin"]).drop_duplicates("time", keep="last")
    rows = rows.set_index("time")
    figure, (ax,) = panels()
    levels = list(quantile_columns(rows.columns).items())
    bands = list(zip(levels[: len(levels) // 2], levels[::-1], strict=False))
    for number, ((low, below), (high, above)) in enumerate(bands[:: max(-(-len(bands) // _MOST_BANDS), 1)]):
        label = None if number else f"{100 * below:g}% to {100 * above:g}%"
        ax.fill_between(rows.index, rows[low], rows[high], color=BLUE, alpha=0.2, linewidth=0, label=label)
    readings = rows.get("actual") if readings is None else readings
    if readings is not None:
        ax.plot(readings.index, readings, color=INK, linewidth=0.8, label="readings")
    ax.plot(rows.index, rows["forecast"], color=BLUE, marker="o" if len(rows) < 3 else "", label="forecast")
    ax.set_ylabel(with_unit("Load", unit))
    local_time_axis(ax, timezone)
    entitle(ax, meter)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def error_by_horizon(backtest: pd.DataFrame | ErrorSums, *, unit: str | None = None) -> Figure:
    """The RMSE and the MAE at each lead time, over all the rows of a backtest's table."""
    errors = ErrorSums.of(backtest).by_lead()
    figure, (ax,) = panels()
    for name, colour in {"RMSE": BLUE, "MAE": ORANGE}.items():
        ax.plot(errors.index, errors[name], color=colour, marker="o" if len(errors) < 13 else "", label=name)
    ax.set(xlabel="Lead time (hours after the origin)", ylabel=with_unit("Error", unit), ylim=(0, None))
    ax.legend(frameon=False, fontsize=9)
    return figure


def calibration(backtest: pd.DataFrame | ErrorSums) -> Figure:
    """The share of readings at or below each quantile, over all the rows of a backtest's table."""
    shares = ErrorSums.of(backtest).shares_below()
    if shares.empty:
        raise InputError("The table has no quantiles with readings beside them. Set forecast.quantiles and backtest.")
    figure, (ax,) = panels()
    ax.plot([0, 100], [0, 100], color=GREY, linestyle="--", linewidth=1, label="calibrated")
    ax.plot(100 * shares.index, 100 * shares, color=BLUE, marker="o", markersize=4, label="observed")
    ax.set(xlabel="Quantile (%)", ylabel="Readings at or below it (%)")
    ax.legend(frameon=False, fontsize=9)
    return figure


def skill(scores: pd.DataFrame) -> Figure:
    """The spread over the meters of the skill against each baseline, from a backtest's ``scores``."""
    meters = scores[scores["level"] == "meter"]
    figure, (ax,) = panels()
    ax.axvline(0, color=INK, linewidth=0.8)
    ax.boxplot(
        [100 * meters[column].dropna() for column in BASELINE_NAMES],
        whis=(5, 95),
        showfliers=False,
        orientation="horizontal",
        tick_labels=list(BASELINE_NAMES.values()),
        widths=0.5,
        patch_artist=True,
        boxprops={"facecolor": "#d2e2f0", "edgecolor": BLUE},
        medianprops={"color": BLUE, "linewidth": 2},
    )
    ax.set_xlabel("RMSE below the baseline's (%); whiskers span 90% of meters")
    return figure


def search_surface(search: pd.DataFrame, *, unit: str | None = None) -> Figure:
    """Held-out error over the two hyper-parameters with the most values, at the best of the others.

    Parameters
    ----------
    search : DataFrame
        One series' search: a column for each hyper-parameter, and ``rmse``.
    unit : str, optional
    """
    search = search[np.isfinite(search["rmse"])]
    counts = search.drop(columns="rmse").select_dtypes("number").nunique().sort_values(ascending=False, kind="stable")
    if search.empty or counts.empty:
        raise InputError("The search has no numeric hyper-parameter with a finite rmse beside it.")
    x, *others = counts.index[: max(min((counts > 1).sum(), 2), 1)]
    best = search.groupby([x, *others], as_index=False)["rmse"].min()
    winner = best.loc[best["rmse"].idxmin()]
    figure, (ax,) = panels()
    if others:
        y = others[0]
        # The worst corner of a log grid would otherwise take up the whole colour scale.
        dots = ax.scatter(best[x], best[y], c=best["rmse"], s=150, marker="s", vmax=best["rmse"].quantile(0.8))
        figure.colorbar(dots, ax=ax, extend="max", label=with_unit("RMSE", unit))
        ax.set(ylabel=literal(y), yscale=_scale(best[y]))
        if best[y].nunique() <= _MOST_TICKS:
            ax.set_yticks(best[y].unique(), [figure_of(value, 4) for value in best[y].unique()])
            ax.set_yticks([], minor=True)
    else:
        y = "rmse"
        ax.plot(best[x], best[y], color=BLUE, marker="o")
        ax.set_ylabel(with_unit("RMSE", unit))
    ax.plot(winner[x], winner[y], marker="*", markersize=13, color="white", markeredgecolor=INK)
    ax.set(xlabel=literal(x), xscale=_scale(best[x]))
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":  # Its own labels are mathtext, which is slow to draw.
            axis.set_major_formatter(lambda value, _: figure_of(value))
            axis.set_minor_locator(NullLocator())
    ax.margins(0.12)
    return figure


def _scale(values: pd.Series) -> str:
    return "log" if values.min() > 0 and values.max() >= 10 * values.min() else "linear"
