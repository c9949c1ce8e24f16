"""The sections on the fleet: its alerts, its summary, its last night, its forecast, its fallbacks and its data."""

import json
from functools import partial

import pandas as pd

from dkernel.engine.data_quality import QUALITY_DAYS
from dkernel.engine.summaries import NightlyFiles
from dkernel.engine.tables import pieces
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.forecast_series import SOURCES
from dkernel.plots.forecasts import fan
from dkernel.plots.page import Page
from dkernel.timegrid import Span
from dkernel.workflows.report.sources import Sources, rows_for

_DAYS_BEFORE_ORIGIN = 3


def alerts(page: Page, sources: Sources) -> None:
    """The alerts of the last night and of any forecast since."""
    if found := NightlyFiles(sources.folder).alerts():
        for alert in found:
            page.notice(alert["severity"], alert["code"].replace("_", " "), alert["message"])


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


def night(page: Page, sources: Sources) -> None:
    """How the latest night went, and how the forecasts of earlier ones turned out."""
    if (path := sources.path("nightly/latest.json")) is None:
        return
    record, unit = json.loads(path.read_bytes()), f" ({sources.unit})" if sources.unit else ""
    files = pd.DataFrame(record["files"], columns=["file", "reason"])
    page.section("Last night")
    page.say(
        f"The run for {pd.Timestamp(record['origin']):%Y-%m-%d %H:%M} ended with version {record['version']}. "
        f"Files taken in: {files['reason'].isna().sum():,} of {len(files):,}. {record['problem'] or ''}"
    )
    page.table("Files set aside", files.dropna())
    names = {"meters": "meters scored", "median_mae": f"median MAE{unit}", "median_rmse": f"median RMSE{unit}"}
    scores = pd.DataFrame(record["scores"][::-1], columns=["origin", *names]).rename(columns=names)
    page.table(
        "PreviousModel forecasts against the readings since",
        scores.assign(origin=scores["origin"].map(pd.Timestamp)),
        7,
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
    statuses = ", ".join(f"{count:,} {status}" for status, count in record.statuses.items())
    page.say(f"Meters in training: {statuses}. A meter without a model is forecast from a simple profile.")
    page.table("Fits that failed", pd.DataFrame(record.failures.items(), columns=["meter", "reason"]))
    if sources.forecast is not None:
        fallen = [source for source in SOURCES if ":" in source]
        parts = pieces(sources.forecast, ["meter", "source"])
        rows = pd.concat(part[part["source"].isin(fallen)].drop_duplicates() for part in parts)
        page.table("Fallbacks in the latest forecast", rows.drop_duplicates().sort_values("source", kind="stable"))


def quality(page: Page, sources: Sources) -> None:
    """The meters with the most gaps and flagged readings."""
    table = sources.quality
    trouble = (table["missing"] + table["flagged"]).sort_values(ascending=False, kind="stable")
    page.section("Data quality")
    page.say(
        f"Of {len(table):,} meters in the last {QUALITY_DAYS} days: {(table['missing'] > 0).sum():,} with gaps, "
        f"{(table['flagged'] > 0).sum():,} with readings that screening flagged, and "
        f"{(table['negative'] > 0).sum():,} with negative readings. Stale means no reading in {RECENT_DAYS} days. "
        "The command dkernel inspect covers the whole history."
    )
    worst = table.loc[trouble.index[trouble > 0]]
    shares = 100 * worst[["missing", "flagged", "negative"]].add_suffix(" (%)")
    page.table("Most affected", shares.assign(stale=worst["stale"].map({True: "yes", False: ""})).reset_index(), 10)
