"""Reading one table of loads or covariates. Loads are staged, which any process can do, and added in a second step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import SpooledTemporaryFile, TemporaryDirectory

import pandas as pd

from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Context, Pool
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.series import Readings
from dkernel.store.overlay import Changes
from dkernel.store.staging import Staged
from dkernel.store.writer import Writer
from dkernel.workflows.ingest.facts import Facts, Settings
from dkernel.workflows.ingest.gridding import stage_loads
from dkernel.workflows.ingest.layouts import Layouts, Outline, Recalled
from dkernel.workflows.ingest.meters import name_the_meter

_SPOOL_IN_MEMORY = 2**25


@dataclass(frozen=True)
class Request:
    """What an ingest was given: the options, and the counts of files and of their folders."""

    options: ReadOptions
    n_files: int
    n_folders: int


@dataclass
class Summary:
    """What a table held, without its values.

    Attributes
    ----------
    names, notes, skipped, conflicts
        See `Readings`.
    n_values : int
    may_be_anonymous : bool
        Whether nothing in it tells its series from those of another meter's or station's file.
    """

    outline: Outline
    recalled: Recalled
    names: list[str]
    notes: list[str]
    first_rows: pd.DataFrame
    n_values: int = 0
    skipped: int = 0
    conflicts: int = 0
    may_be_anonymous: bool = False

    @classmethod
    def of(cls, table: Table, recalled: Recalled, readings: Readings, first_rows: pd.DataFrame) -> "Summary":
        """After the last of the `readings` was taken."""
        is_load = recalled.options.is_load
        return cls(
            Outline.of(table),
            recalled,
            readings.names,
            recalled.learnt.once([*recalled.notes, *readings.notes]),
            first_rows,
            int(readings.counts.sum()),
            readings.skipped,
            readings.conflicts,
            not readings.has_ids and len(readings.names) <= 2 if is_load else not any(readings.sites),
        )


@dataclass
class Loads:
    """A table of loads that has been read, and the store's settings after it."""

    summary: Summary
    staged: Staged
    is_estimate: bool
    settings: Settings


class Reader:
    """Reads tables for a store. With a `pool`, its workers parse the parts of a large file."""

    def __init__(self, writer: Writer, request: Request, pool: Pool | None = None) -> None:
        self._writer, self._request, self._pool = writer, request, pool
        self.facts = Facts(writer)
        self.layouts = Layouts(self.facts, request.options)

    def read_loads(self, table: Table, recalled: Recalled, is_member: bool) -> Loads:
        """Stage a table's loads. Of the store, only the `Settings` change."""
        with self.readings(table, recalled, is_member) as readings:
            staged, first_rows = stage_loads(self.facts, readings, recalled.options)
        summary = Summary.of(table, recalled, readings, first_rows)
        return Loads(summary, staged, readings.is_estimate, self.facts.settings())

    def add_loads(self, loads: Loads) -> Changes:
        """Give the writer loads that were read here or elsewhere. The tally is known after its next flush."""
        vars(self._writer.manifest).update(loads.settings._asdict())
        self.layouts.remember(loads.summary.outline, loads.summary.recalled)
        return self._writer.add_loads(loads.summary.names, loads.staged, only_gaps=loads.is_estimate)

    @contextmanager
    def readings(self, table: Table, recalled: Recalled, is_member: bool) -> Iterator[Readings]:
        """The table's series under their final names."""
        options, source, known, scratch = recalled.options, table.source, self.facts.settings(), self._writer.scratch
        with SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(scratch)) as spool, self._own_pool() as pool:
            context = Context(known.timezone, known.step, self.facts, recalled.learnt, pool)
            readings = Readings(table, options, context, spool)
            if known.step is None:  # Weather in UTC must not decide the calendar of the loads.
                own = readings.timezone if options.is_load and readings.timezone != "UTC" else None
                self._writer.manifest.timezone = options.timezone or own or known.timezone or readings.timezone
            if readings.heading is not None and (options.is_load or not readings.heading):
                is_alone = self._request.n_files == 1 and not is_member and not source.parts[1:]
                name_the_meter(self.facts, readings, source, is_alone, is_member or self._request.n_folders > 1)
            yield readings

    @contextmanager
    def _own_pool(self) -> Iterator[Pool | None]:
        """The pool, with a folder that lasts for one table."""
        if self._pool is None:
            yield None
            return
        with TemporaryDirectory(dir=self._pool.folder, ignore_cleanup_errors=True) as folder:
            Path(folder).chmod(self._pool.folder.stat().st_mode)  # A shared cluster's workers may be another user's.
            yield replace(self._pool, folder=Path(folder))
