"""The sections on accuracy: the backtest, calibration and the search."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.engine.model_io import read_models
from dkernel.engine.tables import pieces
from dkernel.plots import forecasts as plots
from dkernel.plots.errors import ErrorSums
from dkernel.plots.page import Page
from dkernel.wording import BASELINE_NAMES
from dkernel.workflows.backtest.replay import describe_weather
from dkernel.workflows.report.sources import Sources

_MOST_GROUPS = 3
_DAYS_SHOWN = pd.Timedelta(days=5)


def backtest(page: Page, sources: Sources) -> None:
    """Errors by lead time and against the baselines, the worst meters, and calibration."""
    if (scores := sources.scores) is None:
        return
    meters = scores[scores["level"] == "meter"]
    worst = meters.dropna(subset="skill_week_mean").sort_values("skill_week_mean", kind="stable")
    groups = scores.index[scores["level"] == "group"].tolist()
    figures = [(plots.skill(scores), "Skill: right of the line, the model beats the baseline.")]
    errors = ErrorSums()
    if path := sources.path("backtest.parquet"):
        rows = _scan(path, errors, groups, [*sources.featured, *worst.index[:1]])
        figures.append((plots.error_by_horizon(errors, unit=sources.unit), "All meters' errors together."))
        # One silent meter leaves a group with no readings to draw.
        known = rows["actual"].notna().groupby(rows["meter"]).mean()
        captions = dict.fromkeys(
            [n for n in sources.featured if known.get(n, 0) > 0.5][:1], "The backtest's last days."
        )
        captions |= dict.fromkeys(known.index.intersection(worst.index[:1]), "The meter with the least skill.")
        draw = partial(plots.fan, timezone=sources.grid.timezone, unit=sources.unit)
        figures += [(draw(rows, name), caption) for name, caption in captions.items()]
    page.section("Backtest")
    if (record := sources.path("backtest.json")) and (
        text := describe_weather(json.loads(record.read_bytes())["issued"], scores)
    ):
        page.say(text)
    page.figures(figures)
    median = (
        meters.median(numeric_only=True)
        .to_frame(f"median of {len(meters):,} meters" if len(meters) > 1 else meters.index[0])
        .T
    )
    page.table("Scores", _scores(pd.concat([median, scores.loc[groups[::-1]]]), sources.unit))
    page.table("Worst meters, by skill against the 7-day mean", _scores(worst[:10], sources.unit))

    if errors.shares_below().size:
        page.section("Calibration")
        if bands := [name.removeprefix("coverage_") for name in meters if name.startswith("coverage_")]:
            widest = max(bands, key=float)
            held = (meters[f"coverage_{widest}"] * meters["readings"]).sum() / max(meters["readings"].sum(), 1)
            page.say(f"The {widest}% interval held {held:.1%} of the meters' readings in the backtest.")
        page.figures([(plots.calibration(errors), "All meters' readings together.")])


def search(page: Page, sources: Sources) -> None:
    """The held-out error of the hyper-parameters that `tune` and the current version tried."""
    tuned, searches = _tuned(sources), _trained(sources)
    if len(tuned):
        searches.insert(0, (tuned, "standard deviations", "The search of dkernel tune: the mean over its meters."))
    figures = [
        (plots.search_surface(table, unit=unit), caption)
        for table, unit, caption in searches
        if np.isfinite(table["rmse"]).any() and table.select_dtypes("number").shape[1] > 1
    ]
    if figures or len(tuned):
        page.section("Search")
        page.say("The error on held-out readings of each setting that was tried. The star marks the lowest.")
        page.figures(figures)
        page.table("Best settings of dkernel tune", tuned.rename(columns={"rmse": "RMSE (standard deviations)"}), 5)


def covariates(page: Page, sources: Sources) -> None:
    """Which covariates the models kept, over the fleet and for the featured groups."""
    if (version := sources.version) is None or not version.record.covariates:
        return
    table = pd.DataFrame(version.record.covariates.items(), columns=["covariate", "meters that kept it"])
    for name in [name for name in sources.featured if name in version.record.groups][:_MOST_GROUPS]:
        model = read_models(version.path / f"groups-{version.record.groups[name]}")[0][name]
        if gains := model.tuned.get("covariates"):
            table[f"gain for {name} (%)"] = (100 * table["covariate"].map(gains)).round(1)
    page.section("Covariates")
    page.say(
        "A model keeps a covariate only if it lowers the error on later weeks. The gain is the share of the squared "
        "error that it removes. A covariate that was left out has no effect on the forecast."
    )
    page.table("Covariates in use", table)


def _tuned(sources: Sources) -> pd.DataFrame:
    """The points that `tune` scored on all of the data, best first."""
    if (path := sources.path("tune.parquet")) is None:
        return pd.DataFrame()
    table = pd.concat(pieces(path))
    names = table.columns[1 : table.columns.get_loc("round")].tolist()
    if not names:
        return pd.DataFrame()
    losses = table[table["share"] == 1].groupby(names, dropna=False)["relative_rmse"].mean()
    return losses.dropna().sort_values(kind="stable").reset_index(name="rmse")


def _trained(sources: Sources) -> list[tuple[pd.DataFrame, str | None, str]]:
    """The searches of one group and one meter of the current version, each with its unit and caption."""
    if (version := sources.version) is None:
        return []
    groups, found = version.record.groups, []
    for bundle in [*(f"groups-{groups[name]}" for name in sources.featured[:1] if name in groups), "meters-0"]:
        searches = {name: model.search for name, model in read_models(version.path / bundle)[0].items() if model.search}
        for name in [name for name in [*sources.featured, *searches] if name in searches][:1]:
            table, caption = pd.DataFrame(searches[name]), f"{name}, in {version.name}."
            if "slot" in table:  # Each slot's model has a search of its own.
                table = table[table["slot"] == table["slot"].min()].drop(columns="slot")
                caption += " The first slot of the day."
            found.append((table, sources.unit, caption))
    return found


def _scan(path: Path, errors: ErrorSums, groups: list[str], shown: list[str]) -> pd.DataFrame:
    """Add the meters' rows to `errors`, and return the last days of the series `shown`."""
    kept = []
    for piece in pieces(path):
        errors.add(piece[~piece["meter"].isin(groups)])
        kept.append(piece[piece["meter"].isin(shown)])
    rows = pd.concat(kept)
    return rows[rows["time"] > rows["time"].max() - _DAYS_SHOWN]


def _scores(scores: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    unit = f" ({unit})" if unit else ""
    names = {"mae": f"MAE{unit}", "rmse": f"RMSE{unit}", "mase": "MASE", "mape": "MAPE (%)"}
    skills = {f"vs {name} (%)": (100 * scores[column]).round(1) for column, name in BASELINE_NAMES.items()}
    fallbacks = {"fallbacks (%)": (100 * scores["fallback_share"]).round(1)} if "fallback_share" in scores else {}
    return scores[list(names)].rename(columns=names).assign(**skills, **fallbacks).reset_index(names="series")
