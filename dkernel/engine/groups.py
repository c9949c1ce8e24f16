"""Adding up what each batch of meters contributes to its groups.

A task on meters writes its shares, a chunk for each group. A task on groups then reads its own chunks of every batch,
in the batches' order, so that no process holds the series of all groups and no sum depends on the workers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.engine.covariates.locations import Location
from dkernel.engine.fleet import Batch, Fleet
from dkernel.engine.window import Window
from dkernel.filesystem import appears
from dkernel.forecasting.reconciliation import group_loads
from dkernel.store.files.arrays import digest, read_array, write_array
from dkernel.store.files.bundle import read_bundle, write_bundle


class Source(NamedTuple):
    """A batch of meters, a `part` of the list of its groups, and the positions of those in a `GroupBatch`."""

    number: int
    part: slice
    groups: list[int]


@dataclass(frozen=True)
class GroupBatch:
    """The groups of one task, and the batches that have members of them."""

    number: int
    names: list[str]
    sources: list[Source]


class Member(NamedTuple):
    """A meter in a group's series. Its `revisions` are how it differed at earlier cutoffs."""

    row: int
    name: str
    sign: int
    weight: float
    location: Location
    revisions: list[list[Any]]


class Members(list[Member]):
    """The meters in one group's series: those that have a weight."""

    @property
    def weight(self) -> float:
        """The group's."""
        return float(sum(member.weight for member in self))

    @property
    def digest(self) -> str:
        """A name for these meters and their signs. A group's model fits only the same ones."""
        return digest(sorted("-" * (member.sign < 0) + member.name for member in self))


def group_batches(fleet: Fleet, batches: Sequence[Batch]) -> list[GroupBatch]:
    """All groups, in batches of their own."""
    names, size = fleet.groups.names, fleet.batch_size(len(fleet.groups.names))
    parts = [GroupBatch(i, names[start : start + size], []) for i, start in enumerate(range(0, len(names), size))]
    for batch in batches:
        runs = np.unique(batch.groups // size, return_index=True, return_counts=True)
        for number, start, count in np.column_stack(runs).tolist():
            part = slice(start, start + count)
            parts[number].sources.append(Source(batch.number, part, (batch.groups[part] % size).tolist()))
    return parts


def write_shares(folder: Path, batch: Batch, shares: dict[str, np.ndarray]) -> None:
    """Write what a batch adds to its groups: arrays whose second-last axis is those groups."""
    if len(batch.groups) and not (target := folder / f"shares-{batch.number}").exists():
        by_group = [np.moveaxis(share, -2, 0) for share in shares.values()]
        table = np.hstack([share.reshape(len(share), -1) for share in by_group], dtype=np.float64)
        shapes = [[name, share.shape[1:]] for name, share in zip(shares, by_group, strict=True)]
        write_array(target, table, rows=1, attributes={"shapes": shapes})


def add_shares(folder: Path, groups: GroupBatch) -> dict[str, np.ndarray]:
    """The sums of what `write_shares` wrote for these groups."""
    sums, shapes = np.empty(0), list[Any]()
    for source in groups.sources:
        appears(path := folder / f"shares-{source.number}")
        table, attributes = read_array(path, source.part)
        if not shapes:
            sums, shapes = np.zeros((len(groups.names), table.shape[1])), attributes["shapes"]
        sums[source.groups] += table
    parts = np.split(sums, np.cumsum([math.prod(shape) for _, shape in shapes])[:-1], axis=1)
    return {
        name: np.moveaxis(part.reshape(len(part), *shape), 0, -2)
        for (name, shape), part in zip(shapes, parts, strict=True)
    }


def write_members(
    folder: Path, batch: Batch, weights: np.ndarray, locations: Sequence[Any] = (), revisions: Sequence[Any] = ()
) -> None:
    """Write a batch's meters' weights and any saved locations. Each revision starts with its meter's position."""
    if len(batch.groups):
        content = {"signs": batch.signs, "first": batch.loads.rows.start, "ids": batch.ids, "weights": weights}
        write_bundle(folder / f"members-{batch.number}", content | {"locations": locations, "revisions": revisions})


def read_members(folder: Path, groups: GroupBatch) -> list[Members]:
    """What `write_members` wrote for each of these groups."""
    found, known = [Members() for _ in groups.names], dict[Location, Location]()
    for source in groups.sources:
        batch = read_bundle(folder / f"members-{source.number}")
        signs, weights = batch["signs"][source.part], batch["weights"].tolist()
        for group, i in np.argwhere(signs * (batch["weights"] > 0)).tolist():
            location = Location.of(batch["locations"][i])._replace(stated="") if batch["locations"] else Location()
            revisions = [revision for meter, *revision in batch["revisions"] if meter == i]
            about = batch["first"] + i, batch["ids"][i], int(signs[group, i]), weights[i]
            found[source.groups[group]].append(Member(*about, known.setdefault(location, location), revisions))
    return found


def write_group_loads(runner: Runner, work: Path, window: Window, groups: list[GroupBatch]) -> None:
    """From the shares named ``series``, write a bundle of each batch's groups' series, members and locations."""
    runner.run("add up groups", partial(_write_loads, work, window), groups)


def _write_loads(work: Path, window: Window, groups: GroupBatch) -> None:
    if (target := work / f"group-loads-{groups.number}").exists():
        return
    members = read_members(work, groups)
    content = {
        "names": groups.names,
        "loads": group_loads(add_shares(work, groups)["series"], np.array([own.weight for own in members])),
        "members": [own.digest for own in members],
        "rows": [np.array([member.row for member in own], np.int32) for own in members],
        "locations": [_location(own, window).saved for own in members],
    }
    write_bundle(target, content)


def _location(members: Members, window: Window) -> Location:
    if window.locator is None or not any(member.location.saved for member in members):
        return window.location
    weighted = ((member.location if member.location.saved else window.location, member.weight) for member in members)
    return window.locator.of_group(weighted, window.location)
