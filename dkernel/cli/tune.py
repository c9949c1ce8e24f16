"""The command that searches hyper-parameters: tune."""

from typing import Annotated

from typer import Option

import dkernel
from dkernel.cli.display import cell, progress_bars, say, show_table
from dkernel.cli.options import Cluster, JobFile, Output, Workers

_POINTS_SHOWN = 10

Until = Annotated[
    str | None,
    Option(metavar="TIME", help="Use the readings known at this time. [default: backtest.start, or end of readings]"),
]


def tune(
    job: JobFile, origin: Until = None, output: Output = None, cluster: Cluster = None, workers: Workers = None
) -> None:
    """Search hyper-parameters, and write every score.

    It publishes nothing: copy what it finds into [model].
    """
    with progress_bars() as progress:
        result = dkernel.tune(job, origin=origin, output=output, cluster=cluster, workers=workers, progress=progress)
    ranking, count = result.ranking, len(result.meters)
    say(f"The best of {len(ranking):,} points, on {count:,} meter{'s' * (count > 1)} up to {cell(result.end)}")
    show_table(list(ranking.columns), ranking.head(_POINTS_SHOWN).itertuples(index=False))
    say("loss: the RMSE over the load's standard deviation, averaged over the meters.")
    say(f"Wrote {result.path}")
