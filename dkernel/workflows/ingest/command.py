"""`dkernel ingest`: users' files into a store."""

import codecs
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import Any, Literal

import numpy as np
import pandas as pd

from dkernel.errors import InputError, suggest
from dkernel.readers import units
from dkernel.readers.containers.archives import unpack
from dkernel.readers.containers.formats import open_tables
from dkernel.readers.containers.sources import Source, find_files
from dkernel.readers.containers.tables import NoTable
from dkernel.readers.layout.naming import name_from_file
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.attributes import read_attributes
from dkernel.readers.values.series import Readings
from dkernel.readers.words import counted
from dkernel.store.reader import Store
from dkernel.store.writer import Writer, updating
from dkernel.timegrid import DAY, HOUR, Span, check_timezone
from dkernel.workflows.ingest.gridding import add_covariates, add_loads

logger = logging.getLogger(__name__)

_SPOOL_IN_MEMORY = 2**25
_FEW = 12  # values, which are taken for corrections and not for a new meter


@dataclass(frozen=True)
class IngestResult:
    """What an ingest did.

    Attributes
    ----------
    added, corrected, unchanged : int
        Values that were new, that replaced a different one, and that the store had already.
    notes : dict
        For each file, what was understood and what was skipped.
    skipped : int
        Values that had no time, or one off the grid.
    conflicts : int
        Values that lost to a different one in a later row of the same file.
    """

    added: int
    corrected: int
    unchanged: int
    notes: dict[str, list[str]]
    skipped: int = 0
    conflicts: int = 0


