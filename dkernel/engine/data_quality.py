"""The state of each meter's latest readings, and what screening found in them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple, dataclass, fields
from functools import partial
from itertools import repeat
from typing import Any, Self

import numpy as np
import pandas as pd

from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import Fleet
from dkernel.engine.readings.screen import Screen, ScreenedLoad
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.screening.findings import Finding
from dkernel.forecasting.screening.reference import row_means
from dkernel.store.manifest import TILE_METERS
from dkernel.store.tiles import LoadSlice

QUALITY_DAYS = 28

MOST_NAMED = 100
"""The ids that a summary or an alert lists."""


@dataclass(frozen=True)
class Survey:
    """A fleet's readings up to some tick. Meters that have ended or are excluded are left out.

    Attributes
    ----------
    stop : int
        That tick.
    quality : pandas.DataFrame
        By meter, over the last `QUALITY_DAYS`: the shares ``missing``, ``flagged`` and ``negative``, and the mean
        ``level``. The shares ``missing_lately`` and ``flagged_lately`` of the last day, and whether it is ``stale``.
        The ticks ``first`` and ``last`` of its readings in the last months, or NaN.
    findings : pandas.DataFrame
        Each ``meter``, and the fields of its `Finding`.
    rejected : dict
        By row of the store, the spans of ticks that screening has turned into gaps.
    """

    stop: int
    quality: pd.DataFrame
    findings: pd.DataFrame
    rejected: dict[int, list[tuple[int, int]]]

    @classmethod
    def of(cls, fleet: Fleet, parts: list[dict[str, Any]]) -> Self:
        """Join the results of `survey_batch`."""
        meters, stop = pd.Index(fleet.store.meters, name="meter"), parts[0]["stop"]
        quality = pd.concat(pd.DataFrame(part["quality"]) for part in parts).set_axis(meters)
        columns = ["meter", *(field.name for field in fields(Finding))]
        findings = pd.DataFrame(
            [[meters[row], *rest] for part in parts for row, *rest in part["findings"]], columns=columns
        )
        rejected = defaultdict(list)
        for meter, start, end in findings.loc[findings["is_gap"].astype(bool), ["meter", "start", "stop"]].to_numpy():
            rejected[fleet.store.rows[meter]].append((start, end))
        ended = meters[[row for row, end in fleet.lives.ends.items() if end <= stop]]
        return cls(stop, quality.drop(ended), findings, dict(rejected))

    def troubles(self) -> dict[str, Any]:
        """For each kind of trouble on the last day, the count of meters and the first of their ids."""
        quality = self.quality
        is_silent = quality["missing_lately"] == 1
        masks = {
            "stale": quality["stale"],
            "missing": is_silent & ~quality["stale"],
            "gaps": ~is_silent & (quality["missing_lately"] > 0),
            "flagged": quality["flagged_lately"] > 0,
        }
        found = {name: quality.index[mask] for name, mask in masks.items()}
        return {name: {"count": len(meters), "meters": meters[:MOST_NAMED].tolist()} for name, meters in found.items()}


def survey_fleet(fleet: Fleet, runner: Runner, stop: int | None = None) -> Survey:
    """Read and screen the weeks before `stop`, by default the last ones. A forecast makes its survey on the way."""
    stop = fleet.end if stop is None else stop
    task = partial(_survey, fleet.screen(stop), stop - QUALITY_DAYS * fleet.grid.slots, stop)
    return Survey.of(fleet, runner.run("check readings", task, fleet.store.slices(TILE_METERS)))


def survey_batch(
    screen: Screen, meters: LoadSlice, loads: Sequence[ScreenedLoad], first: int, stop: int
) -> dict[str, Any]:
    """A batch's part of a `Survey` up to the tick `stop`, from readings that start at the tick `first`."""
    day = meters.grid.slots
    span = slice(max(max(stop - QUALITY_DAYS * day, screen.first) - first, 0), max(stop - first, 1))
    stored, values = np.array([load.stored[span] for load in loads]), np.array([load.values[span] for load in loads])
    gaps = np.isnan(stored)
    flags = np.isnan(values) & ~gaps
    for own, load in zip(flags, loads, strict=True):
        for found in (found for found in load.findings if found.kind == "flat line"):
            own[max(found.start - first - span.start, 0) : max(found.stop - first - span.start, 0)] = True
    flags &= ~gaps
    arrivals = [load.arrivals[: np.searchsorted(load.arrivals, stop)] for load in loads]
    masks = {"missing": gaps, "flagged": flags, "negative": stored < 0}
    masks |= {"missing_lately": gaps[:, -day:], "flagged_lately": flags[:, -day:]}
    is_stale = [load.is_silent(stop - RECENT_DAYS * day, stop) for load in loads]
    quality = {name: mask.mean(axis=1) for name, mask in masks.items()}
    quality |= {"stale": np.array(is_stale), "level": row_means(values)}
    quality["first"], quality["last"] = np.array(
        [ticks[[0, -1]] if len(ticks) else [np.nan] * 2 for ticks in arrivals]
    ).T
    findings = [[row, *astuple(found)] for row, load in zip(meters.rows, loads, strict=True) for found in load.findings]
    return {"stop": stop, "quality": quality, "findings": findings}


def _survey(screen: Screen, first: int, stop: int, meters: LoadSlice) -> dict[str, Any]:
    return survey_batch(
        screen, meters, list(screen.read(meters, first, stop, np.array([stop]), repeat(np.nan))), first, stop
    )
