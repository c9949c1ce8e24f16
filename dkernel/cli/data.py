"""The commands that work on a store: inspect and export."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import dkernel
from dkernel.cli.display import cell, say, show_table
from dkernel.cli.options import StorePath
from dkernel.wording import counted

if TYPE_CHECKING:
    import pandas as pd

    from dkernel.workflows.inspect import StoreSummary

_FINDINGS_OF_A_KIND = 5
_MOST_METERS_SHOWN = 20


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
        say(f"{store}: {counted(len(meters), 'meter')}, {meters['readings'].sum():,} readings")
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


def export(store: StorePath, output: Annotated[Path, Option(metavar="FILE", help=".parquet, .csv or .zarr")]) -> None:
    """Write the loads as a long table, or the store as plain Zarr."""
    say(f"Wrote {dkernel.export(store, output):,} readings to {output}")
