"""Following a sudden, lasting change at some slots of the day, such as a new electric car.

A model has learnt that an odd week is mostly followed by a usual one, so it takes weeks to believe such a
change. Where most of the last few days lie far outside all that the slot did before, their mean takes over.
This is for a noisy load, or the structural model's residuals. A building's days differ too much by type for it.
"""

import numpy as np

from dkernel.forecasting.features.lookback import MEMORY_DAYS
from dkernel.forecasting.plan import Plan, layout_only

_RECENT_DAYS = 7
_EARLIER_DAYS = (28, MEMORY_DAYS)  # The weeks between are skipped, so that a change stands out until the model has it.
_FEWEST_EARLIER = 10
_DEVIATIONS = 6.0
_ODD_DAYS, _TRUST = (2, 5), (0.0, 0.95)


def follow_shifts(forecast: np.ndarray, load: np.ndarray, plan: Plan) -> np.ndarray:
    """`forecast`, moved to the recent level in the rows of `plan` whose slot has shifted further than it expects."""
    positions, unknown_from, cells = plan.derived(_cells)
    near, far = _EARLIER_DAYS
    days = np.where(positions >= 0, load[positions], np.nan)
    known = ~np.isnan(days[:-near])
    totals = np.zeros((len(known) + 1, 3, days.shape[1]))
    totals[1:, 0], totals[1:, 1] = known, np.where(known, days[:-near], 0)
    np.square(totals[:, 1], out=totals[:, 2])
    np.cumsum(totals, axis=0, out=totals)
    count, total, squares = (totals[unknown_from + far - near] - totals[unknown_from]).swapaxes(0, 1)
    count = np.where(count >= _FEWEST_EARLIER, count, np.nan)
    mean = total / count
    reach = _DEVIATIONS * np.sqrt(np.maximum(squares / count - mean**2, 0)) + 1e-6 * abs(mean)

    recent = days[unknown_from + np.arange(far - _RECENT_DAYS, far)[:, None]]
    for sign in (1, -1):
        is_odd = sign * (recent - mean) > reach
        if is_odd.sum(axis=0).max() <= _ODD_DAYS[0]:
            continue
        since = np.logical_or.accumulate(is_odd) & ~np.isnan(recent)
        level = (recent.sum(axis=0, where=since) / np.maximum(since.sum(axis=0), 1)).ravel()[cells]
        trust = (np.interp(is_odd.sum(axis=0), _ODD_DAYS, _TRUST) * is_odd[-2:].any(axis=0)).ravel()[cells]
        forecast = forecast + trust * sign * np.maximum(sign * (level - forecast), 0)
    return forecast


@layout_only
def _cells(plan: Plan) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three arrays: the positions, or −1, by day and slot, from `MEMORY_DAYS` before the first cutoff to the last;
    the first days on which a row's slot is unknown at its cutoff, counted from the earliest of them; and each row's
    cell in a table of those by slot.
    """
    clock = plan.clock
    slot = clock.slot[plan.target]
    days, index = np.unique(clock.day[plan.cutoff] + (slot < clock.slot[plan.cutoff]), return_inverse=True)
    positions = np.pad(clock.at, ((MEMORY_DAYS, 0), (0, 0)), constant_values=-1)[days[0] : days[-1] + MEMORY_DAYS]
    return positions, days - days[0], index * clock.grid.slots + slot
