"""`dkernel ingest`: users' files, frames and datasets into a store."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import date
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.connect import ClusterFile, running
from dkernel.errors import InputError, listing
from dkernel.readers.containers.sources import Source, find_files, object_source
from dkernel.readers.context import WARNING
from dkernel.readers.objects.frames import library
from dkernel.readers.options import ReadOptions, Role, instant, read_options
from dkernel.store.writer import Writer, updating
from dkernel.workflows.ingest.meters import similar_ids
from dkernel.workflows.ingest.run import Run

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

Column = str | int
_WARNINGS_LOGGED = 10
_NOT_FLAGS = ("files", "store", "arrived", "dry_run", "client", "cluster", "workers", "progress")
# Of the work that a cluster shares out and threads do not.
_FILE_SECONDS, _BYTE_SECONDS = 0.02, 1e-8


@dataclass(frozen=True)
class IngestResult:
    """What an ingest did, or in a dry run would do.

    Attributes
    ----------
    added, corrected, unchanged : int
        Values that were new, that replaced a different one, and that the store had already.
    notes : dict
        For each file, what was understood, what was skipped, and what is in doubt.
    skipped : int
        Values that had no time, had one off the grid, or were codes for a missing value.
    conflicts : int
        Values that lost to a different one in a later row of the same file.
    role : {"load", "covariates", "meters"}
        What the last file held.
    first_rows : dict
        For each file, a frame of its first values as they are stored.
    """

    added: int
    corrected: int
    unchanged: int
    notes: dict[str, list[str]]
    skipped: int = 0
    conflicts: int = 0
    role: str = "load"
    first_rows: dict[str, pd.DataFrame] = field(default_factory=dict, repr=False, compare=False)

    @property
    def warnings(self) -> dict[str, list[str]]:
        """The doubts among the `notes`, for the files that have some."""
        found = {
            file: [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
            for file, notes in self.notes.items()
        }
        return {file: doubts for file, doubts in found.items() if doubts}


@dataclass(frozen=True)
class Where:
    """The arguments of `running`. If they choose nothing, `may_start` lets many files start a local cluster.

    A script that has no ``if __name__ == "__main__"`` cannot start one, so that is for the command line.
    """

    client: "Client | Runner | None" = None
    cluster: ClusterFile | None = None
    workers: int | None = None
    progress: Progress | None = None
    may_start: bool = False

    def runner(self, sources: list[Source]) -> AbstractContextManager[Runner]:
        """What reads these files."""
        sizes = sorted(source.size for source in sources if source.size is not None)[:-1] * self.may_start
        seconds = _FILE_SECONDS * len(sizes) + _BYTE_SECONDS * sum(sizes)
        return running(self.client, self.cluster, self.workers, self.progress, seconds)


def ingest(
    files: Any,
    store: str | PathLike[str],
    *,
    role: Role | None = None,
    timezone: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    time_column: Column | Sequence[Column] | None = None,
    meter_column: Column | None = None,
    value_column: Column | Sequence[Column] | None = None,
    dayfirst: bool | None = None,
    unit: str | None = None,
    step: str | None = None,
    fill: Literal["linear", "hold"] | None = None,
    clock: str | None = None,
    meter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    table: str | int | None = None,
    separator: str | None = None,
    header_row: int | None = None,
    time_format: str | None = None,
    skipped_hour: Literal["drop", "refuse"] | None = None,
    channel_column: Column | None = None,
    ignore_column: Column | Sequence[Column] | None = None,
    sum_columns: bool | None = None,
    register: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    covariate: str | None = None,
    site_column: Column | None = None,
    site: str | None = None,
    issued_column: Column | None = None,
    issued: str | date | None = None,
    forget: bool = False,
    arrived: str | date | None = None,
    dry_run: bool = False,
    client: "Client | None" = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> IngestResult:
    """Add data to a store, creating it if need be: all of it, or none.

    A value replaces the stored one for the same meter and time, and an empty cell changes nothing,
    so an ingest is safe to repeat. The keywords are the flags of ``dkernel ingest``; `role` is
    its ``--as``. Doubts are logged as warnings.

    Parameters
    ----------
    files : path, frame, dataset, or a list of them
        Files, folders and patterns; frames of pandas, Polars, Dask or Arrow; xarray's datasets and arrays.
    store : path
    arrived : time, optional
        When the data came. Covariates after that time, and without an issue time, are kept as issued then.
    client, cluster, workers, progress
        See `train`. Without a client, a cluster or workers, it runs in threads of this process. Workers must reach
        the files and the store. The outcome is the same.
    """
    flags = {name: value for name, value in locals().items() if name not in _NOT_FLAGS}
    where = Where(client, cluster, workers, progress)
    result = ingest_files(files, Path(store), read_options(flags), arrived=arrived, dry_run=dry_run, where=where)
    doubts = [(file, doubt) for file, own in result.warnings.items() for doubt in own]
    for file, doubt in doubts[:_WARNINGS_LOGGED]:
        logger.warning("%s: %s.", file, doubt)
    if len(doubts) > _WARNINGS_LOGGED:
        logger.warning("%d more are in the result's `warnings`.", len(doubts) - _WARNINGS_LOGGED)
    return result


def ingest_files(
    files: Any,
    store: Path,
    options: ReadOptions,
    vet: Callable[[Writer, list[str]], None] | None = None,
    *,
    arrived: float | str | date | None = None,
    dry_run: bool = False,
    where: Where | None = None,
) -> IngestResult:
    """As `ingest`, without logging the doubts. `arrived` may be in seconds since 1970.

    `vet` sees the changes and the notes before anything is published, and may raise to stop that.
    """
    sources = _sources(files)
    subject = listing([source.path.name if source.data is None else source.label for source in sources], 3)
    with updating(store.absolute(), "ingest", subject, dry_run=dry_run) as writer:
        if isinstance(arrived, str | date):
            arrived = instant(arrived, writer.manifest.timezone or options.timezone or "UTC")
        with (where or Where()).runner(sources) as runner:
            run = Run(writer, options, sources, None if arrived is None else int(arrived), runner)
            run.read()
        tally = run.tally
        if vet:
            vet(writer, [note for notes in tally.notes.values() for note in notes])
        if pairs := similar_ids(writer):
            logger.warning(
                "New ids differ from known ones only in their spelling, such as %r and %r, and are now meters of their "
                "own (%d in all). If they are the same meters, pair them in data.successors.",
                *next(iter(pairs.items())),
                len(pairs),
            )
    changes = writer.changes
    return IngestResult(
        changes.added,
        changes.corrected,
        changes.unchanged,
        tally.notes,
        tally.skipped,
        tally.conflicts,
        tally.role,
        tally.first_rows,
    )


def _sources(files: Any) -> list[Source]:
    is_one = library(files) or isinstance(files, str | PathLike | dict) or not isinstance(files, Iterable)
    if not (items := [files] if is_one else list(files)):
        raise InputError("There is nothing to ingest. Give at least one file.")
    sources = []
    for number, item in enumerate(items, 1):
        if isinstance(item, str | PathLike):
            sources += find_files([Path(item)])
        elif library(item):
            sources.append(object_source(item, type(item).__name__ + f" {number}" * (len(items) > 1)))
        else:
            raise InputError(
                f"Data of the type {type(item).__name__} cannot be ingested. Give a path, a frame of pandas, Polars or "
                "Dask, or an xarray dataset."
            )
    return list({source.path if source.data is None else source.label: source for source in sources}.values())
