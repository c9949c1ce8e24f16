"""Scores of point and quantile forecasts. Rows with a NaN are left out."""

from dkernel.forecasting.metrics import (
    coverage,
    crps,
    diebold_mariano,
    mae,
    mape,
    mase,
    pinball,
    pit,
    pit_distance,
    rmse,
    rmspe,
    rmsse,
    winkler,
)

__all__ = [
    "coverage",
    "crps",
    "diebold_mariano",
    "mae",
    "mape",
    "mase",
    "pinball",
    "pit",
    "pit_distance",
    "rmse",
    "rmspe",
    "rmsse",
    "winkler",
]
