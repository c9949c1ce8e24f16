"""A group's actual load, against which the forecast that was issued for it is scored.

It is the sum of its members' readings. A stale or retired member counts as using nothing. Any other
member's gap takes its forecast, which adds no error; with too much of that, the load is unknown.
"""

from typing import Any

import numpy as np

from dkernel.forecasting.forecast_series import BY_MODEL, SOURCES
from dkernel.forecasting.reconciliation import MOST_ESTIMATED

_GONE = [SOURCES.index(source) for source in ("profile:stale", "zero:retired")]
_UNSEEN = SOURCES.index("fleet:new")


def member_loads(actual: np.ndarray, forecast: np.ndarray, source: np.ndarray) -> np.ndarray:
    """What each member adds to its groups' actual load."""
    return np.where(np.isnan(actual), np.where(np.isin(source, _GONE), 0, forecast), actual)


def group_shares(members: Any, actual: np.ndarray, forecast: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Some members' share of what `group_actual` needs: shape (5, n_groups, n_rows). Shares add.

    `members` has shape (n_groups, n_members), and the others (n_members, n_rows).
    """
    known, size = ~np.isnan(actual), abs(forecast)
    # A backtest has rows for meters that a live run would not yet have heard of.
    counted = size * (source != _UNSEEN)
    parts = known * 1.0, counted, counted * (~known & ~np.isin(source, _GONE)), counted * (source != BY_MODEL)
    return np.stack([members @ member_loads(actual, forecast, source), *(abs(members) @ part for part in parts)])


def group_actual(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the summed `group_shares`: each group's load, or NaN, and the share of its forecast that fell back."""
    load, readings, size, estimated, fallen = shares
    is_known = (readings > 0) & (estimated <= MOST_ESTIMATED * size)
    return np.where(is_known, load, np.nan), fallen / np.where(size > 0, size, 1)


def stand_ins(actual: np.ndarray, forecast: np.ndarray, source: np.ndarray) -> np.ndarray:
    """What `member_loads` has for the meters that have not begun. It adds no error, but it is no load either."""
    return np.where(np.isnan(actual) & (source == _UNSEEN), forecast, 0)
