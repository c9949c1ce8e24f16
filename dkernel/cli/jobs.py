"""The commands of the main job: train, forecast, backtest, and the demo of all three."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

import dkernel
from dkernel.cli.display import cell, counts, progress_bars, say, show_table
from dkernel.cli.options import Cluster, JobFile, Origin, Output, Workers

if TYPE_CHECKING:
    from dkernel.workflows.backtest import BacktestResult
    from dkernel.workflows.forecast import ForecastResult
    from dkernel.workflows.train import TrainResult

_MOST_ROWS_SHOWN = 20
_ERRORS = {"mae": "MAE", "rmse": "RMSE", "mase": "MASE", "mape": "MAPE %"}
_SKILLS = {
    "skill_persistence": "persistence",
    "skill_last_week": "last week",
    "skill_week_mean": "7-day mean",
}


def train(job: JobFile, origin: Origin = None, cluster: Cluster = None, workers: Workers = None) -> None:
    """Tune and fit every meter and group, and publish a model version."""
    with progress_bars() as progress:
        result = dkernel.train(job, origin=origin, cluster=cluster, workers=workers, progress=progress)
    _show_train(result)


def forecast(
    job: JobFile,
    origin: Origin = None,
    output: Output = None,
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Forecast from the current model version."""
    with progress_bars() as progress:
        result = dkernel.forecast(
            job, origin=origin, output=output, cluster=cluster, workers=workers, progress=progress
        )
    _show_forecast(result)


def backtest(job: JobFile, output: Output = None, cluster: Cluster = None, workers: Workers = None) -> None:
    """Forecast from past origins, and score it beside the baselines."""
    with progress_bars() as progress:
        result = dkernel.backtest(job, output=output, cluster=cluster, workers=workers, progress=progress)
    _show_backtest(result)


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="A new folder to work in.")] = Path("dkernel-demo"),
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Run the whole main job on a generated fleet."""
    with progress_bars() as progress:
        result = dkernel.demo(folder, cluster=cluster, workers=workers, progress=progress)
    say("This fleet is generated: its figures say nothing about real meters.")
    say()
    _show_backtest(result.backtest)
    say()
    _show_train(result.train)
    _show_forecast(result.forecast)
    say()
    say(f"Copy the job file for your own data: {result.job}")


def _show_train(result: "TrainResult") -> None:
    say(f"Published version {result.version} in {result.path}")
    say(f"Meters: {counts(result.statuses)}. Groups: {result.groups:,}.")
    for meter, reason in list(result.failures.items())[:_MOST_ROWS_SHOWN]:
        say(f"  {meter} failed, and falls back to its profile: {reason}")


def _show_forecast(result: "ForecastResult") -> None:
    say(f"Forecast from {cell(result.origin)} with version {result.version}")
    say(f"Meters by source: {counts(result.sources)}.")
    say(f"Wrote {result.rows:,} rows to {result.path}")


def _show_backtest(result: "BacktestResult") -> None:
    scores, origins = result.scores, result.origins
    meters, groups = (scores.loc[scores["level"] == level, [*_ERRORS, *_SKILLS]] for level in ("meter", "group"))
    rows = [
        (f"median of {len(meters):,} meters", *meters.median()),
        *groups.tail(_MOST_ROWS_SHOWN).itertuples(),
    ]
    say(f"Backtest of {len(origins):,} origins, {cell(origins[0])} to {cell(origins[-1])}")
    show_table(
        ["", *_ERRORS.values(), *(f"vs {name}" for name in _SKILLS.values())],
        ([*row[: -len(_SKILLS)], *(f"{s:+.1%}" if s == s else None for s in row[-len(_SKILLS) :])] for row in rows),
    )
    say("vs: skill, the share by which the RMSE is below that baseline's.")
    if meters["mape"].isna().any():
        say(f"MAPE needs readings above zero: it is defined for {meters['mape'].count():,} of the meters.")
    say(f"Meters by source: {counts(result.sources)}.")
    say(f"Wrote {result.path}")
