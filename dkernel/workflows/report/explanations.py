"""The sections on the response and on the clusters of profiles."""

import json

import pandas as pd

from dkernel.engine.tables import pieces
from dkernel.plots import explanations as plots
from dkernel.plots.page import Page
from dkernel.wording import counted, counts, number
from dkernel.workflows.report.sources import Sources, rows_for

_MOST_SERIES = 2


def response(page: Page, sources: Sources) -> None:
    """The response curves of the first featured series, and how many series respond at all."""
    record, effects, leads = map(sources.path, ("response.json", "response.parquet", "response-leads.parquet"))
    summary = sources.path("response-series.parquet")
    if not (record and effects and summary):
        return
    study, series = json.loads(record.read_text("utf-8")), pd.concat(pieces(summary)).set_index("meter")
    fitted = series[series["status"] == "fitted"]
    names = list(dict.fromkeys([*(n for n in sources.featured if n in fitted.index), *fitted.index]))[:_MOST_SERIES]
    page.section("Response")
    page.say(
        f"The mean change of load while {study['variable']} is changed for {study['duration']}. A response is "
        f"detectable in {fitted['detectable'].sum():,} of {len(fitted):,} series; chance alone gives up to one in "
        "ten. If the covariate is set in answer to demand, as many prices are, this is an association, not a cause."
    )
    if not (names and leads):
        return
    curves, paths, figures = rows_for(effects, names), rows_for(leads, names), []
    for name in names:
        verdict = "A response is detectable." if fitted.loc[name, "detectable"] else "No response is detectable."
        change = paths["change"].iloc[0]
        figures += [
            (plots.response_curve(curves, name, variable=study["variable"], unit=sources.unit), verdict),
            (
                plots.response_by_lead(paths, name, unit=sources.unit),
                f"A change of {number(change)}, at the mean slope.",
            ),
        ]
    page.figures(figures)
    _steering(page, sources, study["variable"], fitted["detectable"], names)


def _steering(page: Page, sources: Sources, variable: str, is_detectable: pd.Series, names: list[str]) -> None:
    """The flexibility of some series, and the price signal. Each says so if it rests on no detectable response."""
    zone, noise = sources.grid.timezone, "No response of {} is detectable, so this is noise."
    if path := sources.path("response-flexibility.parquet"):
        table = rows_for(path, names)
        page.section("Flexibility")
        page.say(f"The most that the load falls and rises if {variable} is set to one of its bounds.")
        page.figures(
            [
                (plots.flexibility(table, name, zone, sources.unit), "" if is_detectable[name] else noise.format(name))
                for name in names
            ]
        )
    if path := sources.path("response-signal.parquet"):
        name = (table := pd.concat(pieces(path)))["meter"].iloc[0]
        page.section("Price signal")
        if not is_detectable[name]:
            page.notice("warning", "Do not send this signal", noise.format(name))
        caption = f"The path of {variable} whose expected change of load comes nearest to the wanted one."
        page.figures([(plots.price_signal(table, variable, zone, sources.unit), caption)])


def profiles(page: Page, sources: Sources) -> None:
    """The shape of each cluster, the scores of each count, and the representative meters."""
    paths = [sources.path(f"profiles{part}.parquet") for part in ("", "-shapes", "-scores", "-representatives")]
    if not all(paths):
        return
    meters, shapes, scores, chosen = (pd.read_parquet(path) for path in paths)
    clusters, statuses = meters.set_index("meter")["cluster"], meters["status"].value_counts()
    page.section("Profiles")
    page.say(
        f"The typical days of {counted(len(shapes), 'meter')} form {counted(clusters.nunique(), 'cluster')}. "
        f"Meters: {counts(statuses)}."
    )
    caption = "Each cluster's median shape, and the band that holds 80% of its meters."
    page.figures([(plots.cluster_profiles(shapes.set_index("meter"), clusters), caption)])
    names = {"davies_bouldin": "Davies-Bouldin (lower is better)", "silhouette": "silhouette", "stability": "stability"}
    best = scores.sort_values(["chosen", "davies_bouldin"], ascending=[False, True])[["clusters", *names]]
    page.table("Counts of clusters, the chosen one first", best.rename(columns=names), 5)
    by_group = chosen.groupby("group", sort=False).agg(meters=("meter", ", ".join), explained=("explained", "last"))
    by_group["variance explained (%)"] = 100 * by_group.pop("explained").astype(float)
    page.table("Meters that best represent each group", by_group.reset_index())
