"""Scenarios for a covariate that is missing over a horizon: recent days, and the same season of earlier years."""

import numpy as np

from dkernel.forecasting.screening.reference import row_means
from dkernel.timegrid import YEAR_DAYS

_RECENT_PATHS, _YEARS, _SHIFTS = 7, 2, (-3, 3)
_HALF_LIFE_DAYS = 1.0


def imputed_paths(values: np.ndarray, origin: int, slots: int) -> np.ndarray:
    """Equally likely paths of ``values[origin:]`` with its gaps filled, of shape (n_paths, n_steps).

    Each is an earlier stretch, moved to meet the last known values. It returns to its own as their
    anomaly fades. There are none if no earlier stretch covers the gaps.
    """
    known, ahead = ~np.isnan(values), np.arange(origin, len(values))
    gaps = ahead[~known[origin:]]
    seasonal = [round(year * YEAR_DAYS) + shift for year in range(1, _YEARS + 1) for shift in _SHIFTS]

    def covers(days: int) -> bool:
        return gaps[0] >= days * slots and bool(known[gaps - days * slots].all())

    recent = []
    for days in range(1, gaps[0] // slots + 1):
        recent += [days] * covers(days)
        if len(recent) == _RECENT_PATHS:
            break
    # Last year is a better guide than a month ago.
    years = list(filter(covers, seasonal))
    lags = slots * np.array(sorted({*(days for days in recent if days < 28 + len(ahead) / slots or not years), *years}))
    paths = np.tile(values[origin:], (len(lags), 1))
    if not len(lags):
        return paths
    latest = np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))[gaps]
    for last in np.unique(latest):
        seam, own = np.arange(max(last - slots // 4, 0), last + 1), gaps[latest == last]
        anomaly = np.nan_to_num(row_means(values[seam] - values[np.maximum(seam - lags[:, None], 0)]))
        fading = 0.5 ** ((own - last) / slots / _HALF_LIFE_DAYS)
        paths[:, own - origin] = values[own - lags[:, None]] + anomaly[:, None] * fading
    return paths.clip(np.nanmin(values), np.nanmax(values))
