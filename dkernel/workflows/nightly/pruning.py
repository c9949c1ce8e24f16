"""Deleting old forecasts, summaries and ingested files."""

import os
import time
from pathlib import Path

from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.records import ISSUED, LOOK_BACKS, by_origin
from dkernel.engine.summaries import NightlyFiles
from dkernel.timegrid import Span
from dkernel.workflows.nightly.inbox import DONE


def prune_files(fleet: Fleet, origin: int) -> dict[str, int]:
    """Delete what is older than ``[nightly]`` says, and count it. The age of a result is that of its origin."""
    output, settings, nights = fleet.job.output, fleet.job.nightly, NightlyFiles(fleet.job.output)
    # Neither a misdated file nor a mistyped origin may make everything look old.
    now = min(fleet.grid.time(min(origin, fleet.end)).timestamp(), time.time())

    def older(folder: Path, suffix: str, age: Span | None) -> list[Path]:
        files = by_origin(folder, suffix).items()
        return [path for when, path in files if age and when.timestamp() < now - age.seconds]

    old = {
        "forecasts": [
            path
            for name in (ISSUED, LOOK_BACKS)
            for path in older(output / name, ".parquet", settings.prune_forecasts_after)
        ],
        "summaries": older(nights.folder, ".json", settings.prune_summaries_after),
        "inbox": _ingested_before(settings.inbox / DONE, settings.prune_inbox_after),
    }
    # While a forecast stays, so do its scores: the next night would only work them out again.
    staying = {path.name for path in set(by_origin(output / ISSUED).values()).difference(old["forecasts"])}
    old["scores"] = [
        p for p in older(nights.scores, ".parquet", settings.prune_summaries_after) if p.name not in staying
    ]
    for paths in old.values():
        for path in paths:
            path.unlink(missing_ok=True)
    return {name: len(paths) for name, paths in old.items() if paths}


def _ingested_before(done: Path, age: Span | None) -> list[Path]:
    """The inbox sets a file's modification time when it moves it to `done`."""
    if age is None:
        return []
    files = (Path(folder, name) for folder, _, names in os.walk(done) for name in names)
    return [path for path in files if path.lstat().st_mtime < time.time() - age.seconds]
