"""The accuracy of issued forecasts, night by night."""

import pandas as pd
from matplotlib.figure import Figure

from dkernel.plots.style import BLUE, GREY, ORANGE, entitle, local_time_axis, panels, with_unit


def accuracy_by_night(rmse: pd.Series, is_bad: pd.Series, title: str, timezone: str, unit: str | None) -> Figure:
    """A bar for the RMSE of the forecast from each origin. The bad ones are orange and hatched."""
    figure, (ax,) = panels()
    width = 0.8 * min(rmse.index.to_series().diff().dropna(), default=pd.Timedelta(days=1))
    ax.bar(rmse.index[~is_bad], rmse[~is_bad], width, color=BLUE)
    ax.bar(rmse.index[is_bad], rmse[is_bad], width, color=ORANGE, hatch="///", edgecolor="white", linewidth=0)
    ax.axhline(rmse.median(), color=GREY, linewidth=0.8, linestyle="--")
    ax.set_ylabel(with_unit("RMSE", unit))
    local_time_axis(ax, timezone)
    entitle(ax, title)
    return figure
