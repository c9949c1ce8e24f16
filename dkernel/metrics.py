"""Scores of point and quantile forecasts. Rows with a NaN are left out."""

from dkernel.forecasting.evaluation.metrics import *  # noqa: F403
from dkernel.forecasting.evaluation.metrics import __all__ as __all__
