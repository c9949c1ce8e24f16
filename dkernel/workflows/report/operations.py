"""The sections on running a job: whether all is well, the last night, accuracy by night, and each meter."""

from collections import defaultdict
from datetime import UTC, datetime

import pandas as pd

from dkernel.engine.health import problems
from dkernel.engine.model_io import site_weights
from dkernel.engine.summaries import NightlyFiles
from dkernel.plots.nights import accuracy_by_night
from dkernel.plots.page import Page
from dkernel.wording import counted, counts
from dkernel.workflows.report.sources import Sources

_BAD, _FEWEST_NIGHTS = 1.5, 4
_MOST_METERS, _MOST_SITES = 10_000, 3


def health(page: Page, sources: Sources) -> None:
    """Whether a person is needed, as `status` has it, and then the alerts."""
    files, now = NightlyFiles(sources.folder), pd.Timestamp(datetime.now(UTC)).tz_convert(sources.grid.timezone)
    alerts, found, when = files.alerts(), problems(sources.fleet.job, ()), f"As of {now:%Y-%m-%d %H:%M}."
    others = [problem for problem in found if problem not in {alert["message"] for alert in alerts}]
    if found and not (files.read() or sources.forecast or sources.version):
        page.notice(
            "info", "No forecast yet", "This job has no model and has issued no forecast, so nothing is watched."
        )
    elif found:
        page.notice("critical", "This job needs a person", " ".join([when, *others]))
    else:
        rest = f" See {counted(len(alerts), 'lesser alert')} below." * bool(alerts)
        page.notice("good", "All is well", f"{when} The forecast is out, and the model's files are there.{rest}")
    for alert in alerts:
        page.notice(
            alert["severity"], f"{alert['severity'].capitalize()}: {alert['code'].replace('_', ' ')}", alert["message"]
        )


def night(page: Page, sources: Sources) -> None:
    """How the latest night went."""
    if (record := NightlyFiles(sources.folder).read()) is None:
        return
    files, outcomes = pd.DataFrame(record["files"], columns=["file", "reason"]), record["training"]["outcomes"]
    page.section("Last night")
    page.say(
        f"The run for {pd.Timestamp(record['origin']):%Y-%m-%d %H:%M} ended with version {record['version']}. "
        f"Files taken in: {files['reason'].isna().sum():,} of {len(files):,}. "
        f"Meters' models: {counts(outcomes)}."
    )
    page.table("Files set aside", files.dropna())


def nights(page: Page, sources: Sources) -> None:
    """How each issued forecast turned out, for the median meter and the total."""
    (median, total, by_meter), zone = sources.nights, sources.grid.timezone
    if median.empty:
        return
    series = {"The median meter" if len(by_meter) > 1 else by_meter.index[0]: median}
    if len(total):
        series["The total"] = total
    is_bad = {name: (rmse > _BAD * rmse.median()) & (len(rmse) >= _FEWEST_NIGHTS) for name, rmse in series.items()}
    page.section("Accuracy by night")
    page.say(
        f"The RMSE of each issued forecast against the readings that have come since. A bad night, in orange, has over "
        f"{_BAD} times the median of the nights shown, which is the dashed line."
    )
    page.figures(
        [(accuracy_by_night(rmse, is_bad[name], name, zone, sources.unit), "") for name, rmse in series.items()]
    )
    shown = pd.DataFrame({f"RMSE of {name.replace('The ', 'the ')}": rmse for name, rmse in series.items()}).tz_convert(
        zone
    )
    bad = pd.DataFrame(is_bad).eq(True).any(axis=1).to_numpy()
    page.table("Bad nights, latest first", shown[bad][::-1].reset_index(), 10)
    page.table("The latest nights", shown[::-1][:7].reset_index())


def meters(page: Page, sources: Sources) -> None:
    """A table of the meters to search, with those that need a look first."""
    quality, found, scored = sources.quality, sources.forecast_sources, sources.nights.by_meter
    table = pd.DataFrame({"gaps (%)": (100 * (quality["missing"] + quality["flagged"])).round().astype(int)})
    if len(found):
        table.insert(
            0, "source", (found["source"].astype(object) + " ").groupby(found["meter"].to_numpy()).sum().str.rstrip()
        )
    if len(scored):
        table["RMSE of recent nights"] = scored
    if sources.scores is not None:
        table["backtest MASE"] = sources.scores["mase"]
    if sites := _sites(sources):
        table["sites"] = pd.Series(sites)
    has_fallen = table["source"].str.contains(":").eq(True) if "source" in table else False
    order = (table["gaps (%)"] + 1000 * has_fallen).sort_values(ascending=False, kind="stable").index
    page.section("Meters")
    page.say(
        "Those that fell back come first, and then those with the most gaps and rejected readings. "
        + f"Only the first {_MOST_METERS:,} of {len(table):,} are here." * (len(table) > _MOST_METERS)
    )
    page.searchable(table.loc[order[:_MOST_METERS]].reset_index(names="meter"))


def _sites(sources: Sources) -> dict[str, str]:
    """For each series, its main sites with their weights."""
    found = defaultdict[str, defaultdict[str, list[str]]](lambda: defaultdict(list))
    for name, covariate, site, weight in site_weights(sources.version) if sources.version else ():
        found[name][covariate].append(site + f" {weight:.0%}" * (weight < 1))
    return {
        name: "; ".join(
            f"{covariate}: " * (len(own) > 1) + ", ".join(sites[:_MOST_SITES]) + ", …" * (len(sites) > _MOST_SITES)
            for covariate, sites in own.items()
        )
        for name, own in found.items()
    }
