"""Finding the meter that kills its worker.

A dying process can report nothing. So a task leaves a mark before it starts and takes it away
afterwards. When Dask runs the task again and the mark is still there, the task does the same around
each of its meters, and gives up on one whose marks stay.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

from dkernel.cluster.runner import Runner
from dkernel.forecasting.fit_series import meter_hash

T = TypeVar("T")

# A worker also dies through no fault of its meter's, as when its job is cancelled.
_CHANCES = 3


@dataclass(frozen=True)
class CrashGuard:
    """The marks of one run. Those of an earlier run, which may have been killed whole, do not count."""

    folder: Path
    has_crashed: bool = True

    @classmethod
    def new(cls, work: Path) -> Self:
        """A guard with no marks, under the folder `work`."""
        folder = work / f"attempts-{uuid.uuid4().hex[:12]}"
        folder.mkdir(parents=True)
        return cls(folder)

    @contextmanager
    def task(self, name: str) -> Iterator[Self]:
        """The guard for one task, wary only if it has died before: a file a meter would swamp a shared disk."""
        mark = self.folder / f"{name}-0"
        has_died = mark.exists()
        with _marked(mark):
            yield replace(self, has_crashed=has_died)

    def run(self, meter: str, step: Callable[[], T], label: object = "") -> T | None:
        """``step()``, or None if this meter has used up its chances. `label` tells concurrent steps apart."""
        if not self.has_crashed:
            return step()
        verdict = self.folder / f"{meter_hash(meter):x}"
        if verdict.exists():
            return None
        for chance in range(_CHANCES):
            mark = verdict.with_name(f"{verdict.name}-{label}-{chance}")
            if not mark.exists():
                with _marked(mark):
                    return step()
        verdict.touch()
        return None

    def count(self) -> int:
        """A number that grows as marks are left behind."""
        return sum(not path.name.endswith("-0") for path in self.folder.iterdir())


@dataclass(frozen=True, kw_only=True)
class GuardedStage:
    """Settings for a stage's tasks. A task does each meter's work through `guard`."""

    guard: CrashGuard

    def run(self, runner: Runner, name: str, task: Callable[..., T], items: Sequence[Any], *arguments: Any) -> list[T]:
        """``task(self, *arguments, item)`` for each item, on the cluster."""
        attempt = partial(self._attempt, name, task, arguments)
        return runner.run(name, attempt, list(enumerate(items)), culprits=self.guard.count)

    def _attempt(self, name: str, task: Callable[..., T], arguments: tuple[Any, ...], numbered: tuple[int, Any]) -> T:
        number, item = numbered
        with self.guard.task(f"{name}-{number}") as guard:
            return task(replace(self, guard=guard), *arguments, item)


@contextmanager
def _marked(mark: Path) -> Iterator[None]:
    mark.touch()
    try:
        yield
    finally:
        mark.unlink(missing_ok=True)
