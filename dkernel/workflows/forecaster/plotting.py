"""`Forecaster.plot`."""

import io
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dkernel.store.reader import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_forecast(table: pd.DataFrame, store: Store, name: str, days: float) -> "Figure":
    """The forecast of a series and, if it is a meter, its readings from `days` before the origin."""
    from dkernel.plots import fan  # Imports Matplotlib, which is slow to load.

    grid, readings = store.grid, None
    if name in store.rows:
        origin, last = (grid.tick(time.isoformat(), "time") for time in (table["time"].min(), table["time"].max()))
        first = origin - round(days * grid.slots)
        row = store.rows[name]
        values = store.meter_slices([row])[row].read(first, last + 1)[0]
        readings = pd.Series(values, grid.times(np.arange(first, last + 1)))
    figure = fan(table, name, readings=readings, timezone=grid.timezone, unit=store.manifest.unit)
    # A notebook that has not used pyplot would show only the figure's name.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _png(figure: "Figure") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()
