"""The task that finds a batch's typical profiles."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from dkernel.engine.fleet import Batch
from dkernel.engine.window import Window
from dkernel.forecasting.fallback import mean_profile
from dkernel.forecasting.features.periodic_arx import Design, Inputs, typical_profile
from dkernel.forecasting.fit_series import unfit_reason
from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.store.files.bundle import write_bundle

_SAMPLED_READINGS = 2000
_FEWEST_READINGS = 0.8  # of the sampled ones, for a meter to stand for others


@dataclass(frozen=True)
class Stage:
    """Settings for the tasks."""

    window: Window
    inputs: Inputs
    seed: int
    work: Path


def sample_path(work: Path, batch: int) -> Path:
    """The bundle with a sample of a batch's readings, and whether each meter may stand for others."""
    return work / f"sample-{batch}"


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
    write_bundle(sample_path(stage.work, batch.number), [sample, is_candidate])
    return statuses, profiles, screened
