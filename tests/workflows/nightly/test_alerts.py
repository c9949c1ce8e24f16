"""Files that go wrong, and what a night says of them."""

import json
import os
import shutil
import threading
import time

import numpy as np
import pandas as pd
import pytest

from dkernel import ingest, inspect, load_job, nightly, open_store, status, train
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.files.bundle import read_bundle
from dkernel.workflows.nightly.inbox import read_journal, take_in, waiting
from tests.helpers import make_job, make_store, run_cli, snapshot

FLEET = generate_fleet(6, "2024-04-01", "2024-05-25", "UTC")
LOADS = FLEET.loads.resample("1h").sum().round(3).add_prefix("m")
DAY = LOADS.loc["2024-05-21"]
LONG = DAY.melt(var_name="meter", value_name="kWh", ignore_index=False).to_csv()
TEXT = '[model]\nkind = "profile"\n[data]\ntotal = true\ncovariates = ["temperature"]\n[nightly]\n'


@pytest.fixture
def job(tmp_path):
    make_store(tmp_path, LOADS[:"2024-05-20"], FLEET.weather[:"2024-05-23"])
    (tmp_path / "inbox").mkdir()
    return make_job(tmp_path, TEXT + "report = false")


def deliver(job, text, name="day.csv"):
    (path := job.parent / "inbox" / name).write_text(text)
    os.utime(path, (time.time() - 60,) * 2)
    return path


def taken(job):
    """What becomes of the inbox's first file."""
    loaded, journal = load_job(job), job.parent / "journal.json"
    journal.unlink(missing_ok=True)
    return "arriving" if take_in(loaded, waiting(loaded), journal) else read_journal(journal)[0]


def codes(alerts):
    return [alert["code"] for alert in alerts]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (DAY.to_csv()[:700], "cut short"),
        (LONG[: LONG.index("m0004") + 400], "cut short"),
        (LONG[: LONG.index("\n", 2000)], "cut short"),
        (DAY[:12].to_csv()[:-2], "cut short"),
        (DAY.to_csv() + "\0" * 64, "empty bytes"),
        (DAY.rename(columns=str.upper).to_csv(), "'M0001' from 'm0001'"),
        (DAY.rename(columns=lambda meter: meter.replace("000", "")).to_csv(), "'m1' from 'm0001'"),
        (DAY.add_prefix("site-").to_csv(), "6 ids that the store's 6 meters do not"),
        (DAY.shift(freq="30D").to_csv(), "start at 2024-06-20T00:00:00+00:00, long after"),
    ],
    ids=["wide", "long", "at a line's end", "in a number", "padded", "recased", "unpadded", "unknown", "misdated"],
)
def test_a_doubtful_file_is_held_with_its_reason_and_nothing_of_it_is_stored(job, text, reason):
    deliver(job, text)
    entry = taken(job)
    assert entry["held"] and reason in entry["reason"] and str(job.parent / "inbox/accept/day.csv") in entry["reason"]
    assert (job.parent / "inbox/held/day.csv").read_text() == text
    assert open_store(job.parent / "fleet.zarr")["load"].shape == LOADS[:"2024-05-20"].T.shape


@pytest.mark.parametrize(
    "text",
    [
        DAY.to_csv().rstrip(),
        LONG.rstrip(),
        DAY[:12].to_csv(),
        DAY.assign(a=1.0, b=2.0).to_csv(),
        DAY.to_csv() + "Total",
        DAY.to_csv() + "24 rows",
        DAY.to_csv().rsplit(",", 1)[0] + ",0",
        LOADS["2024-05-21":"2024-05-22 00:00"].to_csv().rstrip(),
        DAY.set_axis(pd.date_range(end=pd.Timestamp.now("UTC").floor("h"), periods=24, freq="h", name="time")).to_csv(),
    ],
    ids=[
        "wide",
        "long",
        "half a day",
        "two new meters",
        "footer",
        "count",
        "short cell",
        "both midnights",
        "after an outage",
    ],
)
def test_a_whole_file_is_taken_in_with_or_without_its_last_line_end(job, text):
    deliver(job, text)
    assert taken(job).get("added", 0) >= 72


