"""The commands that work on a store: ingest, inspect and export."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

import dkernel
from dkernel.cli.display import cell, say, show_table
from dkernel.cli.options import StorePath

if TYPE_CHECKING:
    import pandas as pd

    from dkernel.workflows.inspect import StoreSummary

_FILES_IN_FULL = 5
_FINDINGS_OF_A_KIND = 5
_MOST_METERS_SHOWN = 20


def ingest(
    files: Annotated[
        list[Path], Argument(metavar="FILE", help="CSV, xlsx, Parquet or NEM12 files; archives, folders or patterns.")
    ],
    store: Annotated[Path, Option(metavar="FOLDER", help="The store, such as fleet.zarr; created if need be.")],
    role: Annotated[Literal["load", "covariates", "meters"], Option("--as", help="What the files hold.")] = "load",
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
    time_column: Annotated[str | None, Option(metavar="NAME", help="The column with the times.")] = None,
    meter_column: Annotated[str | None, Option(metavar="NAME", help="The column with the meter ids.")] = None,
    value_column: Annotated[str | None, Option(metavar="NAME", help="The column with the values.")] = None,
    meter: Annotated[
        str | None, Option(metavar="NAME", help="The name of a file's one series; {file} is the file's name.")
    ] = None,
    dayfirst: Annotated[bool | None, Option(help="Whether 01/02/2024 is in February.")] = None,
    decimal: Annotated[Literal[".", ","] | None, Option(help="The decimal mark.")] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="The code page of text that is not Unicode. [default: cp1252]")
    ] = None,
    unit: Annotated[
        str | None, Option(metavar="NAME", help="Such as kWh: the unit of a new store, and of files that state none.")
    ] = None,
    step: Annotated[
        str | None, Option(metavar="LENGTH", help="Such as 30min: the step of a new store, or else that of the files.")
    ] = None,
    fill: Annotated[
        Literal["linear", "hold"] | None,
        Option(help="Between a covariate's values: interpolate (weather), or hold (prices). [default: linear]"),
    ] = None,
) -> None:
    """Add files to a store: all of them, or none.

    It works out each file's layout, and says what it understood. The options are for what it
    cannot work out. It is safe to repeat, and a new value replaces the stored one.
    """
    result = dkernel.ingest(**locals())  # The flags are its arguments, by name.
    for position, (file, notes) in enumerate(result.notes.items()):
        if position == _FILES_IN_FULL:
            say(f"{len(result.notes) - position:,} more files, listed only where values were skipped or replaced")
        if shown := [note for note in notes if position < _FILES_IN_FULL or note.startswith(("skipped", "replaced"))]:
            say(file)
            for note in shown:
                say(f"  {note}")
    tally = f"{result.added:,} added, {result.corrected:,} corrected, {result.unchanged:,} unchanged"
    left_out = result.skipped + result.conflicts
    say(f"{store}: {tally}" + f", {left_out:,} skipped" * bool(left_out))


def inspect(
    store: StorePath,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="Write every finding to this .parquet or .csv file.")
    ] = None,
) -> None:
    """Show what a store holds, and its data quality."""
    summary = dkernel.inspect(store, output)
    meters = summary.meters
    if summary.step is None:
        say(f"{store}: no loads yet")
    else:
        say(f"{store}: {len(meters):,} meter{'s' * (len(meters) != 1)}, {meters['readings'].sum():,} readings")
        say(f"{summary.step} steps from {cell(summary.start)} to {cell(summary.end)}, {summary.timezone}")
        say(f"unit: {summary.unit or 'not given'}")
    for name, count in summary.attributes.items():
        say(f"meter attribute {name}: {count:,} values")
    if len(summary.covariates):
        say()
        show_table(["covariate", *summary.covariates], summary.covariates.itertuples())
        _show_findings(summary.covariate_findings)
    if len(meters):
        _show_quality(summary)


def _show_quality(summary: "StoreSummary") -> None:
    meters, faults = summary.meters, ["screened", "stale", "flat_lined", "missing"]
    flags = meters[["missing", "flat_lined", "spikes", "stale", "negatives", "screened"]] > 0
    say()
    say("Meters with gaps: {}, flat lines: {}, spikes: {}, stale: {}, negative readings: {}".format(*flags.sum()))
    worst = meters[flags[faults].any(axis=1)].sort_values(faults, ascending=False)
    if len(worst):
        say(f"Screening turns {meters['screened'].sum():,} readings into gaps before any model sees them.")
        shown = worst[["readings", "last", "mean", "gaps", "missing", "screened", "stale"]]
        show_table(["meter", *shown], shown.head(_MOST_METERS_SHOWN).itertuples())
    if len(worst) > _MOST_METERS_SHOWN:
        say(f"and {len(worst) - _MOST_METERS_SHOWN:,} more")
    _show_findings(summary.findings)


def _show_findings(findings: "pd.DataFrame") -> None:
    if len(findings):
        ordered = findings.sort_values(["kind", "intervals"], ascending=[True, False])
        longest = ordered.groupby("kind").head(_FINDINGS_OF_A_KIND)
        say()
        say(f"The longest findings of each kind, of {len(ordered):,} in all (--output writes every one):")
        show_table(list(longest), longest.itertuples(index=False))


def export(store: StorePath, output: Annotated[Path, Option(metavar="FILE", help="A .parquet or .csv file.")]) -> None:
    """Write the loads as a long table: meter, time, load."""
    say(f"Wrote {dkernel.export(store, output):,} readings to {output}")
