"""The commands of the main job: train, forecast, backtest and tune, and the demo."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import dkernel
from dkernel.cli.display import cell, say, show_table, with_progress
from dkernel.cli.options import Cluster, JobFile, Origin, Output, Workers
from dkernel.cli.ranking import show_ranking
from dkernel.errors import RunError
from dkernel.wording import BASELINE_NAMES, counted, counts

if TYPE_CHECKING:
    import pandas as pd

    from dkernel.workflows.backtest.command import BacktestResult
    from dkernel.workflows.forecast import ForecastResult
    from dkernel.workflows.train import TrainResult

_MOST_ROWS_SHOWN = 20
_ERRORS = {"mae": "MAE", "rmse": "RMSE", "mase": "MASE", "mape": "MAPE %"}
_POINTS_SHOWN = 10

Until = Annotated[
    str | None,
    Option(metavar="TIME", help="Use the readings known at this time. [default: backtest.start, or end of readings]"),
]


def train(job: JobFile, origin: Origin = None, cluster: Cluster = None, workers: Workers = None) -> None:
    """Tune and fit every meter and group, and publish a model version."""
    result = with_progress(dkernel.train, job, origin=origin, cluster=cluster, workers=workers)
    _show_train(result)
    if result.problem:
        raise RunError(result.problem)


def forecast(
    job: JobFile, origin: Origin = None, output: Output = None, cluster: Cluster = None, workers: Workers = None
) -> None:
    """Forecast from the current model version."""
    result = with_progress(dkernel.forecast, job, origin=origin, output=output, cluster=cluster, workers=workers)
    _show_forecast(result)
    if result.problem:
        raise RunError(result.problem)


def backtest(
    job: JobFile,
    compare: Annotated[
        list[str] | None,
        Option(metavar="NAMES", help="Rank these models too, as in lightgbm,dshw. [default: backtest.compare]"),
    ] = None,
    output: Output = None,
    against: Annotated[
        Path | None, Option(metavar="FILE", help="Another backtest's table, to test this one against.")
    ] = None,
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Score past forecasts beside the baselines and other models."""
    from dkernel.forecasting.evaluation.scores import compare_tables, shared_quantiles
    from dkernel.workflows.backtest.command import read_backtest

    # Read first: a bad path should cost no work, and the backtest may write over the file.
    other = None if against is None else read_backtest(against)
    names = [name.strip() for text in compare for name in text.split(",") if name.strip()] if compare else None
    result = with_progress(dkernel.backtest, job, compare=names, output=output, cluster=cluster, workers=workers)
    _show_backtest(result)
    if result.ranking is not None:
        show_ranking(result.ranking)
    if other is not None:
        table = result.read()
        for loss in ("squared", "pinball") if shared_quantiles(table, other) else ("squared",):
            tests = compare_tables(table, other, loss)
            clear = tests.loc[tests["p_value"] < 0.05, "statistic"]
            say(
                f"Against {against}, by {loss} loss: better on {(clear < 0).sum():,} series, worse on "
                f"{(clear > 0).sum():,}, and no clear difference on {len(tests) - len(clear):,} (Diebold-Mariano, 5%)."
            )


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="A new folder to work in.")] = Path("dkernel-demo"),
    cluster: Cluster = None,
    workers: Workers = None,
) -> None:
    """Run the whole main job on a generated fleet."""
    result = with_progress(dkernel.demo, folder, cluster=cluster, workers=workers)
    say("This fleet is generated: its figures say nothing about real meters.")
    say()
    _show_backtest(result.backtest)
    say()
    _show_train(result.train)
    _show_forecast(result.forecast)
    say()
    say(f"Open the report: {result.report.path}")
    say(f"Copy the job file for your own data: {result.job}")


def _show_train(result: "TrainResult") -> None:
    say(f"Published version {result.version} in {result.path}")
    say(f"Meters: {counts(result.statuses)}. Groups: {result.groups:,}.")
    if result.covariates:
        kept = ", ".join(f"{name} {count:,}" for name, count in result.covariates.items())
        say(f"Meters whose model kept each covariate: {kept}.")
    for meter, reason in list(result.failures.items())[:_MOST_ROWS_SHOWN]:
        say(f"  {meter} failed, and falls back to its profile: {reason}")


