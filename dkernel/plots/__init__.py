"""The report's plots. Each takes a result's table and returns a Matplotlib figure.

The names in ``__all__`` are public; the modules of this package are internal.
"""

from dkernel.plots.explanations import cluster_profiles, response_by_lead, response_curve
from dkernel.plots.forecasts import calibration, error_by_horizon, fan, search_surface, skill

__all__ = [
    "calibration",
    "cluster_profiles",
    "error_by_horizon",
    "fan",
    "response_by_lead",
    "response_curve",
    "search_surface",
    "skill",
]
