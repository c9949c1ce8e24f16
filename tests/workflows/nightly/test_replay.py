"""Nights replayed on real readings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import forecast, nightly, open_store, status, train
from tests.helpers import make_job, make_store

pytestmark = pytest.mark.slow

DAY = pd.Timedelta(days=1)


def test_thirty_london_nights_with_late_corrected_and_missing_files_and_a_new_meter(real_data, client, tmp_path):
    homes = pd.read_parquet(real_data / "london_lcl/load.parquet").set_index("time").tz_localize("UTC")
    homes = homes["2013-07-01":"2013-11-30"].astype(float)
    homes = homes.loc[:, homes.notna().mean() > 0.99].iloc[:, :6]
    weather = pd.read_parquet(real_data / "london_lcl/weather.parquet").groupby("time")[["temperature"]].mean()
    days, newcomer, inbox = pd.date_range("2013-11-01", periods=30, tz="UTC"), homes.columns[-1], tmp_path / "inbox"
    homes.loc[homes.index < days[8], newcomer] = np.nan
    make_store(tmp_path, homes[:"2013-10-31"].drop(columns=newcomer), weather.tz_localize("UTC"))
    text = 'batch_size = 4\n[data]\ncovariates = ["temperature"]\nholidays = "GB-ENG"\ntotal = true\nwindow = "120d"\n'
    job = make_job(tmp_path, text + "[nightly]\nreport = false\nkeep = 5")
    inbox.mkdir()
    train(job, client=client)

    def readings(number):
        return homes.loc[str(days[number].date())].dropna(axis=1, how="all")

    arrivals = {number: {f"{number}.csv": readings(number)} for number in range(30)}
    arrivals[5]["4.csv"] = arrivals[4].pop("4.csv")  # late
    arrivals[12]["12.csv"], arrivals[14]["12.csv"] = readings(12) * 1000, readings(12)  # in Wh, then corrected
    arrivals[20]["20.csv"] = pd.DataFrame({"error": ["the export failed"]})  # never comes
    summaries = []
    for number, day in enumerate(days):
        for name, table in arrivals[number].items():
            table.to_csv(inbox / name)
        summaries.append(nightly(job, origin=(day + DAY).isoformat(), client=client).summary)

    assert [summary["problem"] for summary in summaries] == [None] * 30
    assert [summary["forecast"]["rows"] // 48 for summary in summaries] == [6] * 8 + [7] * 22
    assert summaries[8]["forecast"]["sources"] == {"auto": 5, "profile:short": 1}
    assert summaries[-1]["forecast"]["sources"] == {"auto": 6}
    assert [n for n, summary in enumerate(summaries) if any("reason" in file for file in summary["files"])] == [20]
    assert len(status(job).versions) == 5
    outcomes = pd.DataFrame([summary["training"]["outcomes"] for summary in summaries]).sum()
    assert outcomes["refitted"] > 0.75 * outcomes.sum() and outcomes["retuned"] >= 3

    homes.loc[str(days[20].date())] = np.nan
    assert_allclose(open_store(tmp_path / "fleet.zarr")["load"].sel(meter=list(homes)).T, homes)
    scores = pd.read_parquet(tmp_path / "run-job/nightly/scores").set_index(["origin", "meter"])
    made = pd.read_parquet(tmp_path / "run-job/forecasts").pivot(index="time", columns="meter", values="forecast")
    errors = (made - homes).loc[days[1] :, homes.columns[:-1]]
    rmse = (errors**2).resample("D").mean().iloc[:29] ** 0.5
    assert_allclose(scores["rmse"].unstack()[rmse.columns], rmse)

    # A month of refits ends near where a fresh search would.
    fresh = make_job(tmp_path, text, name="fresh")
    train(fresh, client=client)
    tables = [forecast(each, client=client).read().query("meter == 'total'")["forecast"] for each in (job, fresh)]
    assert abs(tables[0] - tables[1]).mean() < 0.1 * tables[1].mean()


@pytest.mark.parametrize(("change", "steps"), [("2014-04-06", 50), ("2014-10-05", 46)])
def test_victorias_nights_keep_to_the_clock_as_it_changes(real_data, client, tmp_path, change, steps):
    table = pd.read_parquet(real_data / "vic_elec/vic_elec.parquet").set_index("time").rename(columns=str.lower)
    days = [str(day.date()) for day in pd.date_range(pd.Timestamp(change) - 3 * DAY, periods=6)]
    make_store(tmp_path, table.loc["2013-10-01" : days[0], ["demand"]], table[["temperature"]])
    job = make_job(tmp_path, '[data]\ncovariates = ["temperature"]\nholidays = "AU-VIC"\n[nightly]\nreport = false')
    (tmp_path / "inbox").mkdir()
    train(job, client=client)
    rows = []
    for day in days[1:]:
        table.loc[day, ["demand"]].to_csv(tmp_path / "inbox" / "demand.csv")
        summary = nightly(job, client=client).summary
        assert summary["origin"][11:16] == "00:00" and summary["training"]["outcomes"].keys() <= {"refitted", "retuned"}
        rows.append(summary["forecast"]["rows"])
    assert rows == [48, steps, 48, 48, 48]
    assert [score["readings"] for score in summary["scores"]] == rows[:-1]
    # After the change, the forecasts fit the demand better than they fit it an hour early or late.
    made = pd.read_parquet(tmp_path / "run-job/forecasts").set_index("time")["forecast"].sort_index().iloc[48:]
    early, exact, late = ((made - table["demand"].shift(shift)).std() for shift in (-2, 0, 2))
    assert exact < min(early, late)
