"""`dkernel log` and `dkernel undo`: a store's changes, and taking them back."""

import logging
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Self

from dkernel.errors import InputError
from dkernel.store.files.arrays import Damaged, is_group
from dkernel.store.history import KEPT_DAYS, MOST_KEPT, Change, read_changes, restore_manifest, take_back, transaction
from dkernel.store.integrity import damaged_arrays
from dkernel.store.manifest import HISTORY, Manifest

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoreChange:
    """A change of a store.

    Attributes
    ----------
    number : int or None
        Its number in the log; None if nothing that the store holds was changed.
    time : str or None
        When it was made, in ISO 8601.
    command, summary : str
    """

    number: int | None
    time: str | None
    command: str
    summary: str

    @classmethod
    def of(cls, change: Change) -> Self:
        """What a user is told of a recorded change."""
        return cls(change.number, change.time, change.command, change.summary)


def log(store: str | PathLike[str]) -> list[StoreChange]:
    """The changes of a store that can still be undone, latest first."""
    path = Path(store).absolute()
    changes, damage = read_changes(path, Manifest.read(path))
    if damage:
        raise damage
    return list(map(StoreChange.of, changes))


def undo(store: str | PathLike[str], *, to: int | None = None) -> StoreChange:
    """Take back the latest change of a store. That is a change too, so a second `undo` restores it.

    If the store's manifest is damaged, this restores it from its spare copy instead.

    Parameters
    ----------
    store : path
    to : int, optional
        Go back to the state just after the change of this number in `log`.
    """
    path = Path(store).absolute()
    try:
        Manifest.read(path)
    except Damaged:
        if not is_group(path / HISTORY):
            raise
        summary = f"restored the damaged manifest, as it stood after change {restore_manifest(path).change}"
        return StoreChange(None, None, "undo", summary)
    with transaction(path, "undo") as pending:
        now = pending.manifest
        changes = _changes_after(path, now, now.change - 1 if to is None else to)
        pending.manifest = take_back(now, changes)
        for error in damaged_arrays(path, pending.manifest.arrays() - now.arrays()).values():
            raise InputError(f"That would bring back damaged data, so the store is unchanged. {error}")
        first, last = changes[-1], changes[0]
        pending.summary = f"took back changes {first.number} to {last.number}"
        if first is last:
            detail = "" if last.command == "undo" else f": {last.summary}"
            pending.summary = f"took back change {last.number}, {last.command}{detail}"
    if pending.change is None:
        return StoreChange(None, None, "undo", "the store holds the same as it did then")
    return StoreChange.of(pending.change)


def _changes_after(store: Path, manifest: Manifest, number: int) -> list[Change]:
    if manifest.change < manifest.oldest_change:
        raise InputError(
            f"The store {store} has no change to undo: its history starts with the next one. "
            "`dkernel remove` takes out meters, covariates or a span of readings."
        )
    if not manifest.oldest_change - 1 <= number < manifest.change:
        raise InputError(
            f"--to must be from {manifest.oldest_change - 1} to {manifest.change - 1}, got {number}. `dkernel log` "
            f"lists the changes, which are kept for {KEPT_DAYS} days, and at most {MOST_KEPT} of them."
        )
    changes, damage = read_changes(store, manifest)
    if damage and len(changes) < manifest.change - number:
        raise damage
    return changes[: manifest.change - number]
