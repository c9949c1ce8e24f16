"""Alerts: what was seen in the readings, the covariates or a forecast, what was done, and what a person should do."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd

from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.data_quality import MOST_NAMED, QUALITY_DAYS, Survey
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import none_fitted
from dkernel.errors import listing
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.screening.findings import Fault
from dkernel.forecasting.screening.levels import PROBATION_DAYS
from dkernel.store.versions import Version
from dkernel.wording import number

Severity = Literal["critical", "warning", "info"]

_MANY_MISSING = 0.25  # of the last day's readings
_SWAP_DAYS, _SWAP_RATIO, _DEAD_DAYS = 2, 3, 28

_ACCEPT = "If they are real, add the period to data.accept."
_FAULTS: dict[Fault, tuple[str, str]] = {
    "spike": ("a spike or a missing-value code", f"Ingest corrected readings if there are any. {_ACCEPT}"),
    "flat line": ("dead or stuck readings", f"Check the meter and the export. {_ACCEPT}"),
    "level shift": (
        "a sudden change of level",
        f"It is believed if it lasts over {PROBATION_DAYS} days; if it is wrong, ingest corrected readings by then.",
    ),
    "unit jump": (
        "readings in another unit or scale",
        "Ingest the file again with the right --unit, or with corrected values. This is never believed unasked: if "
        "the new level is real, add the time before it to data.exclude.",
    ),
    "running total": ("a running total in place of interval readings", "Ingest its differences instead."),
    "coarse step": (
        "readings that each cover several intervals",
        "Ingest interval readings, or add the meter to data.exclude.",
    ),
}


@dataclass(frozen=True)
class Alert:
    """Something that a person should know of a run.

    Attributes
    ----------
    code : str
        docs/screening.md lists them.
    severity : {"critical", "warning", "info"}
    message : str
    count : int
        Of the meters concerned, or else of the files or the covariates.
    meters : list of str
        The first of their ids.
    """

    code: str
    severity: Severity
    message: str
    count: int
    meters: list[str] = field(default_factory=list)

    @classmethod
    def about(cls, code: str, severity: Severity, meters: Iterable[str], message: str) -> list[Self]:
        """An alert whose message follows the names of these meters, or none if there are none."""
        ids = list(dict.fromkeys(meters))
        who = f"Meter {listing(ids)}" if len(ids) == 1 else f"{len(ids):,} meters ({listing(ids, 3)})"
        return [cls(code, severity, f"{who}: {message}", len(ids), ids[:MOST_NAMED])] if ids else []


def in_order(alerts: Iterable[Alert]) -> list[dict[str, Any]]:
    """Alerts as plain data, the most severe first."""
    return [asdict(alert) for alert in sorted(alerts, key=lambda alert: get_args(Severity).index(alert.severity))]


def reading_alerts(fleet: Fleet, survey: Survey, since: int) -> list[Alert]:
    """The faults of the readings from the tick `since` on, and the meters that have gone silent."""
    return [*_fault_alerts(fleet, survey, since), *_silence_alerts(fleet, survey, since), *_swap_alerts(fleet, survey)]


def covariate_alerts(fleet: Fleet, notes: CovariateNotes, since: int, end: int) -> list[Alert]:
    """The values rejected at the ticks ``since:end``, the sites that are out or unknown, and what was imputed."""
    grid, alerts = fleet.grid, []
    for name in fleet.covariates.names:
        own = (found for found in notes.rejected if found.name == name)
        if found := sorted(f for f in own if f.stop > grid.seconds(since) and f.start < grid.seconds(end)):
            seen = {"spike": "implausible values", "unit jump": "values in another unit", "flat line": "stuck values"}
            when = pd.Timestamp(found[0].start, unit="s", tz=grid.timezone).isoformat()
            sites = list(dict.fromkeys(filter(None, (f.site for f in found))))
            message = (
                f"The covariate {name!r} has {seen[found[0].kind]}{f' for {listing(sites, 3)}' * bool(sites)}, from "
                f"{number(found[0].value, 6)} at {when}. They were treated as missing. "
                f"Ingest corrected values. {_ACCEPT}"
            )
            alerts.append(Alert("covariate_rejected", "warning", message, 1))
        if out := sorted(site for covariate, site in notes.out if covariate == name):
            message = (
                f"The covariate {name!r} lacks values for {listing(out, 3)} over the horizon. The most similar sites "
                "covered for that. Check the feed."
            )
            alerts.append(Alert("site_out", "warning", message, len(out)))
    if notes.gap:
        done = "It was filled in from recent days and the season, the intervals are wider, and sources end in :imputed."
        alerts.append(
            Alert("covariate_missing", "critical", f"{notes.gap.message(fleet.store)} Then run again. {done}", 1)
        )
    unknown = fleet.statements.unknown_sites(fleet.store)
    message = (
        f"data.site_by names a site that the store does not have, such as {next(iter(unknown.values()), '')!r}. "
        "Coordinates or the meter's history chose its sites instead. Mend the attribute, or ingest that site."
    )
    return alerts + Alert.about("unknown_site", "warning", unknown, message)


def stray_alerts(fleet: Fleet) -> list[Alert]:
    """Readings that are dated after the end of the fleet's."""
    message = (
        f"readings are dated up to {fleet.grid.time(fleet.store.stop).isoformat()}, but the fleet's end at "
        f"{fleet.grid.time(fleet.end).isoformat()}. They do not move the origin. Check the dates in the export; "
        "readings that come for those times replace them."
    )
    return Alert.about("stray_readings", "warning", fleet.readings_end.strays, message)


def version_alerts(version: Version) -> list[Alert]:
    """That no meter has a model."""
    return [Alert("no_model", "critical", message, 0)] if (message := none_fitted(version)) else []


