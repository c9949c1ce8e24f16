"""The tasks behind `profiles`, and the choice of representative meters from what they leave."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.analysis.profiles.representatives import Selection
from dkernel.engine.fleet import Batch
from dkernel.engine.window import Window
from dkernel.forecasting.fallback import mean_profile
from dkernel.forecasting.features.periodic_arx import Design, Inputs, typical_profile
from dkernel.forecasting.fit_series import unfit_reason
from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.forecasting.reconciliation import Groups
from dkernel.store.bundle import read_bundle, write_bundle

_SAMPLED_READINGS = 2000
_FITTED_SHARE = 0.8
_FEWEST_READINGS = 0.8  # of the sampled ones, for a meter to stand for others


@dataclass(frozen=True)
class Stage:
    """Settings for the tasks."""

    window: Window
    inputs: Inputs
    seed: int
    work: Path


def profile_batch(stage: Stage, batch: Batch) -> tuple[list[str], np.ndarray, Counter[str]]:
    """Each meter's status and typical profile, and the tally of screening.

    A sample of its readings is left for `representatives`.
    """
    screened = Counter[str]()
    plan, loads = stage.window.plan, stage.window.read(batch.loads, screened)
    clock, design_at = plan.clock, lru_cache(maxsize=8)(lambda own: Design(stage.window.plan_at(own), stage.inputs))
    statuses, profiles = [], np.full((len(loads), clock.grid.slots), np.nan)
    for meter, load, profile in zip(batch.ids, loads, profiles, strict=True):
        status = unfit_reason(load, plan)
        if status is None:
            try:
                with np.errstate(over="raise"):
                    profile[:], is_stable = typical_profile(load, design_at(stage.window.locate(meter, load)))
                status = "fitted" if is_stable else "unstable"
            except TooFewReadings:
                status = "short"
            except (np.linalg.LinAlgError, FloatingPointError):
                status = "failed"
        statuses.append(status)

    positions = np.sort(np.random.default_rng(stage.seed).permutation(len(clock))[:_SAMPLED_READINGS])
    sample, cells = loads[:, positions], clock.profile_cells[positions]
    is_candidate = (~np.isnan(sample)).mean(axis=1) >= _FEWEST_READINGS
    for load, readings in zip(loads, sample, strict=True):
        if (gaps := np.isnan(readings)).any():
            usual = mean_profile(load, plan)
            readings[gaps] = 0 if usual is None else usual.flat[cells[gaps]]
    write_bundle(stage.work / f"sample-{batch.number}", [sample, is_candidate])
    return statuses, profiles, screened


def representatives(work: Path, batches: Sequence[Batch], groups: Groups, count: int) -> pd.DataFrame:
    """Up to `count` meters for each group: ``group, rank, meter, weight, constant, explained``."""

    def blocks() -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        for batch in batches:
            sample, is_candidate = read_bundle(work / f"sample-{batch.number}")
            for group, members in zip(*groups.touching(batch.loads.rows), strict=True):
                yield (
                    group,
                    np.array(batch.ids, object)[members != 0],
                    (members[:, None] * sample)[members != 0],
                    is_candidate[members != 0],
                )

    sums: dict[int, np.ndarray] = {}
    for group, _, sample, _ in blocks() if count else ():
        sums[group] = sums.get(group, 0) + sample.sum(axis=0)
    selections = {group: Selection(sums[group], int(_FITTED_SHARE * len(sums[group]))) for group in sorted(sums)}
    for _ in range(count):
        for group, names, sample, is_candidate in blocks():
            selections[group].offer(names[is_candidate].tolist(), sample[is_candidate])
        for selection in selections.values():
            selection.take()
    rows = [
        (groups.names[group], rank, meter, selection.weights[rank], selection.weights[0], explained)
        for group, selection in selections.items()
        for rank, (meter, explained) in enumerate(zip(selection.chosen, selection.explained, strict=True), start=1)
    ]
    return pd.DataFrame(rows, columns=["group", "rank", "meter", "weight", "constant", "explained"])
