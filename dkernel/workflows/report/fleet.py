"""The sections on the fleet: its summary, its forecast, its fallbacks and its data."""

from functools import partial

import pandas as pd

from dkernel.engine.data_quality import QUALITY_DAYS
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.forecast_series import SOURCES
from dkernel.plots.forecasts import fan
from dkernel.plots.page import Page
from dkernel.timegrid import Span
from dkernel.wording import counted, counts
from dkernel.workflows.report.sources import Sources, rows_for

_DAYS_BEFORE_ORIGIN = 3
_MEANINGS = {
    "profile:new": "It had no readings at training. The forecast is its recent average for the time of day.",
    "profile:short": "It had under a week of readings at training. The forecast is its recent average.",
    "profile:flat": "Its readings were constant at training. The forecast is its recent average.",
    "profile:failed": "Its model raised an error. The forecast is its recent average.",
    "profile:stale": "It has sent no reading for a week. The forecast is its earlier average.",
    "profile:screened": "Its last week's readings were all rejected. The forecast is its earlier average.",
    "profile:implausible": "Its model's forecast lay far outside its history. The forecast is its recent average.",
    "constant:flat": "It has shown one value for a week. The forecast is that value.",
    "fleet:new": "It has no readings at all. The forecast is the fleet's average.",
    "fleet:screened": "It has only rejected readings. The forecast is the fleet's average, scaled to them.",
    "zero:retired": "It is retired. The forecast is zero.",
    "sum": "A group with no usable model of its own. The forecast is the sum of its meters'.",
}


def summary(page: Page, sources: Sources) -> None:
    """The figures to read first."""
    store, grid, version, scores = sources.store, sources.grid, sources.version, sources.scores
    figures: dict[str, object] = {"Meters": len(store.meters)}
    trained = "No model has been trained yet."
    if version:
        end = grid.time(version.record.stop)
        trained = f"Version {version.name}, of kind {version.record.kind}, was fitted on readings up to {end:%F %R}."
        figures["With a model"] = version.record.statuses.get("fitted", 0)
    figures["Stale"] = int(sources.quality["stale"].sum())
    figures[f"Missing, last {QUALITY_DAYS} days"] = f"{sources.quality['missing'].mean():.1%}"
    if scores is not None:
        meters = scores[scores["level"] == "meter"]
        figures["Median MASE"] = meters["mase"].median()
        if (skills := meters["skill_week_mean"].dropna()).size:
            figures["Skill vs 7-day mean"] = f"{skills.median():+.1%}"
    page.section("Fleet")
    page.headlines(figures)
    page.say(
        f"Readings every {Span(grid.step)} from {grid.time(store.first):%Y-%m-%d %H:%M} to "
        f"{grid.time(sources.fleet.end):%Y-%m-%d %H:%M}. All times are local to {grid.timezone}. {trained}"
    )
    if scores is not None:
        page.say(
            "MASE is the backtest's mean absolute error over that of repeating the reading before, in training. Lower "
            "is better, and a forecast for a day ahead is often above 1. Skill is the share by which the RMSE is below "
            "that of a simple rule, here the mean of the last seven days at the same time."
        )


def forecast(page: Page, sources: Sources) -> None:
    """The latest forecast, after the readings that led up to it."""
    if sources.forecast is None or (table := rows_for(sources.forecast, sources.featured)).empty:
        return
    grid, origin = sources.grid, table["origin"].iloc[0].tz_convert(sources.grid.timezone)
    names = [name for name in sources.featured if (table["meter"] == name).any()][:4]
    first, last = (int(time.timestamp() - grid.phase) // grid.step for time in (origin, table["time"].max()))
    readings = sources.readings(sources.forecast, names, first - _DAYS_BEFORE_ORIGIN * grid.slots, last + 1)
    page.section("Forecast")
    page.say(f"From {origin:%Y-%m-%d %H:%M}. Readings that screening rejected are not drawn.")
    draw = partial(fan, timezone=sources.grid.timezone, unit=sources.unit)
    page.figures([(draw(table, name, readings=readings[name]), "") for name in names])


def fallbacks(page: Page, sources: Sources) -> None:
    """The meters that no model serves, and why."""
    if sources.version is None:
        return
    record = sources.version.record
    page.section("Fallbacks")
    statuses = counts(record.statuses)
    page.say(f"Meters in training: {statuses}. A meter without a model is forecast from a simple profile.")
    page.table("Fits that failed", pd.DataFrame(record.all_failures.items(), columns=["series", "reason"]))
    if sources.forecast is not None:
        rows = sources.forecast_sources
        tally = rows["source"].value_counts().rename("series").reset_index()
        page.table(
            "The sources of the latest forecast", tally.assign(meaning=tally["source"].map(_meaning)), len(tally)
        )
        fallen = rows[rows["source"].isin([source for source in SOURCES if ":" in source])]
        page.table("Fallbacks in the latest forecast", fallen.sort_values("source", kind="stable"))


def _meaning(source: str) -> str:
    imputed = " A missing covariate was filled in from recent days." * source.endswith(":imputed")
    return _MEANINGS.get(source.removesuffix(":imputed"), "Its own model, of the kind that is named.") + imputed


def quality(page: Page, sources: Sources) -> None:
    """The meters with the most gaps and flagged readings."""
    table = sources.quality
    trouble = (table["missing"] + table["flagged"]).sort_values(ascending=False, kind="stable")
    page.section("Data quality")
    page.say(
        f"Of {counted(len(table), 'meter')} in the last {QUALITY_DAYS} days: "
        f"{(table['missing'] > 0).sum():,} with gaps, "
        f"{(table['flagged'] > 0).sum():,} with readings that screening flagged, and "
        f"{(table['negative'] > 0).sum():,} with negative readings. Stale means no reading in {RECENT_DAYS} days. "
        "The command dkernel inspect covers the whole history."
    )
    worst = table.loc[trouble.index[trouble > 0]]
    shares = 100 * worst[["missing", "flagged", "negative"]].add_suffix(" (%)")
    page.table("Most affected", shares.assign(stale=worst["stale"].map({True: "yes", False: ""})).reset_index(), 10)
