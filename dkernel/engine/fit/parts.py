"""Fits that are split into parts, such as a model for each slot of the day, so that a few series fill a cluster.

One task writes the inputs of the parts of some series. A task for each part then fits it for all
of those series, and a last task joins each series' parts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from dkernel.engine.crash_guard import GuardedStage
from dkernel.forecasting.fit_series import meter_rng
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.store.files.bundle import read_bundle, write_bundle

T = TypeVar("T")

_MOST_TASKS = 2000  # With more, the batches fill a cluster by themselves.


@dataclass(frozen=True, kw_only=True)
class SplitStage(GuardedStage):
    """Settings for tasks that may split a fit into `n_parts`. A `label` names the series of one task."""

    kind: Kind
    seed: int
    work: Path
    n_parts: int

    def is_worth_splitting(self, n_tasks: int) -> bool:
        """Whether to split the fits of a stage of this many tasks."""
        return self.n_parts > 1 and n_tasks * self.n_parts <= _MOST_TASKS

    def early(self, name: str, step: Callable[[], T], label: object = "") -> T | None:
        """Skip a series that gives trouble in an early stage: its own fit meets the same, and records it."""

        def attempt() -> T | None:
            try:
                with np.errstate(over="raise"):
                    return step()
            except Exception:
                return None

        return self.guard.run(name, attempt, label)

    def write_parts(self, label: str, parts: dict[str, list[State] | None]) -> None:
        """Write the inputs of the parts of those series that have them."""
        for number in range(self.n_parts):
            inputs = [[name, own[number]] for name, own in parts.items() if own]
            if not (target := self.work / f"part-inputs-{label}-{number}").exists():
                write_bundle(target, inputs)

    def part_items(self, labels: list[str]) -> list[tuple[str, int]]:
        """The items of `fit_part`."""
        return [(label, number) for label in labels for number in range(self.n_parts)]

    def read_parts(self, label: str) -> dict[str, list[State]]:
        """The fitted parts of the series that have all of theirs. Any other is to be fitted whole."""
        by_part = [dict(read_bundle(self.work / f"part-{label}-{number}")) for number in range(self.n_parts)]
        return {name: [part[name] for part in by_part] for name in by_part[0] if all(name in part for part in by_part)}


def fit_part(stage: SplitStage, item: tuple[str, int]) -> None:
    """Fit one part of each series under a label."""
    label, number = item
    target = stage.work / f"part-{label}-{number}"
    if target.exists():
        return
    fitted = []
    for name, inputs in read_bundle(stage.work / f"part-inputs-{label}-{number}"):
        rng = meter_rng(stage.seed, name).spawn(number + 1)[number]
        if (state := stage.early(name, partial(stage.kind.fit_part, inputs, rng), number)) is not None:
            fitted.append([name, state])
    write_bundle(target, fitted)