def ingest(
    files: str | PathLike[str] | Iterable[str | PathLike[str]],
    store: str | PathLike[str],
    *,
    role: Literal["load", "covariates", "meters"] = "load",
    timezone: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    time_column: str | None = None,
    meter_column: str | None = None,
    value_column: str | None = None,
    dayfirst: bool | None = None,
    unit: str | None = None,
    step: str | None = None,
    fill: Literal["linear", "hold"] | None = None,
    clock: str | None = None,
    meter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> IngestResult:
    """Add files, folders or patterns to a store, creating it if need be: all of them, or none.

    A value replaces the stored one for the same meter and time, and an empty cell changes nothing,
    so an ingest is safe to repeat. The arguments are the flags of ``dkernel ingest``; `role` is
    its ``--as``.
    """
    flags = {name: value for name, value in locals().items() if name not in ("files", "store")}
    paths = [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]
    if not paths:
        raise InputError("There is nothing to ingest. Give at least one file.")
    return ingest_files(paths, Path(store), read_options(flags))


def read_options(flags: Mapping[str, Any]) -> ReadOptions:
    """The checked form of the keyword arguments of `ingest`."""
    given = {name: value for name, value in flags.items() if value not in (None, "")}
    choices = {"role": ("load", "covariates", "meters"), "stamps": ("start", "end"), "fill": ("linear", "hold")}
    for name, allowed in (choices | {"decimal": (".", ",")}).items():
        if (value := given.get(name, allowed[0])) not in allowed:
            raise InputError(f"--{name.replace('role', 'as')} cannot be {value!r}. {suggest(value, allowed)}")
    checks: dict[str, Callable[[str], Any]] = {"encoding": _check_encoding, "unit": units.standard, "step": _check_step}
    checks |= dict.fromkeys(("timezone", "clock"), check_timezone)
    return ReadOptions(**{name: checks[name](value) if name in checks else value for name, value in given.items()})


def ingest_files(
    paths: list[Path], store: Path, options: ReadOptions, vet: Callable[[Writer, list[str]], None] | None = None
) -> IngestResult:
    """As `ingest`. `vet` sees the changes and the notes before anything is published, and may raise to stop that."""
    sources = find_files(paths)
    with updating(store.absolute()) as writer:
        run = _Run(writer, options, sources)
        for source in sources:
            run.add(source)
        if run.passed_over and not run.tables:
            raise InputError(run.passed_over[0])
        if vet:
            vet(writer, [note for notes in run.notes.values() for note in notes])
        if pairs := similar_ids(writer):
            logger.warning(
                "New ids differ from known ones only in their spelling, such as %r and %r, and are now meters of their "
                "own (%d in all). If they are the same meters, pair them in data.successors.",
                *next(iter(pairs.items())),
                len(pairs),
            )
    changes = writer.changes
    return IngestResult(changes.added, changes.corrected, changes.unchanged, run.notes, run.skipped, run.conflicts)


def similar_ids(writer: Writer) -> dict[str, str]:
    """The known id that each new one matches but for case, spacing and leading zeros, unless both were given."""

    def plain(meter: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)", "", re.sub(r"\.0+$|[\s_-]", "", meter.casefold()))

    if not (new := writer.new_meters):
        return {}
    absent = {plain(meter): meter for meter in writer.meters - writer.given.keys()}
    return {meter: absent[plain(meter)] for meter in new if plain(meter) in absent}


class _Run:
    """One ingest, and its tally."""

    def __init__(self, writer: Writer, options: ReadOptions, sources: list[Source]) -> None:
        self.writer, self.options = writer, options
        self.notes: dict[str, list[str]] = {}
        self.passed_over: list[str] = []
        self._first_files: dict[str, tuple[str, int]] = {}
        self.tables = self.skipped = self.conflicts = 0
        self._files, self._folders = len(sources), len({source.path.parent for source in sources})

    def add(self, file: Source) -> None:
        """Add whatever a file holds."""
        label = file.label
        try:
            for source in unpack(file):
                label = source.label
                try:
                    self.notes.setdefault(label, []).extend(self._add_source(source, source.label != file.label))
                    self.tables += 1
                except NoTable as error:
                    if not source.optional:
                        raise
                    self.notes[label] = ["skipped, because it has no table of readings"]
                    self.passed_over.append(f"{label}: {error} The store is unchanged.")
                label = file.label
        except InputError as error:
            raise InputError(f"{label}: {error} The store is unchanged.") from None

    def _add_source(self, source: Source, is_member: bool) -> list[str]:
        if self.options.role == "meters":
            attributes, notes = read_attributes(source, self.options)
            self.writer.add_attributes(attributes)
            return notes
        notes = []
        for table in open_tables(source, self.options):
            # The store's disk has room for the data; a cluster's temporary folder may not.
            with SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(self.writer.path)) as spool:
                readings = Readings(table, self.options, self.writer.manifest.timezone, spool)
                self._add_readings(readings, source, is_member)
            notes += [note for note in readings.notes if note not in notes]
            self.skipped, self.conflicts = self.skipped + readings.skipped, self.conflicts + readings.conflicts
        return notes

    def _add_readings(self, readings: Readings, source: Source, is_member: bool) -> None:
        writer, options, manifest = self.writer, self.options, self.writer.manifest
        is_load, before = options.role == "load", writer.changes.corrected
        if manifest.grid is None:  # Weather in UTC must not decide the calendar of the loads.
            own = readings.timezone if is_load and readings.timezone != "UTC" else None
            manifest.timezone = options.timezone or own or manifest.timezone or readings.timezone
        if readings.heading is not None and (is_load or not readings.heading):
            self._name_the_meter(readings, source, is_member)
        (add_loads if is_load else add_covariates)(writer, readings, options)
        if corrected := writer.changes.corrected - before:
            readings.notes.append(f"replaced {counted(corrected, 'different value')} that the store had")
        if is_load and not readings.has_ids and len(readings.names) <= 2:
            count = int(readings.counts.sum())
            other, size = self._first_files.setdefault(readings.names[0], (source.label, count))
            if other != source.label and 2 * corrected > max(count, size, 24) and not options.meter:
                raise InputError(
                    f"It gives {readings.names[0]!r} other values than {other} does. If each file is a meter, give "
                    "--meter '{file}'; if it corrects that file, ingest it on its own."
                )

    def _name_the_meter(self, readings: Readings, source: Source, is_member: bool) -> None:
        """Name the one meter of a table whose heading, like "kWh", could be any meter's."""
        known, is_alone = self.writer.meters, self._files == 1 and not is_member
        first, last = readings.seconds[[0, -1]].tolist()
        years = range(pd.Timestamp(first, unit="s").year - 1, pd.Timestamp(last, unit="s").year + 2)
        name = name_from_file(source.path, years, among_folders=is_member or self._folders > 1)
        # A grid operator's "Demand" is a series in its own right.
        is_system = readings.names[0].casefold() == "demand" and is_alone
        if name is None or (name not in known and (is_system or readings.names[0] in known)):
            return
        reason = "its file"
        if name not in known and len(known) == 1 and self._is_the_only_meter(readings, is_alone):
            name, reason = next(iter(known)), "the store's only meter, whose readings it carries on or repeats"
        readings.names = [name]
        readings.notes.append(f"named the meter after {reason} (--meter names another)")

    def _is_the_only_meter(self, readings: Readings, is_alone: bool) -> bool:
        """Whether the readings carry on where those of a store's one meter end, correct a few, or repeat them."""
        grid, manifest, (first, last) = self.writer.grid, self.writer.manifest, readings.seconds[[0, -1]]
        start, stop = grid.seconds(manifest.first), grid.seconds(manifest.stop)
        overlap = min(last, stop) - max(first, start)
        if -(DAY if is_alone else HOUR) <= overlap <= min(last - first, stop - start) / 10 * is_alone:
            return True
        if is_alone and len(readings.seconds) <= _FEW < manifest.stop - manifest.first:
            return True
        if overlap <= 0 or not (published := Store(self.writer.path)).meters:
            return False
        stored = published.slices(1)[0].read(manifest.first, manifest.stop)[0]
        places = (readings.seconds - start) // grid.step - readings.ends
        inside = (places >= 0) & (places < len(stored))
        old, new = stored[places[inside]], readings.first_series()[inside]
        telling = ~np.isnan(old) & (new != 0)
        return bool(telling.any() and np.mean(old[telling] == new[telling]) >= 0.9)


def _check_step(step: str) -> int:
    if not (seconds := Span.parse(step).seconds):
        raise InputError("--step must be longer than zero, such as 30min.")
    return seconds


def _check_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise InputError(f"--encoding {name!r} is not known. Give one such as cp1252, cp1251 or utf-16.") from None
    return codecs.lookup(name).name