def _show_forecast(result: "ForecastResult") -> None:
    say(f"Forecast from {cell(result.origin)} with version {result.version}")
    say(f"Meters by source: {counts(result.sources)}.")
    say(f"Wrote {result.rows:,} rows to {result.path}")
    if not result.issued:
        say("This is a look back. It is not filed among the issued forecasts, and is never scored.")


def _show_backtest(result: "BacktestResult") -> None:
    from dkernel.workflows.backtest.replay import describe_weather

    scores, origins = result.scores, result.origins
    first_skill = -len(BASELINE_NAMES)
    meters, rows = scores[scores["level"] == "meter"], _summary(scores, [*_ERRORS, *BASELINE_NAMES])
    say(f"Backtest of {counted(len(origins), 'origin')}, {cell(origins[0])} to {cell(origins[-1])}")
    show_table(
        ["", *_ERRORS.values(), *(f"vs {name}" for name in BASELINE_NAMES.values())],
        ([*row[:first_skill], *(f"{s:+.1%}" if s == s else None for s in row[first_skill:])] for row in rows),
    )
    say("MASE: the MAE over that of repeating the reading before, in training. Lower is better.")
    say("vs: skill, the share by which the RMSE is below that baseline's.")
    if meters["mape"].isna().any():
        say(f"MAPE needs readings above zero: it is defined for {meters['mape'].count():,} of the meters.")
    if (shares := scores.loc[scores["level"] == "group", "fallback_share"]).max() >= 0.005:
        say(f"Up to {shares.max():.0%} of a group's forecast came from fallbacks, in {shares.idxmax()}.")
    if "pinball" in scores:
        _show_quantile_scores(scores)
    if weather := describe_weather(result.issued, scores):
        say(weather)
    say(f"Sources, by the meters that used each at some origin: {counts(result.sources)}.")
    say(f"Wrote {result.path}")


def _show_quantile_scores(scores: "pd.DataFrame") -> None:
    """Of the central intervals, the one nearest to 80%."""
    intervals = [name.removeprefix("coverage_") for name in scores if name.startswith("coverage_")]
    columns = {"pinball": "pinball", "crps": "CRPS", "pit_distance": "PIT distance"}
    for size in sorted(intervals, key=lambda size: abs(float(size) - 80))[:1]:
        columns |= {f"winkler_{size}": f"Winkler {size}%", f"coverage_{size}": f"% within {size}%"}
        scores = scores.assign(**{f"coverage_{size}": 100 * scores[f"coverage_{size}"]})
    say()
    show_table(["", *columns.values()], _summary(scores, list(columns)))


def _summary(scores: "pd.DataFrame", columns: list[str]) -> list[tuple]:
    meters, groups = (scores.loc[scores["level"] == level, columns] for level in ("meter", "group"))
    label = meters.index[0] if len(meters) == 1 else f"median of {len(meters):,} meters"
    return [(label, *meters.median()), *groups.tail(_MOST_ROWS_SHOWN).itertuples()]


def tune(
    job: JobFile, origin: Until = None, output: Output = None, cluster: Cluster = None, workers: Workers = None
) -> None:
    """Search hyper-parameters, and write every score.

    It publishes nothing: copy what it finds into [model].
    """
    result = with_progress(dkernel.tune, job, origin=origin, output=output, cluster=cluster, workers=workers)
    ranking, count = result.ranking, len(result.meters)
    say(f"The best of {counted(len(ranking), 'point')}, on {counted(count, 'meter')} up to {cell(result.end)}")
    show_table(list(ranking.columns), ranking.head(_POINTS_SHOWN).itertuples(index=False))
    say("loss: the RMSE over the load's standard deviation, averaged over the meters.")
    say(f"Wrote {result.path}")
