"""One ingest: each file's tables into the store, and the tally."""

from dataclasses import replace
from pathlib import Path
from tempfile import SpooledTemporaryFile

import pandas as pd

from dkernel.errors import InputError, listing
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import NoTable, Table
from dkernel.readers.context import WARNING, Context
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.attributes import read_attributes
from dkernel.readers.values.series import Readings
from dkernel.store.plain import is_export, restore
from dkernel.store.writer import Writer
from dkernel.wording import counted
from dkernel.workflows.ingest import choosing
from dkernel.workflows.ingest.covariates import add_covariates
from dkernel.workflows.ingest.gridding import add_loads
from dkernel.workflows.ingest.layouts import Layouts, Recalled
from dkernel.workflows.ingest.meters import FEW, name_the_meter

_SPOOL_IN_MEMORY = 2**25


class Run:
    """Reads `files` with the `given` options. Covariates after `arrived` are kept as issued then.

    Attributes
    ----------
    notes, first_rows : dict
        For each table's label.
    role : str
        What the last table held.
    skipped, conflicts : int
    """

    def __init__(self, writer: Writer, given: ReadOptions, files: list[Source], arrived: int | None) -> None:
        self.notes: dict[str, list[str]] = {}
        self.first_rows: dict[str, pd.DataFrame] = {}
        self.role, self.skipped, self.conflicts = given.role or "load", 0, 0
        self._writer, self._files, self._arrived = writer, files, arrived
        self._given, self._layouts = given, Layouts(writer, given)
        self._n_folders = len({file.path.parent for file in files})
        self._first_files: dict[str, tuple[str, int]] = {}
        self._headings: set[tuple[str, ...]] = set()
        self._passed_over: list[str] = []
        self._put_off: dict[str, tuple[str, ...]] = {}

    def read(self) -> None:
        """Add the files. Tables that may only describe the data wait, and are read if they prove to be data."""
        waiting = []
        for file in self._files:
            count = len(self._put_off)
            if isinstance(file.data, Path) and is_export(file.data):
                self._add_export(file, file.data)
            else:
                self._add_file(file, None)
            waiting += [file] * (len(self._put_off) > count)
        due = {label for label, headings in self._put_off.items() if headings in self._headings or not self._headings}
        for label in self._put_off.keys() - due:
            self.notes[label] = [f"{WARNING}skipped, because its times keep no step, unlike the other tables'"]
        for file in waiting if due else ():
            self._add_file(file, due)
        if self._passed_over and not self._headings:
            raise InputError(self._passed_over[0])

    def _add_export(self, file: Source, folder: Path) -> None:
        """Without a role, all of the store that it came from. Its loads have been judged once, and are not again."""
        given = self._given
        if given.role != "covariates" or given.given().keys() - {"role", "timezone"}:
            self._add_file(replace(file, prescribed={"register": bool(given.register)}), None)
            if given.role is not None:
                return
        try:
            names = restore(folder, self._writer, attributes=given.role is None)
        except (InputError, OSError, KeyError, ValueError, RuntimeError) as error:
            cause = error if isinstance(error, InputError) else f"It is damaged ({error!r}). Export it again."
            raise InputError(f"{file.label}: {cause} The store is unchanged.") from None
        notes = [note for note in self.notes.get(file.label, []) if not note.startswith("ignored the variables")]
        self.notes[file.label] = notes + [f"restored {listing(names)} as they were exported"] * bool(names)

    def _add_file(self, file: Source, due: set[str] | None) -> None:
        """Add whatever a file holds, or only the tables with the labels in `due`."""
        label, flags = file.label, ""
        try:
            options = self._layouts.opening(file)
            for source in choosing.members(file, options.table):
                label, is_member = source.label, source.label != file.label
                try:
                    for table in choosing.tables(source, options):
                        label = table.source.label
                        if label in due if due is not None else self._is_due(table, options, is_member):
                            flags = (recalled := self._layouts.recall(table, options)).flags
                            self._add_table(table, recalled, is_member)
                except NoTable as error:
                    if not source.optional:
                        raise
                    self.notes[label] = ["skipped, because it has no table of readings"]
                    self._passed_over.append(f"{label}: {error} The store is unchanged.")
                label, flags = file.label, ""
        except InputError as error:
            memory = f" It was read with {flags}, like an earlier file; --forget reads it without." * bool(flags)
            choice = " --table chooses among the file's tables." * (
                label != file.label and not isinstance(error, NoTable)
            )
            raise InputError(f"{label}: {error}{memory}{choice} The store is unchanged.") from None

    def _is_due(self, table: Table, options: ReadOptions, is_member: bool) -> bool:
        source = table.source
        if source.is_chosen or options.role == "meters":
            return True
        if source.is_minor:
            self.notes[source.label] = [
                f"{WARNING}skipped, because the file has a longer table with other headings; "
                f"--table {source.parts[-1]} reads this one"
            ]
            return False
        may_be_aside = (is_member or source.optional) and tuple(table.names) not in self._headings
        if may_be_aside and choosing.is_side_table(table, options):
            self._put_off[source.label] = tuple(table.names)
            return False
        return True

    def _add_table(self, table: Table, recalled: Recalled, is_member: bool) -> None:
        writer, options = self._writer, recalled.options
        if options.role == "meters":
            attributes, notes = read_attributes(table, options)
            writer.add_attributes(attributes)
            first_rows = attributes.head(5).rename_axis("meter").reset_index(allow_duplicates=True)
        else:
            # The store's disk has room for the data; a cluster's temporary folder may not.
            with SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(writer.path)) as spool:
                context = Context(writer.manifest.timezone, writer.manifest.step, writer.meters, recalled.learnt)
                readings, before = Readings(table, options, context, spool), replace(writer.changes)
                first_rows = self._add_readings(readings, options, table.source, is_member)
            corrected = writer.changes.corrected - before.corrected
            if recalled.is_named and corrected > max(writer.changes.unchanged - before.unchanged, FEW):
                raise InputError(
                    f"It would replace {counted(corrected, 'value')} of {options.meter!r}, a name that was recalled "
                    "and not given. Give --meter: that name if the file corrects them, or else its own."
                )
            notes = recalled.learnt.once([*recalled.notes, *readings.notes])
            self.skipped, self.conflicts = self.skipped + readings.skipped, self.conflicts + readings.conflicts
        memory = [f"read with {recalled.flags}, like an earlier file (--forget reads it without)"] * bool(
            recalled.flags
        )
        label = table.source.label
        self.notes[label] = list(dict.fromkeys([*self.notes.get(label, []), *memory, *notes]))
        self.first_rows.setdefault(label, first_rows)
        self.role = options.role or "load"
        self._headings.add(tuple(table.names))
        self._layouts.remember(table, recalled)

    def _add_readings(self, readings: Readings, options: ReadOptions, source: Source, is_member: bool) -> pd.DataFrame:
        writer, manifest, before = self._writer, self._writer.manifest, self._writer.changes.corrected
        if manifest.grid is None:  # Weather in UTC must not decide the calendar of the loads.
            own = readings.timezone if options.is_load and readings.timezone != "UTC" else None
            manifest.timezone = options.timezone or own or manifest.timezone or readings.timezone
        if readings.heading is not None and (options.is_load or not readings.heading):
            is_alone = len(self._files) == 1 and not is_member and not source.parts[1:]
            name_the_meter(writer, readings, source, is_alone, among_folders=is_member or self._n_folders > 1)
        if options.is_load:
            first_rows = add_loads(writer, readings, options)
        else:
            first_rows = add_covariates(writer, readings, options, self._arrived)
        if corrected := writer.changes.corrected - before:
            readings.notes.append(f"replaced {counted(corrected, 'different value')} that the store had")
        if options.is_load and not readings.has_ids and len(readings.names) <= 2:
            if (other := self._overwritten(readings, source, corrected)) and not options.meter:
                raise InputError(
                    f"It gives {readings.names[0]!r} other values than {other} does. If each file is a meter, give "
                    "--meter '{file}'; if it corrects that file, ingest it on its own."
                )
        elif not (options.is_load or any(readings.sites)) and (other := self._overwritten(readings, source, corrected)):
            readings.notes.append(
                f"{WARNING}it replaces most of what {other} gives {readings.names[0]!r}. If each file is a weather "
                "station, give --site '{file}'; if each is a forecast, give its --issued"
            )
        return first_rows

    def _overwritten(self, readings: Readings, source: Source, corrected: int) -> str | None:
        """The earlier file of this run whose values of the first series this one has mostly replaced."""
        count = int(readings.counts.sum())
        other, size = self._first_files.setdefault(readings.names[0], (source.label, count))
        return other if other != source.label and 2 * corrected > max(count, size, 24) else None
