"""Model versions: folders whose models never change, and a pointer to the current one."""

import re
from collections import defaultdict
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError

from dkernel.errors import InputError, suggest
from dkernel.store.files.arrays import Damaged, digest, is_group, read_group, write_group
from dkernel.store.files.atomic import clear_drafts, discard, duplicate
from dkernel.timegrid import Grid

FORMAT = "dkernel model"
FORMAT_VERSION = 4
_CHECKED_FROM = 3
_INDEX_FORMAT = "dkernel model index"
_UPDATES = "updates-"


@dataclass(frozen=True)
class Meters:
    """The meters of a version: the store's first `count`, a digest of their ids, and how many a bundle holds."""

    count: int
    digest: str
    batch_size: int

    def among(self, ids: list[str]) -> list[str] | None:
        """Their ids, if a store's `ids` still begin with them."""
        return own if digest(own := ids[: self.count]) == self.digest else None


@dataclass(frozen=True)
class GlobalModel:
    """The global model's bundle, if there is one, where its readings end, and the fleet's size at that time."""

    name: str | None
    stop: int
    meters: int


@dataclass(frozen=True, kw_only=True)
class Record:
    """How a version was made; docs/formats.md explains the fields. A default stands for what older releases did."""

    created: str
    packages: dict[str, str]
    seed: int
    content: str
    job: dict[str, Any]
    grid: Grid
    first: int
    stop: int
    origin: int
    meters: Meters
    groups: dict[str, int]
    statuses: dict[str, int]
    failures: dict[str, str]
    fleet_profile: list[list[float]]
    shared: GlobalModel
    outcomes: dict[str, int]
    kept: list[str]
    drifted: list[str]
    parent: str | None = None
    feature_version: int = 1
    settings: dict[str, Any] | None = None
    screened: dict[str, int] = field(default_factory=dict)
    covariates: dict[str, int] = field(default_factory=dict)
    edited: str | None = None
    location: list[Any] = field(default_factory=list)
    group_outcomes: dict[str, str] = field(default_factory=dict)
    group_failures: dict[str, str] = field(default_factory=dict)

    @property
    def is_good(self) -> bool:
        """Whether it has a fitted meter, and no more failures than its job allowed."""
        allowed = self.job["data"]["max_failed"] * self.meters.count
        return bool(self.statuses.get("fitted")) and len(self.failures) <= allowed

    @property
    def bundles(self) -> dict[str, range | list[str]]:
        """Each bundle of models, with the rows of its meters in the store or the names of its groups."""
        count, size, groups = self.meters.count, self.meters.batch_size, defaultdict[str, list[str]](list)
        for name, number in self.groups.items():
            groups[f"groups-{number}"].append(name)
        return {f"meters-{row // size}": range(row, min(row + size, count)) for row in range(0, count, size)} | groups

    @property
    def all_failures(self) -> dict[str, str]:
        """The reason for each meter and each group whose fit failed."""
        return self.failures | self.group_failures

    @property
    def kind(self) -> str:
        """The name of the model's kind."""
        return self.job["model"].get("kind", "auto")


_RECORD = TypeAdapter(Record)


@dataclass(frozen=True)
class Version:
    """A folder of bundles, and the record of how they were made."""

    path: Path
    record: Record

    @classmethod
    def seal(cls, path: Path, record: Record) -> Self:
        """Complete a folder whose bundles are all written."""
        write_group(path, {"format": FORMAT, "format_version": FORMAT_VERSION, "record": asdict(record)})
        return cls.open(path)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the record of a complete folder."""
        if not is_group(path):
            raise Damaged(path, "its record is missing")
        try:
            return cls(
                path, _RECORD.validate_python(read_group(path, FORMAT, FORMAT_VERSION, _CHECKED_FROM).get("record"))
            )
        except ValidationError as error:
            raise Damaged(path, f"its record has no valid {error.errors()[0]['loc']}") from error

    @property
    def name(self) -> str:
        """Such as "v0007"."""
        return self.path.name


class Versions:
    """The versions under a job's output folder. Changing them takes that folder's lock."""

    def __init__(self, output: Path) -> None:
        self.path = output / "models"

    def names(self) -> list[str]:
        """Every published version, oldest first."""
        index = self._index()
        # A folder with a later number was left by a run that was killed just before it published.
        newest = _number(index["newest"]) if index else 0
        return [name for name in self.folders() if _number(name) <= newest]

    def open(self, name: str) -> Version:
        """The version `name`."""
        if name not in (names := self.names()):
            raise InputError(f"There is no version {name!r} in {self.path.parent}. {suggest(name, names)}")
        return Version.open(self.path / name)

    def current_name(self) -> str | None:
        """The name of the version that forecasts use, if there is one."""
        return self._index().get("current")

    def current(self) -> Version:
        """The version that forecasts use."""
        if not (name := self.current_name()):
            if self.folders()[1:]:  # A run that is killed as it publishes the first version leaves one folder.
                raise Damaged(self.path / "zarr.json", "it is missing")
            raise InputError(f"There is no model in {self.path.parent} yet. Run `dkernel train` on the job first.")
        return Version.open(self.path / name)

    def publish(self, version: Version, *, current: bool = True) -> Version:
        """Bring a sealed folder in under the next number and, if it is to be `current`, point at it.

        The folder itself stays, so a run that is killed here still has its work. Of the other versions, only the
        current one keeps what a night needs to update its models, which is most of a version's size.
        """
        clear_drafts(self.path)
        if self._index():
            for name in set(self.folders()).difference(self.names()):
                discard(self.path / name)
        elif self.folders() == ["v0001"] and version.record.is_good:
            discard(self.path / "v0001")
        target = self.path / f"v{max(map(_number, self.folders()), default=0) + 1:04d}"
        duplicate(version.path, target)
        self._write_index(target.name if current else self._index()["current"], target.name)
        for name in set(self.names()) - {target.name, self.current_name()}:
            clear_drafts(self.path / name)
            for path in (self.path / name).glob(f"{_UPDATES}*"):
                discard(path)
        return Version(target, version.record)

    def point_at(self, name: str) -> None:
        """Make the version `name` current."""
        self._write_index(name, (self.folders() if self.has_lost_index() else self.names())[-1])

    def has_lost_index(self) -> bool:
        """Whether there are folders of versions, and no index that can be read."""
        try:
            return not self._index() and bool(self.folders())
        except Damaged:
            return True

    def prune(self, keep: int) -> list[str]:
        """Delete all but the current version and the newest `keep`, and return the names of those deleted."""
        old = [name for name in self.names()[:-keep] if name != self.current_name()]
        for name in old:
            discard(self.path / name)
        return old

    def folders(self) -> list[str]:
        """The names of all folders of versions, published or not, oldest first."""
        return sorted((path.name for path in self.path.glob("v*") if re.fullmatch(r"v\d+", path.name)), key=_number)

    def _index(self) -> dict[str, Any]:
        return read_group(self.path, _INDEX_FORMAT, FORMAT_VERSION, _CHECKED_FROM) if is_group(self.path) else {}

    def _write_index(self, current: str, newest: str) -> None:
        index = {"format": _INDEX_FORMAT, "format_version": FORMAT_VERSION, "current": current, "newest": newest}
        write_group(self.path, index)


def updates_of(bundle: Path) -> Path:
    """The bundle, which may be absent, of what the models in `bundle` need only to be updated."""
    return bundle.with_name(f"{_UPDATES}{bundle.name}")


def _number(name: str) -> int:
    return int(name[1:])
