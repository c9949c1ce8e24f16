"""A `Forecaster`'s store and models in a temporary folder, and the saved form of that."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from dkernel.errors import InputError
from dkernel.job.schema import Job, load_job
from dkernel.store.files.arrays import Damaged, is_group, read_group, write_group
from dkernel.store.files.atomic import discard, duplicate, is_draft
from dkernel.store.versions import Record, Versions

FORMAT = "dkernel forecaster"
FORMAT_VERSION = 1

Folder = str | PathLike[str]

_FIT = "fit-"
_PARTS = ("fleet.zarr", "run/models")


class Workspace:
    """A folder under `parent`, by default the system's temporary one, which is deleted with this object."""

    def __init__(self, parent: Folder | None = None) -> None:
        if parent is not None:
            Path(parent).mkdir(parents=True, exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="dkernel-", dir=parent)).resolve()
        self.store, self.output = self.path / "fleet.zarr", self.path / "run"
        self._finalizer = weakref.finalize(self, _delete, self.path, os.getpid())

    def close(self) -> None:
        """Delete the folder now."""
        self._finalizer()

    @classmethod
    def copy_of(cls, folder: Path, parent: Folder | None) -> Self:
        """With the store and the models in `folder`. Their files never change, so they are linked where possible."""
        if not (folder / _PARTS[0]).is_dir():
            raise InputError(f"The model's data in {folder} has been deleted. Fit it again, or load a saved one.")
        workspace = cls(parent)
        _copy(folder, workspace.path)
        return workspace

    def job(self, tables: Mapping[str, Any]) -> Job:
        """A job on this store."""
        return load_job({**tables, "store": self.store, "output": self.output})

    def record(self) -> Record:
        """How the models here were made."""
        return Versions(self.output).current().record

    def trained_job(self) -> Job:
        """The job that the models here were trained with."""
        record = self.record()
        keys = {key: record.job[key] for key in ("seed", "batch_size", "data", "forecast")}
        return self.job(keys | {"model": record.settings})

    def __reduce__(self) -> tuple[Any, ...]:
        """A deep copy, or one in another process, has a folder of its own."""
        paths = (path for part in _PARTS for path in (self.path / part).rglob("*") if path.is_file())
        return _unpacked, ({str(path.relative_to(self.path)): path.read_bytes() for path in paths},)


def save(folder: Path, workspace: Workspace, settings: Mapping[str, Any]) -> None:
    """Write a new subfolder, and then point at it, so that a kill leaves an earlier save whole."""
    if is_group(folder):
        read_group(folder, FORMAT, FORMAT_VERSION, 1)
    elif folder.is_file() or any(not (_is_fit(path) or is_draft(path)) for path in folder.glob("*")):
        raise InputError(f"{folder} holds something other than a saved Forecaster. Give a new or empty folder.")
    name = f"{_FIT}{uuid.uuid4().hex}"
    _copy(workspace.path, folder / name)
    write_group(folder, {"format": FORMAT, "format_version": FORMAT_VERSION, "fit": name, **settings})
    for path in folder.iterdir():
        if _is_fit(path) and path.name != name:
            discard(path)


def load(folder: Path, parent: Folder | None) -> tuple[Workspace, dict[str, Any]]:
    """What `save` was given."""
    if not is_group(folder):
        raise InputError(f"There is no saved Forecaster in {folder}. Give the folder that `save` was given.")
    settings = read_group(folder, FORMAT, FORMAT_VERSION, 1)
    for part in _PARTS:
        if not (path := folder / settings["fit"] / part).is_dir():
            raise Damaged(path, "it is missing")
    return Workspace.copy_of(folder / settings["fit"], parent), settings


def _is_fit(path: Path) -> bool:
    return path.is_dir() and path.name.startswith(_FIT) and len(path.name) == len(_FIT) + 32


def _copy(source: Path, target: Path) -> None:
    for part in _PARTS:
        duplicate(source / part, target / part)


def _unpacked(files: Mapping[str, bytes]) -> Workspace:
    workspace = Workspace()
    for name, content in files.items():
        (workspace.path / name).parent.mkdir(parents=True, exist_ok=True)
        (workspace.path / name).write_bytes(content)
    return workspace


def _delete(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # A forked child must leave its parent's folder alone.
        shutil.rmtree(path, ignore_errors=True)
