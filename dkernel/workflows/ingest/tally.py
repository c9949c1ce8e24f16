"""What an ingest says of each table, and the refusals that depend on what a table replaced."""

import pandas as pd

from dkernel.errors import InputError
from dkernel.readers.context import WARNING
from dkernel.store.overlay import Changes
from dkernel.wording import counted
from dkernel.workflows.ingest.meters import FEW
from dkernel.workflows.ingest.reading import Summary


class Tally:
    """The notes and the counts of the tables so far.

    Attributes
    ----------
    notes, first_rows : dict
        For each table's label.
    role : str
        What the last table held.
    skipped, conflicts : int
    """

    def __init__(self, role: str) -> None:
        self.notes: dict[str, list[str]] = {}
        self.first_rows: dict[str, pd.DataFrame] = {}
        self.role, self.skipped, self.conflicts = role, 0, 0
        self._first_files: dict[str, tuple[str, int]] = {}

    def add(self, table: Summary, changes: Changes) -> None:
        """Count a table that made these `changes`, or refuse it for them."""
        label, options, flags = table.outline.label, table.recalled.options, table.recalled.flags
        memory = [f"read with {flags}, like an earlier file (--forget reads it without)"] * bool(flags)
        replaced = [] if options.role == "meters" else self._describe_replaced(table, changes)
        self.notes[label] = list(dict.fromkeys([*self.notes.get(label, []), *memory, *table.notes, *replaced]))
        self.first_rows.setdefault(label, table.first_rows)
        self.role = options.role or "load"
        self.skipped += table.skipped
        self.conflicts += table.conflicts

    def _describe_replaced(self, table: Summary, changes: Changes) -> list[str]:
        options, corrected = table.recalled.options, changes.corrected
        notes = [f"replaced {counted(corrected, 'different value')} that the store had"] * bool(corrected)
        other = self._overwritten(table, corrected) if table.may_be_anonymous else None
        if other and not options.is_load:
            notes.append(
                f"{WARNING}it replaces most of what {other} gives {table.names[0]!r}. If each file is a weather "
                "station, give --site '{file}'; if each is a forecast, give its --issued"
            )
        elif other and not options.meter:
            raise InputError(
                f"It gives {table.names[0]!r} other values than {other} does. If each file is a meter, give "
                "--meter '{file}'; if it corrects that file, ingest it on its own."
            )
        if table.recalled.is_named and corrected > max(changes.unchanged, FEW):
            raise InputError(
                f"It would replace {counted(corrected, 'value')} of {options.meter!r}, a name that was recalled "
                "and not given. Give --meter: that name if the file corrects them, or else its own."
            )
        return notes

    def _overwritten(self, table: Summary, corrected: int) -> str | None:
        """The earlier file of this run whose values of the first series this one has mostly replaced."""
        label = table.outline.label
        other, size = self._first_files.setdefault(table.names[0], (label, table.n_values))
        return other if other != label and 2 * corrected > max(table.n_values, size, 24) else None
