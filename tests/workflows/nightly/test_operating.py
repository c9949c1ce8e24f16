"""Bad versions, issued forecasts, delays, gate closure, and what a monitor is told."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dkernel import (
    InputError,
    backtest,
    forecast,
    load_job,
    nightly,
    remove,
    rename,
    rollback,
    status,
    train,
    undo,
    verify,
)
from dkernel.cluster.runner import Runner
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.window import forecast_window, training_window
from dkernel.forecasting.kinds.lssvr import FixedSize
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store, run_cli
from tests.workflows.nightly.test_nightly import MODEL, QUIET, models, night, site

FLEET = generate_fleet(3, "2024-04-20", "2024-05-31")
LOADS = FLEET.loads
PROFILE = '[model]\nkind = "profile"\n'
WEATHER = '[data]\ncovariates = ["temperature"]\n'
FAILING = '[model]\nkind = "lssvr"\nlengthscale = 1e-300\n'


def codes(summary):
    return [alert["code"] for alert in summary["alerts"]]


@pytest.mark.parametrize("mistake", [MODEL + '[data]\nwindow = "2d"\n', FAILING], ids=["none fitted", "all failed"])
def test_a_bad_version_never_replaces_a_good_one(client, tmp_path, mistake):
    job = site(tmp_path, LOADS)
    train(job, client=client)
    issued = forecast(job, client=client).read()
    make_job(tmp_path, mistake + QUIET)
    assert "Version v0001 stays current" in train(job, client=client).problem
    result = nightly(job, client=client)
    assert (result.version, status(job).current) == ("v0001", "v0001") and "stays current" in result.problem
    assert pd.read_parquet(tmp_path / "run-job/forecasts").equals(issued)
    assert "version_refused" in codes(result.summary) and status(job).problems
    make_job(tmp_path, MODEL + QUIET)
    assert night(job, client, LOADS, 21)["problem"] is None and status(job).problems == []
    assert rollback(job) == "v0001"


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_damaged_index_does_not_cost_the_only_good_version(client, tmp_path, harm):
    train(job := site(tmp_path, LOADS), client=client)
    harm(tmp_path / "run-job/models/zarr.json")
    assert "v0001 stays current" in train(make_job(tmp_path, MODEL + '[data]\nwindow = "2d"'), client=client).problem
    assert verify(job) == []


def test_a_first_version_with_no_fitted_meter_needs_a_person(client, tmp_path):
    job = site(tmp_path, LOADS, MODEL + '[data]\nwindow = "2d"\n' + QUIET)
    assert codes(nightly(job, client=client).summary) == ["no_model"] and status(job).problems


def test_a_forecast_for_a_later_origin_does_not_close_the_one_that_is_due(client, tmp_path):
    nightly(job := site(tmp_path, LOADS), client=client)
    forecast(job, origin="2024-05-23", client=client)
    assert forecast(job, client=client).issued
    assert not nightly(job, origin="2024-05-15", client=client).summary["forecast"]["issued"]


def test_an_issued_forecast_is_a_record_and_a_look_back_is_not_scored(client, tmp_path):
    job, filed = site(tmp_path, LOADS, MODEL + WEATHER + QUIET, FLEET.weather + 3), tmp_path / "run-job/forecasts"
    train(job, client=client)
    record = forecast(job, client=client).path.read_bytes()
    make_store(tmp_path, LOADS["2024-05-21":"2024-05-23"], FLEET.weather)
    for options in ({"output": tmp_path / "then.csv"}, {}):
        assert not forecast(job, origin="2024-05-21", client=client, **options).issued
    assert not forecast(job, origin="2024-05-22", client=client).issued
    assert "look_back" in codes(nightly(job, origin="2024-05-21", client=client).summary)
    assert [path.read_bytes() for path in filed.iterdir()] == [record]
    assert [score["origin"][:10] for score in nightly(job, client=client).summary["scores"]] == ["2024-05-21"]


def test_a_damaged_forecast_or_model_does_not_fail_the_night(client, tmp_path):
    job = site(tmp_path, LOADS)
    train(job, client=client)
    old = forecast(job, client=client).path
    old.write_bytes(old.read_bytes()[:-20])
    (tmp_path / "run-job/models/v0001/meters-1/c.0").write_bytes(b"")
    assert [(damage.path.name, damage.meters) for damage in verify(job)] == [("meters-1", ["0002"]), (old.name, [])]
    summary = night(job, client, LOADS, 21)
    assert summary["problem"] is None and codes(summary) == ["model_damaged", "forecast_damaged"]
    assert summary["forecast"]["sources"] == {"fixed_size": 3}


@pytest.mark.parametrize(
    ("edit", "meters"),
    [
        (undo, ["0001", "0002", "0003"]),
        (lambda store: remove(store, meters="0001"), ["0002", "0003"]),
        (lambda store: rename(store, {"0001": "x"}), ["0002", "0003", "x"]),
    ],
)
def test_the_next_night_notices_an_edit_of_the_store(client, tmp_path, edit, meters):
    job = site(tmp_path, LOADS)
    store = make_store(tmp_path, LOADS["2024-05-01":"2024-05-10"] * 1.5)
    nightly(job, client=client)
    edit(store)
    result = nightly(job, client=client)
    assert result.changed and "removed" in result.summary["training"]["retuned_because"]
    assert (
        sorted(models(job, "v0002")) == sorted(set(pd.read_parquet(tmp_path / "run-job/forecasts")["meter"])) == meters
    )


def test_a_night_with_a_delay_updates_the_calibration_and_records_its_groups(client, tmp_path):
    text = '[data]\ntotal = true\n[forecast]\ndelay = "1d"\nquantiles = [0.1, 0.9]\n'
    job = site(tmp_path, LOADS, MODEL + text + QUIET + 'retune_every = "never"\ngate = 100')
    train(job, client=client)
    summaries = [night(job, client, LOADS, day) for day in (21, 22)]
    before, after = (repr(models(job, name)["0001"].calibration) for name in ("v0002", "v0003"))
    assert before != after
    assert summaries[-1]["training"]["group_outcomes"] == {"total": "refitted"}


def test_the_error_of_a_groups_fit_is_recorded(tmp_path, monkeypatch):
    fit = FixedSize.fit

    def fails_for_the_total(self, load, *arguments):
        assert np.nanmean(load) < 10, "too large"
        return fit(self, load, *arguments)

    monkeypatch.setattr(FixedSize, "fit", fails_for_the_total)
    fleet = Fleet(load_job(site(tmp_path, LOADS.abs()[["0001", "0002"]] + 5, MODEL + "[data]\ntotal = true")))
    record = fit_fleet(fleet, training_window(fleet, fleet.end), tmp_path / "work", Runner()).record
    assert (record.failures, record.group_outcomes) == ({}, {"total": "failed"})
    assert "too large" in record.group_failures["total"]


def test_a_changed_scenario_file_is_something_new(client, tmp_path):
    job = site(tmp_path, LOADS, MODEL + WEATHER + '[forecast.scenarios]\nfile = "s.csv"\n' + QUIET, FLEET.weather)
    forecasts = []
    for temperature in (0, 25):
        paths = {"scenario": "a", "time": LOADS.loc["2024-05-21":"2024-05-22"].index, "temperature": temperature}
        pd.DataFrame(paths).to_csv(tmp_path / "s.csv", index=False)
        assert nightly(job, client=client).changed
        forecasts.append(pd.read_parquet(tmp_path / "run-job/forecasts")["forecast"])
    assert not np.allclose(*forecasts)


@pytest.mark.parametrize(("delay", "hours"), [("1d", 25), ("24h", 24)])
def test_a_delay_in_days_follows_the_local_clock(tmp_path, delay, hours):
    make_store(tmp_path, generate_fleet(1, "2024-10-01", "2024-10-30").loads)
    fleet = Fleet(load_job(make_job(tmp_path, f'[forecast]\ndelay = "{delay}"')))
    plan = forecast_window(fleet, [origin := fleet.origin("2024-10-28")]).plan
    assert {origin - fleet.cutoff(origin)} == set(plan.origin - plan.cutoff) == {2 * hours}


@pytest.mark.parametrize("last", ["2024-05-20T23:00", "2024-05-20T23:30", "2024-05-21T07:30"])
def test_gate_closure_forecasts_tomorrow_from_the_readings_up_to_last_midnight(tmp_path, last):
    make_store(tmp_path, LOADS[:last])
    fleet = Fleet(load_job(make_job(tmp_path, '[forecast]\ngate_closure = "10:00"')))
    origin = fleet.origin(None)
    times = [origin, fleet.cutoff(origin), (fleet.made_at(np.array([origin]))[0]) // 1800]
    assert [f"{fleet.grid.time(tick):%d %R}" for tick in times] == ["22 00:00", "21 00:00", "21 10:00"]


def test_gate_closure_gives_the_backtests_forecast_and_a_plain_delay_warns(client, tmp_path, caplog):
    caplog.set_level("WARNING")
    job = site(tmp_path, LOADS, MODEL + '[forecast]\ngate_closure = "10:00"\n[backtest]\nstart = 2024-05-22\n' + QUIET)
    issued = pd.read_parquet(nightly(job, client=client).summary["forecast"]["path"])
    assert "leaves out" not in caplog.text
    make_store(tmp_path, LOADS["2024-05-21":"2024-05-22"])
    assert np.allclose(backtest(job, client=client).read()["forecast"], issued["forecast"])
    train(make_job(tmp_path, PROFILE + '[forecast]\ndelay = "1d"'), client=client)
    assert "leaves out those from 2024-05-22T00:00" in caplog.text
    with pytest.raises(InputError, match="after the gate closure"):
        load_job(make_job(tmp_path, '[forecast]\ngate_closure = "10:00"\ndelay = "2h"'))


def test_check_fails_after_a_failed_night_a_serious_alert_or_a_late_forecast(client, tmp_path):
    job = site(tmp_path, LOADS, PROFILE + QUIET)
    assert len(status(job).problems) == 2  # no model, and no forecast
    path = nightly(job, client=client).summary["forecast"]["path"]
    assert (done := run_cli("status", job, "--check")).returncode == 0 and done.stdout == "All is well.\n"

    make_job(tmp_path, PROFILE + '[data]\ncovariates = ["typo"]\n' + QUIET)
    with pytest.raises(InputError):
        nightly(job, client=client)
    make_job(tmp_path, PROFILE + QUIET)
    assert (done := run_cli("status", job, "--check")).returncode == 1 and "no covariate 'typo'" in done.stdout
    assert run_cli("status", job).returncode == 0

    path = night(job, client, LOADS, 21)["forecast"]["path"]
    assert status(job).problems == []
    os.utime(path, (time.time() - 27 * 3600,) * 2)
    assert "overdue" in status(job).problems[0]
    night(job, client, LOADS * 1000, 22)
    assert "another unit" in status(job).problems[0]


def test_a_night_runs_the_users_command_on_alerts_and_writes_metrics(client, tmp_path):
    command = json.dumps([sys.executable, "-c", "import sys; open('told.json', 'w').write(sys.stdin.read())"])
    text = f'{PROFILE}{QUIET}metrics_file = "m/job.prom"\non_alert = '
    job, told = site(tmp_path, LOADS, text + command), tmp_path / "told.json"

    def metrics():
        lines = (line.rsplit(" ", 1) for line in (tmp_path / "m/job.prom").read_text().splitlines() if line[0] != "#")
        return {name.replace(f'output="{tmp_path / "run-job"}"', ""): float(value) for name, value in lines}

    nightly(job, client=client)
    assert not told.exists()
    assert metrics()["dkernel_night_success{}"] == 1 and metrics()['dkernel_meters{,status="fitted"}'] == 3
    (tmp_path / "inbox/bad.csv").write_text("time,load\nsoon,plenty\n")
    assert night(job, client, LOADS, 21) == json.loads(told.read_text())
    assert metrics()['dkernel_alert{,code="file_rejected",severity="warning"}'] == 1

    with pytest.raises(InputError):
        nightly(job, origin="soon", client=client)
    assert codes(json.loads(told.read_text())) == ["night_failed"] and metrics()["dkernel_night_success{}"] == 0

    make_job(tmp_path, text + '"no-such-program --flag"')
    (tmp_path / "inbox/bad.csv").write_text("time,load\nsoon,plenty\n")
    summary = night(job, client, LOADS, 22)
    assert summary["problem"] is None and "could not be started" in status(job).problems[0]


def test_old_forecasts_summaries_and_ingested_files_are_pruned(client, tmp_path):
    keys = "".join(f'prune_{name}_after = "1d"\n' for name in ("forecasts", "summaries", "inbox"))
    job = site(tmp_path, LOADS, PROFILE + QUIET + keys)
    for day in (21, 22):
        night(job, client, LOADS, day)
    os.utime(tmp_path / "inbox/done/day.parquet", (time.time() - 25 * 3600,) * 2)
    assert night(job, client, LOADS, 23)["pruned_files"] == {"forecasts": 1, "summaries": 1, "inbox": 1, "scores": 1}
    assert [path.stem[:8] for path in sorted(tmp_path.glob("run-job/forecasts/*"))] == ["20240522", "20240523"]
    assert len(list(tmp_path.glob("inbox/done/*"))) == 2
