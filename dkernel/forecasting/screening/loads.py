"""Screening meters' readings, as they stand at the end of a window and as they stood at earlier cutoffs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from dkernel.forecasting.screening import shapes
from dkernel.forecasting.screening.codes import find_codes
from dkernel.forecasting.screening.findings import Finding, Rules, Screening
from dkernel.forecasting.screening.flat_lines import find_flat_lines
from dkernel.forecasting.screening.levels import find_level_shifts
from dkernel.forecasting.screening.reference import OPENING_DAYS
from dkernel.forecasting.screening.spikes import find_spikes
from dkernel.timegrid import Grid

WARM_UP_DAYS = 56
"""Days of readings before a window that its first days are judged against."""


def screen_loads(
    loads: Sequence[np.ndarray], first: int, grid: Grid, rules: Sequence[Rules], fleet: Sequence[Finding] = ()
) -> list[Screening]:
    """Screen a few loads of one length that start at the tick `first`, each by its own `rules`.

    `fleet` has the faults of the feed as a whole. The loads share only the work: no verdict depends on the others.
    """
    batch = [Screening(load, first, grid) for load in loads]
    for series, found in product(batch, fleet):
        _apply(series, found)
    with np.errstate(all="ignore"):
        for series in batch:
            find_codes(series)
            shapes.find_running_totals(series)
            shapes.find_net_registers(series)
            shapes.find_coarse_steps(series)
            shapes.find_reversed_signs(series)
        find_level_shifts(batch, rules)
        for series in batch:
            find_flat_lines(series)
        find_spikes(batch, rules)
    for series in batch:
        series.doubt(0, opening_end(series))
        series.findings.sort(key=lambda found: found.start)
    return batch


def opening_end(series: Screening) -> int:
    """The position from which later readings no longer change the verdicts on the first days."""
    live = series.live_days
    return (live[OPENING_DAYS] + 1) * series.slots if len(live) > OPENING_DAYS else series.end


def earlier_views(
    final: Screening,
    screen_until: Callable[[int], Screening],
    cutoffs: np.ndarray,
    since: int,
    also: Sequence[int] = (),
) -> list[tuple[list[int], np.ndarray]]:
    """The cutoffs at which screening had left other gaps from the tick `since` on, grouped with what it had left.

    Each array starts at `since`, and ends at the latest of its cutoffs. The cutoffs `also` are unsettled too.
    """
    is_unsettled = np.isin(cutoffs, also)
    for start, stop in final.unsettled:
        is_unsettled |= (cutoffs > start) & (cutoffs <= stop)
    views = [(list[int](), final.values[since - final.first :])]
    for cutoff in cutoffs[is_unsettled & (cutoffs < final.first + final.end)][::-1].tolist():
        then = screen_until(cutoff)
        values = then.values[since - then.first : then.end]
        same = (
            view for view in (views[0], views[-1]) if np.array_equal(view[1][: len(values)], values, equal_nan=True)
        )
        if (view := next(same, None)) is None:
            views.append(([cutoff], values))
        else:
            view[0].append(cutoff)
    return views[1:]


def _apply(series: Screening, found: Finding) -> None:
    start, stop = max(found.start - series.first, 0), max(found.stop - series.first, 0)
    values = series.values[start:stop]
    if np.isnan(values).all() or (found.kind == "flat line" and np.nanmin(values) != np.nanmax(values)):
        return  # A meter that lives on while the fleet is dead is judged by itself.
    if not (found.kind == "flat line" and np.nanmax(np.abs(series.values)) == 0):
        series.findings[-1] = replace(series.report(found.kind, start, stop, found.factor), is_fleet_wide=True)
