"""The command `ingest`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from dkernel.cli.display import say, show_table, with_progress
from dkernel.cli.options import Cluster, Workers
from dkernel.wording import printable

if TYPE_CHECKING:
    from dkernel.cluster.runner import Progress
    from dkernel.workflows.ingest.command import IngestResult

_FILES_IN_FULL = 5
_MOST_WARNINGS = 20
_NOT_FLAGS = ("files", "store", "dry_run", "cluster", "workers")


def ingest(
    files: Annotated[
        list[Path],
        Argument(
            metavar="FILE",
            help="CSV, xlsx, Parquet, NEM12, Green Button, NetCDF or Zarr; archives, folders or patterns.",
        ),
    ],
    store: Annotated[Path, Option(metavar="FOLDER", help="The store, such as fleet.zarr; created if need be.")],
    role: Annotated[
        Literal["load", "covariates", "meters"] | None,
        Option("--as", help="What the files hold. [default: as remembered, or load]"),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Say what would be stored, with the first rows, and store nothing.")
    ] = False,
    forget: Annotated[bool, Option("--forget", help="Read without the flags remembered for this layout.")] = False,
    table: Annotated[
        str | None,
        Option(metavar="NAME", help="The sheet, the archive's member or the table to read: a name or a number."),
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of text that is not Unicode. [default: cp1252]")
    ] = None,
    separator: Annotated[str | None, Option(metavar="MARK", help="Between cells: a character, tab or space.")] = None,
    header_row: Annotated[int | None, Option(metavar="N", help="The line with the headings, or 0 for none.")] = None,
    timezone: Annotated[
        str | None,
        Option(
            metavar="ZONE",
            help="Such as Europe/London: the zone of a new store, and of times without an offset. "
            "[default: the headings', the store's, or UTC]",
        ),
    ] = None,
    clock: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of times without an offset, where it is not the store's.")
    ] = None,
    stamps: Annotated[
        Literal["start", "end"] | None,
        Option(help="Which end of its interval a time marks. [default: as the headings say, or start]"),
    ] = None,
    time_column: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The times. Repeat it for their parts, the largest first.")
    ] = None,
    time_format: Annotated[str | None, Option(metavar="FORMAT", help="Such as '%d%m%Y %H%M'.")] = None,
    dayfirst: Annotated[bool | None, Option(help="Whether 01/02/2024 is in February.")] = None,
    skipped_hour: Annotated[
        Literal["drop", "refuse"] | None, Option(help="For values in the hour that the clocks skip.")
    ] = None,
    meter_column: Annotated[
        str | None, Option(metavar="COLUMN", help="The meter ids. Any column is given by its heading or its number.")
    ] = None,
    channel_column: Annotated[
        str | None, Option(metavar="COLUMN", help="What tells a meter's series apart, such as import and export.")
    ] = None,
    value_column: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The values. Repeat it, or give a pattern, for several.")
    ] = None,
    ignore_column: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="One to leave out. Repeat it, or give a pattern, for several.")
    ] = None,
    sum_columns: Annotated[
        bool | None, Option(help="Whether the columns are parts of one meter, such as tariffs.")
    ] = None,
    meter: Annotated[
        str | None, Option(metavar="NAME", help="The name of a file's one series; {file} is the file's name.")
    ] = None,
    register: Annotated[bool | None, Option(help="Whether they are running totals.")] = None,
    missing: Annotated[
        list[str] | None,
        Option(metavar="CODE", help="A number or a word that stands for a gap. Repeat it for several."),
    ] = None,
    decimal: Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")] = None,
    unit: Annotated[
        str | None, Option(metavar="NAME", help="Such as kWh: the unit of a new store, and of files that state none.")
    ] = None,
    step: Annotated[
        str | None, Option(metavar="LENGTH", help="Such as 30min: the step of a new store, or else that of the files.")
    ] = None,
    covariate: Annotated[
        str | None, Option(metavar="NAME", help="The name of a file's one covariate; several columns are its sites.")
    ] = None,
    site_column: Annotated[
        str | None, Option(metavar="COLUMN", help="The weather station, region or tariff of each row.")
    ] = None,
    site: Annotated[
        str | None, Option(metavar="NAME", help="That of the whole file; {file} is the file's name.")
    ] = None,
    issued_column: Annotated[
        str | None, Option(metavar="COLUMN", help="The time at which each row's forecast was made.")
    ] = None,
    issued: Annotated[
        str | None, Option(metavar="TIME", help="The values are a forecast made then, not observations.")
    ] = None,
    fill: Annotated[
        Literal["linear", "hold"] | None,
        Option(help="Between values: interpolate (weather), or hold (prices). [default: linear]"),
    ] = None,
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Add files to a store: all of them, or none.

    It works out each file's layout, and says what it understood. The options are for what it cannot work out, and the
    store remembers them for the next such file. It is safe to repeat, and a new value replaces the stored one.
    """
    flags = {name: value for name, value in locals().items() if name not in _NOT_FLAGS}
    from dkernel.readers.options import read_options
    from dkernel.workflows.ingest.command import Where, ingest_files

    def run(progress: "Progress") -> "IngestResult":
        where = Where(None, cluster, workers, progress, may_start=True)
        return ingest_files(files, store, read_options(flags), dry_run=dry_run, where=where)

    result = with_progress(run)
    _show_notes(result, dry_run)
    tally = f"{result.added:,} added, {result.corrected:,} corrected, {result.unchanged:,} unchanged"
    left_out = result.skipped + result.conflicts
    tally += f", {left_out:,} skipped" * bool(left_out)
    say(f"{store}: dry run, nothing stored. It would have {tally}" if dry_run else f"{store}: {tally}")
    _show_warnings(result.warnings)


def _show_notes(result: "IngestResult", with_rows: bool) -> None:
    from dkernel.readers.context import WARNING

    for position, (file, notes) in enumerate(result.notes.items()):
        if position == _FILES_IN_FULL:
            say(f"{len(result.notes) - position:,} more files, listed only where values were skipped or replaced")
        starts = "" if position < _FILES_IN_FULL else ("skipped", "replaced")
        if shown := [note for note in notes if note.startswith(starts) and not note.startswith(WARNING)]:
            say(file)
            for note in shown:
                say(f"  {note}")
        if with_rows and position < _FILES_IN_FULL and (rows := result.first_rows.get(file)) is not None and len(rows):
            say()
            in_full = rows.map(lambda value: f"{value:.10g}" if isinstance(value, float) and value == value else value)
            show_table(list(rows), in_full.itertuples(index=False))
            say()


def _show_warnings(warnings: dict[str, list[str]]) -> None:
    """Last, and on standard error. A doubt that many files share is said once."""
    files: dict[str, list[str]] = {}
    for file, doubts in warnings.items():
        for doubt in doubts:
            files.setdefault(doubt, []).append(file)
    lines = [
        f"WARNING {own[0]}{f' and {len(own) - 1:,} more' * (len(own) > 1)}: {doubt}." for doubt, own in files.items()
    ]
    rest = [f"and {len(lines) - _MOST_WARNINGS:,} more warnings"] * (len(lines) > _MOST_WARNINGS)
    sys.stdout.flush()
    for line in [""] * bool(lines) + lines[:_MOST_WARNINGS] + rest:
        print(printable(line), file=sys.stderr)
