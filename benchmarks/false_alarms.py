"""What screening rejects in clean public data, and the alerts that it raises, over a year of nights.

Each night sees the readings up to its midnight and the weather of the day ahead, as `nightly` does. No model is
fitted. An alert is of the fleet if it is critical, concerns a covariate, or names half of the meters.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import read
from dkernel.cluster.runner import Runner
from dkernel.engine.alerts import Alert, covariate_alerts, reading_alerts
from dkernel.engine.covariates.locations import Location
from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.data_quality import survey_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.views import covariate_views
from dkernel.engine.window import forecast_window
from dkernel.job.schema import Job
from dkernel.store.memory import ArrayStore
from dkernel.timegrid import Grid

TARGET = 0.02


class Feed(NamedTuple):
    name: str
    loads: pd.DataFrame
    temperature: pd.Series
    holidays: str
    start: str
    timezone: str = "UTC"


def feeds() -> Iterator[Feed]:
    """The solar homes have only a year, so their nights start after its first two weeks."""
    air = read("london_lcl/weather.parquet")["temperature"]
    yield Feed("london_lcl", read("london_lcl/load.parquet"), air, "GB-ENG", "2013-01-01")
    loads, air = read("cambridge_buildings/load_2018_2019.parquet"), read("cambridge_buildings/weather.parquet")
    yield Feed("cambridge_buildings", loads.where(loads != 0), air["temperature"], "GB-ENG", "2019-01-01")
    state = read("vic_elec/vic_elec.parquet").tz_convert(None)
    yield Feed("vic_elec", state[["Demand"]], state["Temperature"], "AU-VIC", "2014-01-01", "Australia/Melbourne")
    air = read("solar_homes/weather.parquet")["outdoor_dry_bulb_temperature"]
    yield Feed("solar_homes", read("solar_homes/net_load.parquet"), air, "US-CA", "2016-08-15")


def nights(feed: Feed, count: int) -> Iterator[tuple[str, list[Alert], np.ndarray]]:
    """Each night's date and alerts, and the readings of its last day: those that were rejected, and all."""
    step = feed.loads.index.to_series().diff().median()
    loads, grid = feed.loads.sort_index().asfreq(step), Grid(int(step.total_seconds()), timezone=feed.timezone)
    air = feed.temperature[~feed.temperature.index.duplicated()].reindex(loads.index).interpolate().to_numpy(float)
    first, values = int(loads.index[0].timestamp()) // grid.step, loads.to_numpy(float).T
    data = {"covariates": ["temperature"], "holidays": feed.holidays, "total": True}
    job = Job.model_validate({"store": "memory", "output": "none", "data": data})
    for day in pd.date_range(feed.start, periods=count).strftime("%F"):
        origin = grid.tick(day, "origin")
        since, end, known = origin - grid.slots, origin + grid.slots, values[:, : origin - first]
        if end - first > len(air):
            return
        meters = {meter: load for meter, load in zip(loads, known, strict=True) if not np.isnan(load).all()}
        fleet = Fleet(job, ArrayStore(grid, first, meters, {"temperature": air[: end - first]}))
        survey = survey_fleet(fleet, Runner())
        latest = ~np.isnan(np.array(list(meters.values()))[:, -grid.slots :])
        spans = ((row, *span) for row, own in survey.rejected.items() for span in own)
        rejected = sum(latest[row, max(start - since, 0) : max(stop - since, 0)].sum() for row, start, stop in spans)
        notes = CovariateNotes()
        list(covariate_views(forecast_window(fleet, [origin]), Location(), notes))
        alerts = [*reading_alerts(fleet, survey, since), *covariate_alerts(fleet, notes, since, end)]
        yield day, alerts, np.array([rejected, latest.sum()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few nights, to check the script")
    parser.add_argument("--verbose", action="store_true", help="print each alert of the fleet")
    arguments = parser.parse_args()
    for feed in feeds():
        days, alerts, readings = zip(*nights(feed, 5 if arguments.quick else 365), strict=True)
        half, wide = feed.loads.shape[1] / 2, set()
        for day, alert in ((day, alert) for day, own in zip(days, alerts, strict=True) for alert in own):
            if alert.severity == "critical" or alert.code.startswith("covariate") or alert.count >= half:
                wide.add(day)
                if arguments.verbose:
                    print(f"  {day} {alert.message}")
        rejected, total = np.sum(readings, axis=0)
        print(
            f"{feed.name}: {len(days)} nights; {rejected / total:.3%} of new readings screened; an alert of the fleet "
            f"on {len(wide) / len(days):.1%} of nights (target {TARGET:.0%}); nights with each alert: "
            f"{dict(Counter(alert.code for own in alerts for alert in own).most_common())}",
            flush=True,
        )


if __name__ == "__main__":
    main()