def test_a_held_file_is_taken_once_accepted_and_new_ids_once_they_have_attributes(job):
    deliver(job, DAY.add_prefix("a").to_csv())
    assert taken(job)["held"]
    (job.parent / "inbox/held/day.csv").rename(job.parent / "inbox/accept/day.csv")
    assert taken(job)["added"] == DAY.size
    make_store(job.parent, None, meters=pd.DataFrame({"tariff": "x"}, pd.Index("b" + DAY.columns, name="meter")))
    deliver(job, DAY.add_prefix("b").to_csv())
    assert taken(job)["added"] == DAY.size


def test_a_file_is_left_while_it_is_open_for_writing_or_still_grows(job):
    lines = DAY.to_csv().splitlines(keepends=True)
    path, done = deliver(job, "".join(lines[:13])), threading.Event()
    with path.open("a"):
        assert taken(job) == "arriving"

    def touch():
        while not done.wait(0.02):
            os.utime(path)

    os.utime(path)
    (writer := threading.Thread(target=touch)).start()
    try:
        assert taken(job) == "arriving"
    finally:
        done.set()
        writer.join()
    assert open_store(job.parent / "fleet.zarr")["load"].shape[1] == len(LOADS[:"2024-05-20"])


def test_ingest_warns_of_respelt_ids(job, caplog):
    caplog.set_level("WARNING")
    ingest(deliver(job, DAY.rename(columns=str.upper).to_csv()), job.parent / "fleet.zarr")
    assert "such as 'M0001' and 'm0001'" in caplog.text


def test_alerts_follow_the_nights_into_the_summary_status_the_terminal_and_the_report(job, client):
    assert nightly(job, client=client).summary["alerts"] == []
    stray = DAY.iloc[:1, :1].shift(freq="34h")
    deliver(job, pd.concat([DAY.assign(m0002=1000 * DAY["m0002"]), stray]).to_csv())
    deliver(job, "<b>soon</b>,plenty\n", "<i>.csv")
    summary = nightly(make_job(job.parent, TEXT), client=client).summary
    assert summary["origin"] == "2024-05-22T00:00:00+00:00" and summary["problem"] is None
    found = {alert["code"]: (alert["severity"], alert["count"], alert["meters"]) for alert in summary["alerts"]}
    assert found == {
        "unit_jump": ("critical", 1, ["m0002"]),
        "file_rejected": ("warning", 1, []),
        "stray_readings": ("warning", 1, ["m0001"]),
    }
    assert status(job).alerts == summary["alerts"]
    assert "CRITICAL unit_jump: Meter 'm0002'" in run_cli("status", job).stdout
    page = (job.parent / "run-job/report.html").read_text()
    assert page.index("Critical: unit jump") < page.index("<h2") and "<i>" not in page
    findings = inspect(job.parent / "fleet.zarr").findings
    assert findings[["meter", "kind"]].values.tolist() == [["m0001", "stray"], ["m0002", "unit jump"]]
    scores = pd.read_parquet(job.parent / "run-job/nightly/scores").set_index("meter")
    assert scores["readings"]["m0002"] == 0 and scores["rmse"].max() < 2


def test_no_file_only_bad_ones_or_half_a_day_is_an_alert(job, client):
    night = nightly(job, client=client)
    assert codes(nightly(job, client=client).alerts) == ["no_new_readings"]
    assert json.loads(night.path.read_text()) == night.summary
    night.path.write_text(json.dumps(night.summary | {"finished": "2024-05-21T02:30:00+00:00"}))
    assert codes(nightly(job, client=client).alerts) == codes(status(job).alerts) == ["no_new_readings"]
    deliver(job, DAY.rename(columns=str.upper).to_csv())
    assert codes(nightly(job, client=client).alerts) == ["file_held", "no_new_readings"]
    deliver(job, DAY[:12].to_csv())
    assert codes(nightly(job, client=client).alerts) == ["partial_day"]


def test_a_rerun_with_only_weather_neither_raises_nor_clears_the_alert_of_no_readings(job, client):
    def with_weather(day):
        deliver(job, FLEET.weather.loc[day].to_csv(), "weather.csv")
        return nightly(job, client=client)

    deliver(job, DAY.to_csv())
    nightly(job, client=client)
    night = with_weather("2024-05-24")
    assert night.changed and codes(night.alerts) == []
    night.path.write_text(json.dumps(night.summary | {"finished": "2024-05-22T02:30:00+00:00"}))
    for _ in range(2):
        assert codes(with_weather("2024-05-24").alerts) == ["no_new_readings"]


