"""Model versions: folders that never change, and a pointer to the current one."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from dkernel.errors import InputError
from dkernel.store.arrays import damaged, is_group, read_group, write_group
from dkernel.store.atomic import draft
from dkernel.store.bundle import read_bundle

FORMAT = "dkernel model"
FORMAT_VERSION = 1
_INDEX_FORMAT = "dkernel model index"


@dataclass(frozen=True)
class Version:
    """A folder of bundles, and the record of how they were made."""

    path: Path
    record: dict[str, Any]

    @classmethod
    def seal(cls, path: Path, record: dict[str, Any]) -> Self:
        """Complete a folder whose bundles are all written."""
        write_group(path, {"format": FORMAT, "format_version": FORMAT_VERSION, "record": record})
        return cls.open(path)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the record of a complete folder."""
        if not is_group(path):
            raise damaged(path, "its record is missing")
        return cls(path, read_group(path, FORMAT, FORMAT_VERSION)["record"])

    @property
    def name(self) -> str:
        """Such as "v0007"."""
        return self.path.name

    def read(self, bundle: str) -> Any:
        """The content of one bundle."""
        return read_bundle(self.path / bundle)


class Versions:
    """The versions under a job's output folder. Changing them takes that folder's lock."""

    def __init__(self, output: Path) -> None:
        self.path = output / "models"

    def names(self) -> list[str]:
        """Every version, oldest first."""
        names = (path.name for path in self.path.glob("v*") if re.fullmatch(r"v\d+", path.name))
        return sorted(names, key=lambda name: int(name[1:]))

    def current(self) -> Version:
        """The version that forecasts use."""
        if not is_group(self.path):
            raise InputError(f"There is no model in {self.path.parent} yet. Run `dkernel train` on the job first.")
        return Version.open(self.path / read_group(self.path, _INDEX_FORMAT, FORMAT_VERSION)["current"])

    def publish(self, version: Version) -> Version:
        """Move a sealed folder in under the next number, then point at it."""
        target = self.path / f"v{max((int(name[1:]) for name in self.names()), default=0) + 1:04d}"
        with draft(target) as path:
            version.path.replace(path)
        self.point_at(target.name)
        return Version(target, version.record)

    def point_at(self, name: str) -> None:
        """Make the version `name` current."""
        write_group(self.path, {"format": _INDEX_FORMAT, "format_version": FORMAT_VERSION, "current": name})
