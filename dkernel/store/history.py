"""A store's changes: publishing one, listing them, and taking them back.

A change keeps the entries of the manifest that it replaced. The arrays that those name stay on disk for as long as
the change is kept, so undoing it writes no readings, and a run that is reading sees the store as it opened it.
"""

import logging
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from dkernel.errors import InputError
from dkernel.store.files.arrays import Damaged, is_group, read_group, write_group
from dkernel.store.files.atomic import clear_drafts, discard, is_draft
from dkernel.store.files.lock import check_held, is_lock, locked
from dkernel.store.manifest import FORMAT_VERSION, HISTORY, Manifest

logger = logging.getLogger(__name__)

KEPT_DAYS, MOST_KEPT = 14, 200
FOLDERS = ("load", "covariates", "meters")

_FORMAT = "dkernel store change"
_EDITS = ("undo", "remove", "rename")


@dataclass(frozen=True)
class Change:
    """One change of a store.

    Attributes
    ----------
    number : int
    time : str
        When it was made, in ISO 8601.
    command, summary : str
    reverse : list
        The edits that take the manifest back: ``[keys, value]`` sets an entry, and ``[keys]`` deletes one.
    released : list of str
        The arrays that were in use before it, and not after.
    """

    number: int
    time: str
    command: str
    summary: str
    reverse: list[list[Any]]
    released: list[str]


@dataclass
class Transaction:
    """A manifest to edit, and what the log will say. `forgets` drops the history, and `change` is the outcome."""

    manifest: Manifest
    summary: str = ""
    forgets: bool = False
    change: Change | None = None


@contextmanager
def transaction(path: Path, command: str, *, dry_run: bool = False) -> Iterator[Transaction]:
    """Change the store at `path`, creating it if need be: all of the changes, or none."""
    had_folder, is_new = path.exists(), not is_group(path) and not is_group(path / HISTORY)
    if is_new and had_folder and (path.is_file() or not all(is_lock(p) or is_draft(p) for p in path.iterdir())):
        raise InputError(f"{path} exists and is not a dkernel store. Give --store a new or an empty folder.")
    try:
        with locked(path, command):
            if is_new := is_new and not is_group(path):
                Manifest().write(path)  # From here on, a killed run leaves a valid, empty store.
            before = Manifest.read(path)
            try:
                yield (pending := Transaction(deepcopy(before)))
                if not dry_run:
                    _publish(path, before, pending, command)
            finally:
                _sweep(path, remove_if_empty=is_new)
    finally:
        if not had_folder:
            with suppress(OSError):
                path.rmdir()


def read_change(store: Path, number: int) -> Change:
    """The change of this number."""
    stored = read_group(_folder(store, number), _FORMAT, FORMAT_VERSION, checked_from=0)
    return Change(**{name: stored[name] for name in Change.__dataclass_fields__})


def read_changes(store: Path, manifest: Manifest) -> tuple[list[Change], Damaged | None]:
    """The changes that can be undone, latest first, and the damage that cuts them short if there is any."""
    changes = list[Change]()
    try:
        changes.extend(read_change(store, number) for number in range(manifest.change, manifest.oldest_change - 1, -1))
    except Damaged as error:
        return changes, error
    return changes, None


def take_back(manifest: Manifest, changes: Iterable[Change]) -> Manifest:
    """What the store held before its latest `changes`, which come latest first."""
    fields = asdict(manifest)
    for change in changes:
        for (*parents, key), *value in deepcopy(change.reverse):
            table = fields
            for parent in parents:
                table = table.setdefault(parent, {})
            if value:
                table[key] = value[0]
            else:
                table.pop(key, None)
    return Manifest.of(fields)


def restore_manifest(store: Path) -> Manifest:
    """Replace a damaged manifest with its spare copy."""
    with locked(store, "undo"):
        (manifest := Manifest.read(store / HISTORY)).write(store)
    return manifest


def _publish(store: Path, before: Manifest, pending: Transaction, command: str) -> None:
    after, now = pending.manifest, datetime.now(UTC)
    if after.content() != before.content():
        reverse = list(_difference(asdict(after), asdict(before)))
        made = (now.isoformat(timespec="seconds"), command, pending.summary)
        pending.change = Change(before.change + 1, *made, reverse, sorted(before.arrays() - after.arrays()))
        header = {"format": _FORMAT, "format_version": FORMAT_VERSION}
        discard(_folder(store, pending.change.number))  # A killed run may have begun it.
        write_group(_folder(store, pending.change.number), header | asdict(pending.change))
        edited = uuid.uuid4().hex[:12] if command in _EDITS else before.edited
        after = replace(after, change=pending.change.number, oldest_change=_oldest(store, before, now), edited=edited)
    if pending.forgets:
        after = replace(after, oldest_change=after.change + 1)
    if after != before:
        check_held(store)
        # The copy goes first: it is then never behind, so restoring it cannot lose a published change.
        after.write(store / HISTORY)
        after.write(store)


def _oldest(store: Path, manifest: Manifest, now: datetime) -> int:
    """The number of the earliest change to keep beside the next one."""
    changes, damage = read_changes(store, manifest)
    if damage:
        logger.warning("%s is damaged (%s), so that change and earlier ones cannot be undone.", *damage.args)
    since = now - timedelta(days=KEPT_DAYS)
    recent = [change.number for change in changes[: MOST_KEPT - 1] if datetime.fromisoformat(change.time) > since]
    return min(recent, default=manifest.change + 1)


def _difference(old: dict[str, Any], new: dict[str, Any], *parents: str) -> Iterator[list[Any]]:
    """The edits that turn `old` into `new`."""
    yield from ([[*parents, key]] for key in old if key not in new)
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(old.get(key), dict):
            yield from _difference(old[key], value, *parents, key)
        elif key not in old or old[key] != value:
            yield [[*parents, key], value]


def _sweep(store: Path, remove_if_empty: bool) -> None:
    """Delete the arrays and the changes that the published manifest does not lead to."""
    check_held(store)
    manifest = Manifest.read(store)
    if (store / HISTORY).exists() and not _has_copy(store, manifest):
        manifest.write(store / HISTORY)
    changes, damage = read_changes(store, manifest)
    kept = manifest.arrays().union(*(change.released for change in changes))
    kept |= {f"{HISTORY}/{_folder(store, n).name}" for n in range(manifest.oldest_change, manifest.change + 1)}
    for folder in (store / name for name in (*FOLDERS, HISTORY) if (store / name).is_dir()):
        clear_drafts(folder)
        for array in () if damage else folder.iterdir():
            if f"{folder.name}/{array.name}" not in kept and array.is_dir():
                discard(array)
    clear_drafts(store)
    if remove_if_empty and not kept:
        for name in (*FOLDERS, HISTORY, "zarr.json"):
            discard(store / name)


def _has_copy(store: Path, manifest: Manifest) -> bool:
    try:
        return Manifest.read(store / HISTORY) == manifest
    except InputError:  # It is about to be written again.
        return False


def _folder(store: Path, number: int) -> Path:
    return store / HISTORY / f"{number:06d}"