def test_a_night_for_a_past_origin_changes_nothing_but_look_backs(job, client):
    nightly(job, client=client)
    deliver(job, DAY.to_csv())
    before, result = snapshot(job.parent), nightly(job, origin="2024-05-10", client=client)
    assert codes(result.alerts) == ["look_back"] and not result.summary["forecast"]["issued"]
    assert sorted(path.name for path in result.path.parent.iterdir()) == [
        "20240510T0000Z.json",
        "20240510T0000Z.parquet",
    ]
    shutil.rmtree(result.path.parent)
    assert snapshot(job.parent) == before


def test_nights_may_replay_the_history_of_a_job_that_has_only_been_trained(job, client):
    train(job, client=client)
    summary = nightly(job, origin="2024-05-18", client=client).summary
    assert (summary["version"], summary["forecast"]["issued"]) == ("v0002", True)


def test_a_row_dated_years_ahead_leaves_train_its_fleet(job, client, caplog):
    caplog.set_level("WARNING")
    make_store(job.parent, DAY.iloc[:1].shift(freq="700D"))
    assert train(job, client=client).statuses == {"fitted": 6}
    assert "end at 2024-05-21T00:00:00+00:00" in caplog.text


def test_inspect_finds_the_faults_of_covariates(job):
    make_store(job.parent, None, FLEET.weather.iloc[[500]] * 0 - 999)
    summary = inspect(job.parent / "fleet.zarr", job.parent / "found.csv")
    assert summary.covariates["screened"].to_dict() == {"temperature": 1, "sunshine": 1}
    assert pd.read_csv(job.parent / "found.csv")["meter"].tolist() == ["covariate:temperature", "covariate:sunshine"]


def test_a_group_keeps_its_drift_record_when_a_meter_joins(tmp_path, client):
    make_store(tmp_path, LOADS[:"2024-05-20"].drop(columns="m0006"))
    job = make_job(tmp_path, '[model]\nkind = "profile"\n[data]\ntotal = true\n[nightly]\nreport = false')
    train(job, client=client)
    make_store(tmp_path, LOADS[:"2024-05-21"])
    bundle = read_bundle(tmp_path / "run-job/models" / nightly(job, client=client).version / "groups-0")
    assert bundle["rows"]["total"].tolist() == list(range(6)) and np.isfinite(bundle["health"]["total"]["usual"])


def test_the_first_night_notices_a_skipped_day_and_half_a_day(job, client):
    train(job, client=client)
    deliver(job, LOADS.loc["2024-05-22"][:9].to_csv())
    assert {"skipped_days", "partial_day"} <= set(codes(nightly(job, client=client).alerts))


@pytest.mark.parametrize("change", ['successors = { m0002 = "new" }', 'exclude = ["m0004"]'])
def test_a_groups_past_score_stands_when_the_job_changes(job, client, change):
    nightly(job, client=client)
    deliver(job, DAY.to_csv())
    nightly(job, client=client)
    path = job.parent / "run-job/nightly/scores/20240521T0000Z.parquet"
    before = pd.read_parquet(path).set_index("meter")
    deliver(job, LOADS.loc["2024-05-22"].rename(columns={"m0002": "new"}).to_csv())
    nightly(make_job(job.parent, TEXT.replace("[nightly]", f"{change}\n[nightly]\nreport = false")), client=client)
    after = pd.read_parquet(path).set_index("meter")
    if "successors" in change:
        pd.testing.assert_series_equal(after.loc["total"], before.loc["total"])
    else:  # The total that was issued held that large meter, whose readings no longer count.
        assert after.loc["total", "readings"] == 0


def test_a_rejected_reading_stays_out_of_the_scores_of_a_kind_with_a_short_memory(tmp_path, client):
    loads = generate_fleet(1, "2024-04-01", "2024-06-20", "UTC").loads.resample("1h").sum()
    loads.loc["2024-06-01 12:00"] = 99_999
    make_store(tmp_path, loads[:"2024-05-31"])
    job = make_job(tmp_path, '[model]\nkind = "periodic_arx"\n[nightly]\nreport = false')
    nightly(job, client=client)
    make_store(tmp_path, loads[:"2024-06-16"])
    assert nightly(job, client=client).summary["scores"][0]["median_rmse"] < 5
