"""Reading all of a store or of a job's versions, to find what is damaged, what it held, and the cure."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dkernel.errors import InputError, listing
from dkernel.store.files.arrays import Damaged, read_array, read_attributes
from dkernel.store.files.bundle import read_bundle
from dkernel.store.history import FOLDERS, Change, read_change, read_changes, take_back
from dkernel.store.manifest import HISTORY, TILE_DAYS, TILE_METERS, TILE_SITES, Manifest, split_key
from dkernel.store.reader import Store
from dkernel.store.tiles import tile_width
from dkernel.store.versions import Version, Versions, updates_of
from dkernel.timegrid import DAY

_READING_THREADS = 4
_FROM_BACKUP = "Restore it from a backup, or ingest your files again into a new store."


@dataclass(frozen=True)
class Damage:
    """A file or an array that is not as it was written.

    Attributes
    ----------
    path : Path
    cause, holds, cure : str
        What is wrong with it, what it held, and what to do.
    meters : list of str
        All those whose readings or models it held, where that is known.
    start, end : str or None
        The times that it covers, in ISO 8601.
    """

    path: Path
    cause: str
    holds: str
    cure: str
    meters: list[str] = field(default_factory=list)
    start: str | None = None
    end: str | None = None


def damaged_arrays(store: Path, names: set[str]) -> dict[str, Damaged]:
    """Those of a store's arrays that cannot be read whole."""
    with ThreadPoolExecutor(_READING_THREADS) as pool:
        errors = pool.map(lambda name: _failure(partial(read_array, store / name, verify=True)), sorted(names))
        return {name: error for name, error in zip(sorted(names), errors, strict=True) if error}


def store_damage(store: Path) -> Iterator[Damage]:
    """All that is damaged in a store and in its history."""
    spare = _failure(partial(Manifest.read, store / HISTORY), store / HISTORY)
    if (store / "zarr.json").exists() or (store / HISTORY).exists():
        error = _failure(partial(read_attributes, store))
        if error := error or _failure(partial(Manifest.read, store)):
            cure = _FROM_BACKUP if spare else f"`dkernel undo {store}` restores it from its spare copy."
            yield Damage(error.path, error.cause, "the manifest, which names everything else", cure)
            return
    manifest, repair = Manifest.read(store), f"`dkernel remove {store} --damaged` writes it again, and loses nothing."
    if spare and manifest.change:
        yield Damage(spare.path, spare.cause, "the spare copy of the manifest", repair)
    for folder in (name for name in FOLDERS if any((store / name).glob("[!.]*"))):
        if error := _failure(partial(read_attributes, store / folder)):
            yield Damage(error.path, error.cause, "no data", repair)
    changes, in_use = read_changes(store, manifest)[0], manifest.arrays()
    forget = f"`dkernel remove {store} --history` forgets the history, and keeps all that the store holds now."
    for number in range(manifest.oldest_change, manifest.change + 1 - len(changes)):
        if error := _failure(partial(read_change, store, number), store / HISTORY / f"{number:06d}"):
            yield Damage(error.path, error.cause, f"what is needed to undo change {number}", forget)
    errors = damaged_arrays(store, in_use.union(*(change.released for change in changes)))
    view = Store(store, manifest)
    for name, error in errors.items():
        if name in in_use:
            contents = _contents(view, name, [] if manifest.meters in errors else view.meters)
            yield Damage(error.path, error.cause, cure=_cure(view, name, changes), **contents)
        else:
            yield Damage(error.path, error.cause, "earlier values, which only `undo` needs", forget)


def version_damage(path: Path, ids: list[str] | None = None) -> Iterator[tuple[Damaged, str, list[str]]]:
    """Each damaged part of a model version: the error, what it held, and which of the version's meters `ids`."""
    if error := _failure(partial(read_attributes, path)) or _failure(partial(Version.open, path)):
        yield error, f"the record of version {path.name}", []
        return
    record = Version.open(path).record
    shared = {record.shared.name}
    for name, own in record.bundles.items():
        series = (ids or [])[own.start : own.stop] if isinstance(own, range) else own
        try:
            shared |= {fields.get("shared") for _, fields in read_bundle(path / name, verify=True)["models"]}
        except Damaged as error:
            yield error, f"models of version {path.name}" + f": {listing(series, 3)}" * bool(series), series
        # A run may publish a later version meanwhile, and delete it.
        updates = updates_of(path / name)
        if (failure := _failure(partial(read_array, updates, verify=True))) and updates.exists():
            yield failure, f"what a night needs to update models of version {path.name}", series
    for name in filter(None, shared):
        if failure := _failure(partial(read_bundle, path / name, verify=True)):
            yield failure, f"a global model of version {path.name}", ids or []


