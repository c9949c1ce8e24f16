"""Putting a file's covariates into a store: by site, and as observations or as issued forecasts."""

import re
import time

import numpy as np
import pandas as pd

from dkernel.readers.context import WARNING
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import steps
from dkernel.readers.time.clocks import offsets
from dkernel.readers.values.series import Readings
from dkernel.store.writer import Writer
from dkernel.timegrid import DAY, HOUR
from dkernel.wording import counted
from dkernel.workflows.ingest.summary import FirstRows, describe_span

# A pattern of names, what they measure, and the hours by the sun between which that peaks.
_PEAKS = (
    (r"irrad|radiation|strahlung|^ghi|^ssrd|_sw_dwn|insolation|^solar", "sunlight", (10.75, 13.25)),
    (
        r"^(?!.*(?:dew|soil|ground|sea|water|min|max))(?:.*temp(?!o)|.*dry.?bulb|t2m$|tt_tu$|tair$)",
        "warmth",
        (11.5, 17.5),
    ),
)
_CLOCK_AHEAD_OF_SUN = (-0.75, 1.75)  # hours, in winter
_FEWEST_DAYS = 3


def add_covariates(writer: Writer, readings: Readings, options: ReadOptions, arrived: int | None) -> pd.DataFrame:
    """Write each series at its own times, and return the first rows.

    Values after `arrived` that have no issue time are kept as issued then. For a covariate that has issued
    forecasts already, it defaults to now.
    """
    zone, now = writer.manifest.timezone or "UTC", int(time.time())
    usual = (
        options.step or readings.step or steps.usual_gap(np.unique(readings.seconds)) or writer.manifest.step or HOUR
    )
    count, first_rows, checked, issues = 0, FirstRows("covariate", zone), set(), set()
    for band, values in readings.bands(np.ones(len(readings.seconds), bool)):
        for index, row in zip(band, values, strict=True):
            if not (known := ~np.isnan(row)).any():
                continue
            name, site, seconds, issued = (
                readings.names[index],
                readings.sites[index],
                readings.seconds[known],
                readings.issued[known],
            )
            step = (len(seconds) > 8 and not options.step and _own_step(seconds)) or usual
            seconds, row, count = seconds - step * readings.ends, row[known], count + len(seconds)
            # Kept as observations, newer values for the future would lose to the forecasts that the store has.
            has_issues = name in writer.manifest.covariates and writer.manifest.covariates[name].issue_tiles
            if (since := now if arrived is None and has_issues else arrived) is not None:
                issued = np.where(np.isnan(issued) & (seconds > since), since, issued)
            is_observed = np.isnan(issued)
            for own, when in ((is_observed, None), (~is_observed, issued[~is_observed].astype(np.int64))):
                if own.any():
                    writer.add_covariate(name, seconds[own], row[own], step, options.fill, site=site, issued=when)
            issues.update(np.unique(issued[~is_observed]).tolist())
            first_rows.add(name, seconds, row, site=site, issued=issued)
            if (variable := name.rpartition(":")[2]) not in checked and step <= 3 * HOUR:
                checked.add(variable)
                place = readings.places.get(site or "")
                readings.notes += _odd_peak(name, seconds + step / 2 * readings.ends, row, zone, place and place[1])
    if places := {site: place for site, place in readings.places.items() if site}:
        writer.place_sites(places)
    _describe_sites_and_issues(readings, len(places), sorted(issues))
    first, last = np.array([readings.seconds.min(), readings.seconds.max()]) - usual * readings.ends
    readings.notes.append(describe_span(readings.names, count, usual, first, last, zone, None))
    return first_rows.table()


def _own_step(seconds: np.ndarray) -> int | None:
    """The commonest gap within an issue; the next issue starts further back."""
    gaps, counts = np.unique(np.diff(seconds), return_counts=True)
    return int(gaps[(counts * (gaps > 0)).argmax()]) if gaps[-1] > 0 else None


def _describe_sites_and_issues(readings: Readings, n_placed: int, issues: list[float]) -> None:
    if sites := {*readings.sites} - {None}:
        where = f"the site {min(map(str, sites))!r}" if len(sites) == 1 else counted(len(sites), "site")
        readings.notes.append(f"for {where}" + f", {n_placed:,} with coordinates" * bool(n_placed))
    if issues:
        span = " to ".join(dict.fromkeys(map(readings.when, (issues[0], issues[-1]))))
        readings.notes.append(f"kept {counted(len(issues), 'forecast')} by issue time, beside any observations: {span}")


def _odd_peak(name: str, seconds: np.ndarray, values: np.ndarray, zone: str, longitude: float | None) -> list[str]:
    """A warning if the sun or the warmth peaks at an hour at which it does not, as on the wrong clock."""
    kind = next((kind for kind in _PEAKS if re.search(kind[0], name, re.IGNORECASE)), None)
    seconds, values = seconds[-20_000:], values[-20_000:]
    if kind is None or np.ptp(seconds) < _FEWEST_DAYS * DAY - 3 * HOUR or len(seconds) < 8 * _FEWEST_DAYS:
        return []
    _, what, (earliest, latest) = kind
    if longitude is None:
        ahead = offsets(zone, seconds[0] + np.array([0, 182 * DAY])).min()
        earliest, latest = earliest + _CLOCK_AHEAD_OF_SUN[0], latest + _CLOCK_AHEAD_OF_SUN[1]
    else:
        ahead = longitude / 15 * HOUR
    # The first harmonic of each day's departures from its mean. Weather systems scatter those of the days.
    day = np.unique((seconds + ahead) // DAY, return_inverse=True)[1]
    counts = np.bincount(day)
    waves = (values - (np.bincount(day, values) / counts)[day]) * np.exp(2j * np.pi * (seconds + ahead) / DAY)
    daily = (np.bincount(day, waves.real) + 1j * np.bincount(day, waves.imag))[counts >= 0.9 * np.median(counts)]
    peak = np.angle(daily.sum()) / (2 * np.pi) * 24 % 24
    if len(daily) < 2 or abs(daily.sum()) <= 0.5 * abs(daily).sum():
        return []
    margin = 24 / (2 * np.pi) * 2 * daily.std() / np.sqrt(len(daily)) / abs(daily.mean())
    if earliest - margin <= peak <= latest + margin:
        return []
    where = "by the sun at its longitude" if longitude is not None else f"in {zone}"
    return [
        f"{WARNING}{name!r} peaks at about {round(peak) % 24:02d}:00 {where}, which {what} does not. If the file's "
        "times are on another clock, give it, such as --clock UTC; a new store needs its local --timezone"
    ]
