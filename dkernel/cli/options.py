"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from dkernel.cluster.processes import fork_workers_after, start_method

# Often too small to need workers, whose imports would then only take a CPU from the command.
_LIGHT_COMMANDS = ("forecast", "ingest")


def _prepare_if_local(context: Context, cluster: Path | None) -> Path | None:
    """The workers' imports then run beside the driver's, and only once."""
    # `submit` parses another command's flags too, without running it.
    if cluster is None and context.find_root().invoked_subcommand == context.info_name:
        fork_workers_after("dkernel.workflows.preload")
        if context.info_name not in _LIGHT_COMMANDS:
            start_method()
    return cluster


JobFile = Annotated[Path, Argument(metavar="JOB", help="The job file (TOML).")]
StorePath = Annotated[Path, Argument(metavar="STORE", help="The store's folder.")]
Output = Annotated[Path | None, Option(metavar="FILE", help="Write the table to this .parquet or .csv file.")]
Cluster = Annotated[
    Path | None, Option(metavar="FILE", callback=_prepare_if_local, help="Run on the cluster that this file describes.")
]
Workers = Annotated[
    int | None, Option(metavar="N", help="Run on a local Dask cluster of N processes. [default: one a CPU]")
]
Origin = Annotated[
    str | None,
    Option(metavar="TIME", help="Such as 2024-03-01T06:00; local unless it has an offset. [default: end of readings]"),
]
AsJson = Annotated[bool, Option("--json", help="Print all of it as JSON.")]
