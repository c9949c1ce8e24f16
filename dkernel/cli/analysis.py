"""The commands that explain a fleet: response, profiles and report."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import dkernel
from dkernel.cli.display import say, show_table, with_progress
from dkernel.cli.options import Cluster, JobFile, Output, Workers
from dkernel.wording import counts

if TYPE_CHECKING:
    from dkernel.workflows.profiles.command import ProfilesResult
    from dkernel.workflows.response.command import ResponseResult

_MOST_ROWS_SHOWN = 20


def response(
    job: JobFile,
    origin: Annotated[
        str | None, Option(metavar="TIME", help="Use the readings up to this time, and add the next day's flexibility.")
    ] = None,
    output: Output = None,
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Measure how load follows a covariate, such as price."""
    result = with_progress(dkernel.response, job, origin=origin, output=output, cluster=cluster, workers=workers)
    _show_response(result)


def profiles(
    job: JobFile,
    output: Output = None,
    backtest: Annotated[
        bool, Option("--backtest", help="Then backtest the total with and without the clusters as groups.")
    ] = False,
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Find each meter's typical daily profile, and cluster the shapes."""
    result = with_progress(dkernel.profiles, job, output=output, backtest=backtest, cluster=cluster, workers=workers)
    _show_profiles(result)


def report(
    job: JobFile,
    output: Annotated[
        Path | None, Option(metavar="FILE", help="The .html file. [default: report.html in the job's output]")
    ] = None,
) -> None:
    """Write one self-contained HTML file of the job's results."""
    result = dkernel.report(job, output)
    say(f"Sections: {', '.join(result.sections)}.")
    say(f"Wrote {result.path}")


def _show_response(result: "ResponseResult") -> None:
    series = result.series
    fitted = series[series["status"] == "fitted"]
    if len(fitted):
        # The total comes last. With no groups, the first meter serves as an example.
        name = fitted.index[-1 if fitted["level"].iloc[-1] == "group" else 0]
        table, rebound = result.read(), fitted.loc[name, "rebound"]
        say(f"Mean change of the load of {name} while {result.variable} is changed for {result.duration}")
        rows = table[table["meter"] == name].drop(columns="meter")
        show_table(["change", "effect", "90% low", "90% high", "spread"], rows.itertuples(index=False))
        # The rebound is NaN where it could not be measured.
        if not fitted.loc[name, "detectable"]:
            say(f"No response of {name} to {result.variable} is detectable.")
        elif rebound >= 0:
            say(f"Rebound: {rebound:.0%} of the load moved comes back within the day.")
        elif rebound < 0:
            say(f"No rebound: the effect lingers, and moves a further {-rebound:.0%} within the day.")
    if len(fitted) > 1:
        found = fitted["detectable"].sum()
        say(f"A response is detectable in {found:,} of {len(fitted):,} series; chance alone gives up to one in ten.")
    say("If the covariate is set in answer to demand, as many prices are, this is an association, not a cause.")
    say(f"Series: {counts(series['status'].value_counts().to_dict())}.")
    for name, reason in series["error"].dropna()[:_MOST_ROWS_SHOWN].items():
        say(f"  {name} failed: {reason}")
    if "flexibility" in result.files and not fitted["detectable"].all():
        say("Where no response is detectable, the flexibility and any signal are noise: see their column detectable.")
    for path in (result.path, *result.files.values()):
        say(f"Wrote {path}")


def _show_profiles(result: "ProfilesResult") -> None:
    if result.temperature:
        below, above = result.thresholds
        say(f"Removed heating below {below:g} and cooling above {above:g} of the covariate {result.temperature}.")
    else:
        say("No heating or cooling was removed. To remove them, name a covariate as temperature under [profiles].")
    say(f"Meters: {counts(result.statuses)}.")
    rows = ((*row[:-1], "chosen" * row[-1]) for row in result.scores.itertuples())
    show_table(["clusters", "Davies-Bouldin", "silhouette", "stability", ""], rows)
    say(f"Sizes: {', '.join(f'{size:,}' for size in result.clusters.value_counts())}.")
    if result.comparison is not None:
        show_table(["backtest of the total", "MAE", "RMSE"], result.comparison[["mae", "rmse"]].itertuples())
    say(f"Wrote {result.path}")
