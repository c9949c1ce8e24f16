"""The commands that work on a store: ingest, inspect and export."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import dkernel
from dkernel.cli.display import cell, say, show_table
from dkernel.cli.options import StorePath

_MOST_METERS_SHOWN = 20


def ingest(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Long or wide CSV or Parquet files.")],
    store: Annotated[Path, Option(help="The store's folder; created if need be.")],
    role: Annotated[Literal["load", "covariates", "meters"], Option("--as", help="What the files hold.")] = "load",
    timezone: Annotated[
        str | None,
        Option(help="Zone of times without an offset, and of a new store. [default: the store's, or UTC]"),
    ] = None,
    stamps: Annotated[Literal["start", "end"], Option(help="Which end of its interval a time marks.")] = "start",
    time_column: Annotated[str | None, Option(help="The column with the times.")] = None,
    meter_column: Annotated[str | None, Option(help="The column with the meter ids, in a long table.")] = None,
    value_column: Annotated[str | None, Option(help="The column with the values.")] = None,
    dayfirst: Annotated[bool | None, Option(help="Whether 01/02/2024 is in February.")] = None,
    unit: Annotated[str | None, Option(help="The loads' unit, such as kWh.")] = None,
    step: Annotated[str | None, Option(help="The length of an interval, such as 30min.")] = None,
    fill: Annotated[
        Literal["linear", "hold"] | None,
        Option(
            help="Between a covariate's values: interpolate (weather), or hold the last (prices). [default: linear]"
        ),
    ] = None,
) -> None:
    """Add files to a store: all of them, or none. Safe to repeat."""
    result = dkernel.ingest(
        files,
        store,
        role=role,
        timezone=timezone,
        stamps=stamps,
        time_column=time_column,
        meter_column=meter_column,
        value_column=value_column,
        dayfirst=dayfirst,
        unit=unit,
        step=step,
        fill=fill,
    )
    for file, notes in result.notes.items():
        say(file)
        for note in notes:
            say(f"  {note}")
    say(f"{store}: {result.added:,} added, {result.corrected:,} corrected, {result.unchanged:,} unchanged")


def inspect(store: StorePath) -> None:
    """Show what a store holds, and its data quality."""
    summary = dkernel.inspect(store)
    meters = summary.meters
    if summary.step is None:
        say(f"{store}: no loads yet")
    else:
        say(f"{store}: {len(meters):,} meters, {meters['readings'].sum():,} readings")
        say(f"{summary.step} steps from {cell(summary.start)} to {cell(summary.end)}, {summary.timezone}")
        say(f"unit: {summary.unit or 'not given'}")
    for name, count in summary.attributes.items():
        say(f"meter attribute {name}: {count:,} values")
    if len(summary.covariates):
        say()
        show_table(["covariate", *summary.covariates], summary.covariates.itertuples())
    if len(meters):
        flags = meters[["missing", "negatives", "flat", "stale"]] > 0
        say()
        say("Meters with gaps: {}, with negative readings: {}, flat: {}, stale: {}".format(*flags.sum()))
        worst = meters[flags[["missing", "flat", "stale"]].any(axis=1)]
        worst = worst.sort_values(["stale", "flat", "missing"], ascending=False)
        if len(worst):
            show_table(["meter", *meters], worst.head(_MOST_METERS_SHOWN).itertuples())
        if len(worst) > _MOST_METERS_SHOWN:
            say(f"and {len(worst) - _MOST_METERS_SHOWN:,} more")


def export(store: StorePath, output: Annotated[Path, Option(metavar="FILE", help="A .parquet or .csv file.")]) -> None:
    """Write the loads as a long table: meter, time, load."""
    say(f"Wrote {dkernel.export(store, output):,} readings to {output}")