def check_version(path: Path) -> None:
    """Read a model version to the end, which raises if it is damaged."""
    for error, *_ in version_damage(path):
        raise error


def is_usable(path: Path) -> bool:
    """Whether a version is whole and good."""
    return not any(version_damage(path)) and Version.open(path).record.is_good


def versions_damage(versions: Versions, job: str, ids_of: Callable[[Path], list[str] | None]) -> Iterator[Damage]:
    """All that is damaged among a job's versions. `ids_of` gives a version's meters if they are known."""
    if not versions.folders() and not (versions.path / "zarr.json").exists():
        return
    index = _failure(partial(read_attributes, versions.path)) or _failure(versions.names)
    names, current = (versions.folders(), None) if index else (versions.names(), versions.current_name())
    names += [current] if current and current not in names else []
    found = {name: list(version_damage(versions.path / name, ids_of(versions.path / name))) for name in names}
    whole, train = (
        [name for name in names if not found[name] and Version.open(versions.path / name).record.is_good],
        f"`dkernel train {job}` makes a new version.",
    )
    cure = f"`dkernel rollback {job} {whole[-1]}` goes to a version that is whole, and {train}" if whole else train
    if index:
        yield Damage(index.path, index.cause, "which version is the current one", cure)
    for name, parts in found.items():
        own = cure if name == current else f"It is not the current version. Delete the folder {versions.path / name}."
        yield from (Damage(error.path, error.cause, holds, own, meters) for error, holds, meters in parts)


def _failure(read: Callable[[], Any], blame: Path | None = None) -> Damaged | None:
    """Why `read` fails, if it does. With `blame`, any refusal counts as damage of that group."""
    try:
        read()
    except Damaged as error:
        return error
    except InputError as error:
        if blame is None:
            raise
        return Damaged(blame / "zarr.json", "it is missing" if not (blame / "zarr.json").exists() else error)
    return None


def _contents(store: Store, name: str, ids: list[str]) -> dict[str, Any]:
    """The fields of a `Damage` that say what an array in use holds."""
    manifest = store.manifest
    if name in (manifest.meters, manifest.attributes):
        return {"holds": "the meters' ids" if name == manifest.meters else "the meters' attributes"}
    block, period = split_key(name.partition("/")[2].rpartition(".")[0])
    if name.startswith("load/"):
        ticks = np.clip(np.array([period, period + 1]) * tile_width(store.grid), store.first, store.stop)
        seconds, meters = store.grid.seconds(ticks), ids[block * TILE_METERS : (block + 1) * TILE_METERS]
        holds = f"readings of {listing(meters, 3) or 'some meters'}"
    else:
        seconds, meters = np.array([period, period + 1]) * TILE_DAYS * DAY, []
        owners = {key: own for key, own in manifest.covariates.items() if any(name in t.values() for t in own.tables)}
        sites = next(iter(owners.values())).sites[block * TILE_SITES : (block + 1) * TILE_SITES] if block >= 0 else []
        holds = f"values of the covariate {listing(owners)}" + f" at {listing(filter(None, sites), 3)}" * any(sites)
    start, end = (pd.Timestamp(second, unit="s", tz=manifest.timezone or "UTC").isoformat() for second in seconds)
    return {"holds": f"{holds}, from {start} to {end}", "meters": meters, "start": start, "end": end}


def _cure(store: Store, name: str, changes: list[Change]) -> str:
    """How to get rid of a damaged array that is in use."""
    cures = []
    if changes and name not in take_back(store.manifest, changes[:1]).arrays() and changes[0].number > 1:
        again = " Then ingest its files again." * (changes[0].command == "ingest")
        cures.append(f"`dkernel undo {store.path}` takes back the latest change, which wrote it.{again}")
    if name == store.manifest.meters:
        return " Or: ".join([*cures, _FROM_BACKUP])
    return " Or: ".join([*cures, f"`dkernel remove {store.path} --damaged` drops it. Then ingest what it held again."])
