"""Finding the meter that kills its worker.

A dying process can report nothing. So a task leaves a mark before it starts on a meter and takes it
away afterwards, and when Dask runs the task again it finds the marks that stayed.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from dkernel.forecasting.seeds import meter_hash

T = TypeVar("T")

# A worker also dies through no fault of its meter's, as when its job is cancelled.
_CHANCES = 3


@dataclass(frozen=True)
class CrashGuard:
    """The marks of one run. Those of an earlier run, which may have been killed whole, do not count."""

    folder: Path

    @classmethod
    def new(cls, work: Path) -> Self:
        """A guard with no marks, under the folder `work`."""
        folder = work / f"attempts-{uuid.uuid4().hex[:12]}"
        folder.mkdir(parents=True)
        return cls(folder)

    def run(self, meter: str, step: Callable[[], T], label: object = "") -> T | None:
        """``step()``, or None if this meter has used up its chances. `label` tells concurrent steps apart."""
        verdict = self.folder / f"{meter_hash(meter):x}"
        if verdict.exists():
            return None
        for chance in range(_CHANCES):
            mark = verdict.with_name(f"{verdict.name}-{label}-{chance}")
            if not mark.exists():
                mark.touch()
                try:
                    return step()
                finally:
                    mark.unlink(missing_ok=True)
        verdict.touch()
        return None

    def count(self) -> int:
        """A number that grows as marks are left behind."""
        return sum(not path.name.endswith("-0") for path in self.folder.iterdir())
