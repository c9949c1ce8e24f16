"""One ingest: each file's tables into the store, in order."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError, listing
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import NoTable, Table
from dkernel.readers.context import WARNING, Learnt, Pool
from dkernel.readers.options import ReadOptions
from dkernel.readers.values.attributes import read_attributes
from dkernel.store.overlay import Changes
from dkernel.store.plain import is_export, restore
from dkernel.store.writer import Writer
from dkernel.workflows.ingest import choosing
from dkernel.workflows.ingest.ahead import ReadAhead, next_round, read_ahead
from dkernel.workflows.ingest.covariates import add_covariates
from dkernel.workflows.ingest.layouts import Outline, Recalled
from dkernel.workflows.ingest.reading import Loads, Reader, Request, Summary
from dkernel.workflows.ingest.tally import Tally

# Staged loads wait for others of their tiles. On a cluster the bytes are for each worker.
_STAGED_BYTES, _STAGED_TABLES = 2**31, 8192
_MOST_WASTED_ROUNDS = 2


class _Refusal(InputError):
    """One whose message names its file."""


class Run:
    """Reads `files` with the `given` options, and fills in `tally`. Covariates after `arrived` count as issued then."""

    def __init__(
        self, writer: Writer, given: ReadOptions, files: list[Source], arrived: int | None, runner: Runner
    ) -> None:
        self.tally = Tally(given.role or "load")
        self._writer, self._given, self._files, self._arrived, self._runner = writer, given, files, arrived, runner
        self._request = Request(given, len(files), len({file.path.parent for file in files}))
        self._workers, self._has_workers, pool = runner.workers, bool(runner.client or runner.forked), None
        if self._has_workers:
            writer.mapper = partial(runner.run, "write tiles")
            pool = Pool(partial(runner.run, "read parts"), self._workers, writer.scratch)
        self._reader = Reader(writer, self._request, pool)
        self._unsettled: list[tuple[str, Summary, Changes]] = []
        self._headings: set[tuple[str, ...]] = set()
        self._passed_over: list[str] = []
        self._put_off: dict[str, tuple[str, ...]] = {}
        self._waiting: dict[str, Source] = {}

    def read(self) -> None:
        """Add the files. Tables that may only describe the data wait, and are read if they prove to be data."""
        try:
            self._add_in_rounds()
            self._add_put_off()
            self._settle()
        except _Refusal as error:
            raise InputError(str(error)) from None
        if self._passed_over and not self._headings:
            raise InputError(self._passed_over[0])

    def _add_put_off(self) -> None:
        due = {label for label, headings in self._put_off.items() if headings in self._headings or not self._headings}
        for label in sorted(self._put_off.keys() - due):
            self.tally.notes[label] = [f"{WARNING}skipped, because its times keep no step, unlike the other tables'"]
        for file in self._waiting.values() if due else ():
            self._add_file(file, due)

    def _add_in_rounds(self) -> None:
        files, done, wasted = self._files, 0, 0
        total_bytes = sum(file.size or 0 for file in files)
        may_read_ahead = self._has_workers and self._given.role in (None, "load")
        while done < len(files):
            # The first files decide the grid and the layout, and so how the others are read.
            is_ready = done >= 2 or (done == 1 and len(self._writer.meters) > 1)
            # Running totals carry on from each file to the next, so such files would all be read again.
            has_totals = may_read_ahead and any(
                layout["learnt"].get("last") for layout in self._writer.manifest.layouts.values()
            )
            is_worthwhile = may_read_ahead and is_ready and wasted < _MOST_WASTED_ROUNDS and not has_totals
            chosen = next_round(files, done, total_bytes, self._workers) if is_worthwhile else []
            if len(chosen) > 1:
                self._settle()
                self._writer.flush()
                found = read_ahead(self._runner, self._writer, self._request, chosen)
                wasted = 0 if 2 * sum(map(self._take, chosen, found)) > len(chosen) else wasted + 1
            elif isinstance((file := files[done]).data, Path) and is_export(file.data):
                self._add_export(file, file.data)
            else:
                self._add_file(file, None)
            done += max(len(chosen), 1)

    def _take(self, file: Source, ahead: ReadAhead) -> bool:
        """Add a file, and say whether all of it was rightly read ahead."""
        taken = 0
        for answers, loads in ahead.tables:
            if not self._reader.facts.agree_with(answers):
                break
            self._add_loads(file, loads)
            taken += 1
        for _, loads in ahead.tables[taken:]:
            loads.staged.discard()
        if not (is_done := ahead.is_whole and taken == len(ahead.tables)):
            self._add_file(file, None, taken, ahead.options if taken else None)
        return is_done

    def _add_export(self, file: Source, folder: Path) -> None:
        """Without a role, all of the store that it came from. Its loads have been judged once, and are not again."""
        given = self._given
        if given.role != "covariates" or given.given().keys() - {"role", "timezone"}:
            self._add_file(replace(file, prescribed={"register": bool(given.register)}), None)
            if given.role is not None:
                return
        self._settle()
        try:
            names = restore(folder, self._writer, attributes=given.role is None)
        except (InputError, OSError, KeyError, ValueError, RuntimeError) as error:
            cause = error if isinstance(error, InputError) else f"It is damaged ({error!r}). Export it again."
            raise InputError(f"{file.label}: {cause} The store is unchanged.") from None
        notes = [note for note in self.tally.notes.get(file.label, []) if not note.startswith("ignored the variables")]
        self.tally.notes[file.label] = notes + [f"restored {listing(names)} as they were exported"] * bool(names)

    def _add_file(self, file: Source, due: set[str] | None, skip: int = 0, options: ReadOptions | None = None) -> None:
        """Add what a file holds, or only the tables with the labels in `due`.

        The first `skip` tables have been added, from the file as opened with `options`.
        """
        label, flags, layouts = file.label, "", self._reader.layouts
        try:
            options = options or layouts.opening(file)
            for source in choosing.members(file, options.table):
                label, is_member = source.label, source.label != file.label
                try:
                    for table in choosing.tables(source, options):
                        label, skip = table.source.label, skip - 1
                        if skip < 0 and (
                            self._is_due(file, table, options, is_member) if due is None else label in due
                        ):
                            flags = (recalled := layouts.recall(table, options)).flags
                            self._add_table(file, table, recalled, is_member)
                except NoTable as error:
                    if not source.optional:
                        raise
                    self.tally.notes[label] = ["skipped, because it has no table of readings"]
                    self._passed_over.append(f"{label}: {error} The store is unchanged.")
                label, flags = file.label, ""
        except _Refusal:
            raise
        except InputError as error:
            if any(table.may_be_anonymous or table.recalled.is_named for _, table, _ in self._unsettled):
                self._settle()  # An earlier table may be refused for what it replaces.
            raise _refusal(error, file.label, label, flags) from None

    def _is_due(self, file: Source, table: Table, options: ReadOptions, is_member: bool) -> bool:
        source = table.source
        if source.is_chosen or options.role == "meters":
            return True
        if source.is_minor:
            self.tally.notes[source.label] = [
                f"{WARNING}skipped, because the file has a longer table with other headings; "
                f"--table {source.parts[-1]} reads this one"
            ]
            return False
        may_be_aside = (is_member or source.optional) and tuple(table.names) not in self._headings
        if may_be_aside and choosing.is_side_table(table, options):
            self._put_off[source.label], self._waiting[file.label] = tuple(table.names), file
            return False
        return True

    def _add_table(self, file: Source, table: Table, recalled: Recalled, is_member: bool) -> None:
        writer, reader, options = self._writer, self._reader, recalled.options
        if options.is_load:
            self._add_loads(file, reader.read_loads(table, recalled, is_member))
            return
        self._settle()
        before = replace(writer.changes)
        if options.role == "meters":
            attributes, notes = read_attributes(table, options)
            writer.add_attributes(attributes)
            first_rows = attributes.head(5).rename_axis("meter").reset_index(allow_duplicates=True)
            summary = Summary(Outline.of(table), recalled, [], notes, first_rows)
        else:
            with reader.readings(table, recalled, is_member) as readings:
                first_rows = add_covariates(writer, readings, options, self._arrived)
            summary = Summary.of(table, recalled, readings, first_rows)
        self.tally.add(summary, writer.changes - before)
        self._headings.add(summary.outline.names)
        reader.layouts.remember(summary.outline, recalled)

    def _add_loads(self, file: Source, loads: Loads) -> None:
        changes = self._reader.add_loads(loads)
        # What was learnt is in the manifest now. It can be as large as the fleet, and thousands of summaries may wait.
        loads.summary.recalled = replace(loads.summary.recalled, learnt=Learnt())
        self._unsettled.append((file.label, loads.summary, changes))
        self._headings.add(loads.summary.outline.names)
        self.tally.notes.setdefault(loads.summary.outline.label, [])
        if self._writer.staged_bytes > _STAGED_BYTES * self._workers or len(self._unsettled) >= _STAGED_TABLES:
            self._settle()

    def _settle(self) -> None:
        """Write the staged loads, which shows what each of their tables has changed."""
        self._writer.flush_loads()
        tables, self._unsettled = self._unsettled, []
        for file, table, changes in tables:
            try:
                self.tally.add(table, changes)
            except InputError as error:
                raise _refusal(error, file, table.outline.label, table.recalled.flags) from None


def _refusal(error: InputError, file: str, table: str, flags: str) -> _Refusal:
    memory = f" It was read with {flags}, like an earlier file; --forget reads it without." * bool(flags)
    choice = " --table chooses among the file's tables." * (table != file and not isinstance(error, NoTable))
    return _Refusal(f"{table}: {error}{memory}{choice} The store is unchanged.")