def model_alerts(implausible: Iterable[str], failures: Mapping[str, str]) -> list[Alert]:
    """The series that fell back because their model's forecast was implausible, or failed."""
    far = (
        "the model's forecast lay far outside the meter's own history, or the model was fitted on faulty readings. "
        "A profile was used instead. Look at the readings with `dkernel inspect`, then run `dkernel train`."
    )
    failed = (
        f"the model failed ({next(iter(failures.values()), '')}). The previous model or a profile was used instead. "
        "`dkernel status` lists each reason."
    )
    alerts = Alert.about("implausible_forecast", "warning", implausible, far)
    return alerts + Alert.about("model_failed", "warning", failures, failed)


def _fault_alerts(fleet: Fleet, survey: Survey, since: int) -> Iterator[Alert]:
    grid, findings = fleet.grid, survey.findings
    findings = findings[(findings["stop"] > since) & (findings["start"] < survey.stop)]
    is_gap = findings["is_gap"].astype(bool)
    for kind, found in findings[is_gap].groupby("kind"):
        (seen, cure), first, count = _FAULTS[kind], found.iloc[0], found["meter"].nunique()
        is_wide = found["is_fleet_wide"].any() or 2 * count >= max(len(survey.quality), 3)
        factor = number(float(f"{first['factor']:.3g}"))
        size = f"{factor} times the usual" if kind in ("level shift", "unit jump") else number(first["value"], 6)
        message = (
            f"{seen} ({size} at {grid.time(first['start']).isoformat()}). "
            + "So many meters at once point to the feed. " * bool(is_wide)
            + f"The readings were treated as gaps. {cure}"
        )
        is_lasting = kind in ("unit jump", "running total", "coarse step")
        severity: Severity = "critical" if is_wide or is_lasting else "warning"
        yield from Alert.about(kind.replace(" ", "_"), severity, found["meter"], message)
    believed = findings[~is_gap]
    message = "a new level has lasted, and forecasts now follow it. If it is wrong, add the period to data.exclude."
    yield from Alert.about("new_level", "info", believed.loc[believed["kind"] == "level shift", "meter"], message)
    # A meter that has been at zero for a month, or always, is simply off.
    began = survey.quality["first"].reindex(believed["meter"]).to_numpy()
    is_news = (believed["start"] > survey.stop - _DEAD_DAYS * grid.slots) & (believed["start"] > began)
    is_lasting = believed["stop"] - believed["start"] >= RECENT_DAYS * grid.slots
    off = believed[(believed["kind"] == "flat line") & is_lasting & (is_news | (believed["value"] != 0))]
    message = (
        f"the readings have been dead or stuck for {RECENT_DAYS} days or more, and forecasts now follow them. Check "
        "the meter; if it is faulty, add the period to data.exclude."
    )
    yield from Alert.about("lasting_flat_line", "warning", off["meter"], message)


def _silence_alerts(fleet: Fleet, survey: Survey, since: int) -> Iterator[Alert]:
    quality, span = survey.quality, fleet.job.data.retire_after
    leaves = quality["last"] + (fleet.grid.steps(span) if span else np.inf)
    kept = f"It leaves its groups after {span}. " if span and fleet.groups.names else ""
    message = (
        f"no reading for {RECENT_DAYS} days or more, so a profile stands in. {kept}Ask for the readings, or state "
        "the meter's end in data.ends or its successor in data.successors."
    )
    yield from Alert.about(
        "stale_meters", "warning", quality.index[quality["stale"] & (leaves >= survey.stop)], message
    )
    message = f"silent for {span}, and so retired with a forecast of zero. It comes back with its next reading."
    yield from Alert.about("retired_meters", "info", quality.index[(leaves >= since) & (leaves < survey.stop)], message)
    lately = quality.loc[~quality["stale"] & (quality["first"] < survey.stop - fleet.grid.slots), "missing_lately"]
    if (share := lately.mean()) >= _MANY_MISSING:
        message = (
            f"gaps, which make up {share:.0%} of the fleet's last day. Forecasts rest on earlier days. Check that the "
            "export was complete."
        )
        yield from Alert.about(
            "missing_readings", "critical" if share >= 0.5 else "warning", lately.index[lately > 0], message
        )


def _swap_alerts(fleet: Fleet, survey: Survey) -> list[Alert]:
    """A meter that began just as one of its size fell silent. Until the old one retires, groups count both."""
    quality, day, span = survey.quality, fleet.grid.slots, fleet.job.data.retire_after
    recent = survey.stop - min(fleet.grid.steps(span) if span else np.inf, QUALITY_DAYS * day)
    old = quality[quality["last"].between(recent, survey.stop - day - 1)].sort_values("last")
    new = quality[quality["first"] > max(recent, fleet.store.first + day)]
    pairs, lasts, levels = dict[str, str](), old["last"].to_numpy(), old["level"].to_numpy()
    for meter, first, level in new[["first", "level"]].itertuples() if fleet.groups.names else ():
        near = np.arange(*np.searchsorted(lasts, [first - _SWAP_DAYS * day, first + day]))
        if len(near := near[(levels[near] < _SWAP_RATIO * level) & (level < _SWAP_RATIO * levels[near])]):
            pairs.setdefault(old.index[near[abs(levels[near] - level).argmin()]], meter)
    before, after = next(iter(pairs.items()), ("", ""))
    message = (
        f"fell silent just as a new meter of the same size began, such as {after!r}. Groups count both. If it is the "
        f"same site, add {{ {json.dumps(before)} = {json.dumps(after)} }} to data.successors."
    )
    return Alert.about("possible_swap", "warning", pairs, message)
