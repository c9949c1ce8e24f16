"""Choosing each group's representative meters, in passes of the workers over the samples that the profiles left."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dkernel.analysis.profiles.representatives import Selection
from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import Batch
from dkernel.forecasting.reconciliation import Groups
from dkernel.store.files.bundle import read_bundle
from dkernel.workflows.profiles.tasks import sample_path

_FITTED_SHARE = 0.8
# The split into tasks does not depend on the cluster, so neither does the rounding of the sums.
_MOST_TASKS, _FEWEST_BATCHES = 32, 16


class _Block(NamedTuple):
    """A batch's number, its groups, and the sign of each of its meters in each."""

    number: int
    groups: np.ndarray
    members: np.ndarray


class _Candidate(NamedTuple):
    gain: float
    batch: int
    row: int
    sign: int


def representatives(work: Path, batches: Sequence[Batch], groups: Groups, count: int, runner: Runner) -> pd.DataFrame:
    """Up to `count` meters for each group: ``group, rank, meter, weight, constant, explained``."""
    touched = (groups.touching(batch.loads.rows) for batch in batches if count)
    blocks = [_Block(number, own, members.astype(np.int8)) for number, (own, members) in enumerate(touched)]
    size = max(_FEWEST_BATCHES, -(-len(blocks) // _MOST_TASKS))
    runs = [blocks[first : first + size] for first in range(0, len(blocks), size)]
    sums: dict[int, np.ndarray] = {}
    for part in runner.run("add up samples", partial(_add_up, work), runs):
        for group, load in part.items():
            sums[group] = sums.get(group, 0) + load
    selections = {group: Selection(sums[group], int(_FITTED_SHARE * len(sums[group]))) for group in sorted(sums)}
    for _ in range(count):
        best: dict[int, _Candidate] = {}
        for found in runner.run("choose representatives", partial(_best, work, selections), runs):
            best |= {group: own for group, own in found.items() if group not in best or own.gain > best[group].gain}
        for group, (_, batch, row, sign) in best.items():
            selections[group].take(batches[batch].ids[row], sign * read_bundle(sample_path(work, batch))[0][row])
    rows = [
        (groups.names[group], rank, meter, selection.weights[rank], selection.weights[0], explained)
        for group, selection in selections.items()
        for rank, (meter, explained) in enumerate(zip(selection.chosen, selection.explained, strict=True), start=1)
    ]
    return pd.DataFrame(rows, columns=["group", "rank", "meter", "weight", "constant", "explained"])


def _add_up(work: Path, blocks: list[_Block]) -> dict[int, np.ndarray]:
    sums: dict[int, np.ndarray] = {}
    for _, group, signs, sample, _ in _members(work, blocks):
        sums[group] = sums.get(group, 0) + (signs[signs != 0, None] * sample[signs != 0]).sum(axis=0)
    return sums


def _best(work: Path, selections: dict[int, Selection], blocks: list[_Block]) -> dict[int, _Candidate]:
    """For each group that one helps, the meter that helps most. Its sign does not change its gain."""
    best: dict[int, _Candidate] = {}
    for number, group, signs, sample, is_candidate in _members(work, blocks):
        rows = np.flatnonzero(is_candidate & (signs != 0))
        gains = selections[group].gains(sample[rows])
        if gains.max(initial=0) > (best[group].gain if group in best else 0):
            row = int(rows[gains.argmax()])
            best[group] = _Candidate(gains.max(), number, row, int(signs[row]))
    return best


def _members(work: Path, blocks: list[_Block]) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
    for number, groups, members in blocks:
        sample, is_candidate = read_bundle(sample_path(work, number))
        for group, signs in zip(groups.tolist(), members, strict=True):
            yield number, group, signs, sample, is_candidate
