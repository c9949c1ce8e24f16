import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, forecast, load_job, nightly, open_store, rollback, status, train
from dkernel.engine.model_io import read_models
from dkernel.forecasting.retraining import is_clearly_worse
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.files.lock import locked
from dkernel.workflows.nightly.inbox import read_journal, take_in, waiting
from tests.helpers import make_job, make_store, run_cli, snapshot

MODEL = '[model]\nkind = "fixed_size"\nn_landmarks = 16\n'
QUIET = "[nightly]\nreport = false\n"


@pytest.fixture
def fleet():
    return generate_fleet(4, "2024-04-20", "2024-05-31")


def site(folder, loads, text=MODEL + QUIET, weather=None):
    """A job whose store ends with 20 May."""
    make_store(folder, loads[:"2024-05-20"], weather)
    (folder / "inbox").mkdir()
    return make_job(folder, text)


def night(job, client, loads, day):
    loads.loc[f"2024-05-{day}"].to_parquet(job.parent / "inbox" / "day.parquet")
    return nightly(job, client=client).summary


def models(job, version):
    bundles = (job.parent / "run-job" / "models" / version).glob("meters-*")
    return {name: model for path in bundles for name, model in read_models(path)[0].items()}


def test_a_night_ingests_refits_forecasts_and_scores_and_a_second_run_changes_nothing(fleet, client, tmp_path):
    text = '[data]\ncovariates = ["temperature"]\ntotal = true\n[nightly]\nretune_every = "never"\n'
    job, inbox = site(tmp_path, fleet.loads, text, fleet.weather[:"2024-05-21"]), tmp_path / "inbox"
    train(job, client=client)
    yesterday = forecast(job, client=client).read().query("meter == 'total'")["forecast"].to_numpy()
    fleet.weather["2024-05-22":].to_csv(inbox / "any name.csv")
    (inbox / "bad.csv").write_text("time,load\nsoon,plenty\n")
    (inbox / "arriving.csv.part").write_text("time,lo")
    summary = night(job, client, fleet.loads, 21)

    roles = {file["file"]: "rejected" if "reason" in file else file["as"] for file in summary["files"]}
    assert roles == {"any name.csv": "covariates", "bad.csv": "rejected", "day.parquet": "load"}
    assert sorted(path.name for path in inbox.iterdir()) == ["arriving.csv.part", "done", "rejected"]
    assert (inbox / "rejected" / "bad.csv").exists() and (inbox / "rejected" / "bad.csv.reason.txt").read_text()
    assert (summary["version"], summary["problem"], summary["origin"]) == ("v0002", None, "2024-05-22T00:00:00+01:00")
    assert (summary["training"]["outcomes"], summary["forecast"]["sources"]) == ({"refitted": 4}, {"auto": 4})
    assert Path(summary["report"]["path"]).is_file()
    before, after = models(job, "v0001"), models(job, "v0002")
    assert all((after[m].tuned, after[m].shared) == (before[m].tuned, before[m].shared) for m in before)

    scores = pd.read_parquet(tmp_path / "run-job" / "nightly" / "scores").set_index("meter")
    errors = yesterday - fleet.loads.loc["2024-05-21"].sum(axis=1).to_numpy()
    expected = [48, abs(errors).mean(), np.sqrt(np.mean(errors**2)), errors.mean()]
    assert_allclose(scores.loc["total", ["readings", "mae", "rmse", "bias"]].astype(float), expected)

    everything, again = snapshot(tmp_path), nightly(job, client=client)
    assert not again.changed and again.summary == summary == json.loads(again.path.read_text())
    assert snapshot(tmp_path) == everything


def test_a_meter_keeps_its_old_model_where_the_new_is_clearly_worse(client, tmp_path):
    fleet = generate_fleet(4, "2024-01-01", "2024-05-31")
    job = site(tmp_path, fleet.loads)
    train(job, client=client)
    # A wrong correction: the early history of one meter, shuffled and in another unit.
    history = fleet.loads.loc[:"2024-02-20", ["0004"]]
    (history.sample(frac=1, random_state=0).set_axis(history.index) * 30).to_csv(tmp_path / "inbox" / "wrong.csv")
    assert night(job, client, fleet.loads, 21)["training"]["kept"] == ["0004"]
    assert_allclose(*(models(job, name)["0004"].profile for name in ("v0001", "v0002")))
    assert night(job, client, fleet.loads, 22)["training"]["kept"] == ["0004"]
    stops = {name: model.stop for name, model in models(job, "v0003").items()}
    assert stops["0001"] == stops["0004"] + 48 == pd.Timestamp("2024-05-22T00:00+01:00").timestamp() // 1800


def test_one_wild_error_or_a_small_loss_is_not_clearly_worse():
    old = np.random.default_rng(0).normal(size=48)
    assert is_clearly_worse(2 * old, old, 1.25)
    assert not is_clearly_worse(1.2 * old, old, 1.25)
    assert not is_clearly_worse(old + 50 * (np.arange(48) == 7), old, 1.25)


def test_meters_are_retuned_when_new_in_turn_or_drifting(fleet, client, tmp_path):
    fleet.loads.loc["2024-05-21":, "0004"] *= np.random.default_rng(0).uniform(0, 6, 10 * 48)
    job = site(tmp_path, fleet.loads.drop(columns="0003"), MODEL + QUIET + 'retune_every = "4d"\ngate = 100')
    train(job, client=client)
    fleet.loads.loc[:"2024-05-20", ["0003"]].to_csv(tmp_path / "inbox" / "new meter.csv")
    nights = [night(job, client, fleet.loads, day)["training"] for day in range(21, 25)]
    assert [each["outcomes"].get("new", 0) for each in nights] == [1, 0, 0, 0]
    assert [each["drifted"] for each in nights] == [[], [], [], ["0004"]]  # Its new level is believed at last.
    assert 2 <= sum(each["outcomes"].get("retuned", 0) for each in nights) <= 4


@pytest.mark.slow
def test_the_fleets_model_is_refreshed_when_due_and_old_versions_can_go(fleet, client, tmp_path):
    job = site(tmp_path, fleet.loads, QUIET + 'refresh_every = "2d"\nkeep = 2\ngate = 100')
    train(job, client=client)
    first = models(job, "v0001")["0001"].shared
    assert night(job, client, fleet.loads, 21)["pruned"] == []
    summary = night(job, client, fleet.loads, 22)
    assert (summary["pruned"], summary["training"]["outcomes"]) == (["v0001"], {"retuned": 4})
    assert models(job, "v0002")["0001"].shared == first != models(job, "v0003")["0001"].shared
    assert rollback(job) == "v0002" and forecast(job, client=client).sources == {"auto": 4}


def test_a_rollback_holds_until_new_readings_come_and_status_tells_the_story(fleet, client, tmp_path):
    job = site(tmp_path, fleet.loads)
    with pytest.raises(InputError, match="no model"):
        rollback(job)
    nightly(job, client=client)
    night(job, client, fleet.loads, 21)
    assert rollback(job) == nightly(job, client=client).version == "v0001"
    for version, message in [(None, "oldest version"), ("v9", "no version 'v0009'"), ("../work", "no version")]:
        with pytest.raises(InputError, match=message):
            rollback(job, version)
    assert night(job, client, fleet.loads, 22)["version"] == "v0003"
    assert rollback(job, 2) == "v0002"

    state = json.loads(run_cli("status", job, "--json").stdout)
    assert state == vars(status(job)) and state["current"] == "v0002"
    assert [version["end"][:10] for version in state["versions"]] == ["2024-05-21", "2024-05-22", "2024-05-23"]
    assert state["versions"][0]["packages"]["numpy"] == np.__version__
    assert [run["command"] for run in state["runs"]].count("rollback") == 2
    assert {run["outcome"] for run in state["runs"]} == {"done"}


def test_a_mistyped_year_does_not_move_the_origin(fleet, client, tmp_path):
    job = site(tmp_path, fleet.loads, '[model]\nkind = "profile"\n' + QUIET)
    make_store(tmp_path, fleet.loads.iloc[:48].shift(freq=pd.Timedelta(days=365 * (pd.Timestamp.now().year - 2021))))
    summary = nightly(job, client=client).summary
    assert (summary["origin"], summary["forecast"]["sources"]) == ("2024-05-21T00:00:00+01:00", {"profile": 4})


@pytest.mark.parametrize(("rule", "days"), [("today", 0), ("tomorrow", 1)])
def test_the_origin_can_follow_the_calendar_when_no_readings_come(fleet, client, tmp_path, rule, days):
    job = site(tmp_path, fleet.loads, f'[model]\nkind = "profile"\n{QUIET}origin = "{rule}"')
    before, summary = pd.Timestamp.now("Europe/London").date(), nightly(job, client=client).summary
    origin = pd.Timestamp(summary["origin"])
    assert origin.hour == 0
    assert origin.date() - pd.Timedelta(days=days) in (before, pd.Timestamp.now("Europe/London").date())
    assert summary["forecast"]["sources"] == {"profile:stale": 4}


def test_changed_settings_tune_everything_afresh(fleet, client, tmp_path):
    nightly(site(tmp_path, fleet.loads), client=client)
    summary = nightly(make_job(tmp_path, '[model]\nkind = "profile"\n' + QUIET), client=client).summary
    assert (summary["training"]["outcomes"], summary["forecast"]["sources"]) == ({"new": 4}, {"profile": 4})


@pytest.mark.slow
def test_late_weather_is_a_problem_that_the_next_run_mends(fleet, client, tmp_path):
    text = f'[data]\ncovariates = ["temperature"]\n{MODEL}{QUIET}'
    rule = '[[nightly.files]]\nmatch = "met*"\nas = "covariates"\ntimezone = "Asia/Tokyo"'
    job = site(tmp_path, fleet.loads, text + rule, fleet.weather[:"2024-05-20"])
    late = nightly(job, client=client)
    assert "The covariate 'temperature' has no value" in late.problem
    assert late.summary["forecast"]["sources"] == {"fixed_size:imputed": 4}
    done = run_cli("nightly", job)
    assert done.returncode == 1 and "has no value" in done.stderr and "CRITICAL covariate_missing" in done.stdout
    fleet.weather.tz_convert("Asia/Tokyo").tz_localize(None).to_csv(tmp_path / "inbox" / "met.csv")
    result = nightly(job, client=client)
    assert result.problem is None and Path(result.summary["forecast"]["path"]).exists()
    assert result.summary["files"][0]["corrected"] == 0
    assert (result.alerts, result.summary["forecast"]["sources"]) == ([], {"fixed_size": 4})


def test_the_later_file_wins_and_a_busy_store_sets_no_file_aside(fleet, client, tmp_path):
    job, inbox = site(tmp_path, fleet.loads, '[model]\nkind = "profile"\n' + QUIET), tmp_path / "inbox"
    day = fleet.loads.loc["2024-05-21"].copy()
    day["0001"] = day.iloc[5, 1] = np.nan
    for age, (name, table) in enumerate({"a correction.csv": day + 1, "b.csv": day}.items()):
        table.to_csv(inbox / name)
        os.utime(inbox / name, (1e9 - age,) * 2)
    with locked(tmp_path / "fleet.zarr", "ingest"), pytest.raises(InputError, match="is being written"):
        nightly(job, client=client)
    assert len(list(inbox.iterdir())) == 2
    quality = nightly(job, client=client).summary["quality"]
    assert_allclose(open_store(tmp_path / "fleet.zarr")["load"][:, -48:], day.T + 1)
    assert (quality["missing"]["meters"], quality["gaps"]["meters"]) == (["0001"], ["0002"])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('as = "load"', "needs a pattern"),
        ('match = "*"\nas = "weather"', "as should be"),
        ('match = "*"\ntime_zone = "UTC"', "Did you mean 'timezone'"),
        ('match = "*"\ntimezone = "London"', "Europe/London"),
    ],
)
def test_a_bad_rule_stops_the_job_before_any_file_is_touched(tmp_path, rule, message):
    with pytest.raises(InputError, match=message):
        load_job(make_job(tmp_path, f"[[nightly.files]]\n{rule}"))


def test_a_meter_that_was_already_restless_when_trained_is_not_drifting(client, tmp_path):
    loads = generate_fleet(1, "2024-01-01", "2024-05-31").loads
    loads.loc["2024-05-07":] *= np.random.default_rng(0).uniform(0, 6, (24 * 48, 1))
    job = site(tmp_path, loads, MODEL + "C = [1, 10]\n" + QUIET)
    train(job, client=client)
    searched = min(models(job, "v0001")["0001"].search["rmse"])
    nights = [night(job, client, loads, day) for day in range(21, 24)]
    assert all(score["median_rmse"] > 1.5 * searched for score in nights[-1]["scores"])
    assert [each["training"]["drifted"] for each in nights] == [[], [], []]


def test_weather_is_told_from_loads_whatever_its_packing_and_its_columns_of_text(fleet, tmp_path):
    job, inbox = load_job(site(tmp_path, fleet.loads, weather=fleet.weather[:"2024-05-20"])), tmp_path / "inbox"
    weather, loads = fleet.weather.loc["2024-05-21"], fleet.loads.loc["2024-05-21"]
    weather.assign(icon="rain", summary="Drizzle").to_csv(inbox / "text.csv")
    weather.to_csv(inbox / "packed.csv.zip")
    loads.assign(temperature=10.0).to_csv(inbox / "both.csv")
    take_in(job, waiting(job), journal := tmp_path / "journal.json")
    roles = {entry["file"]: entry.get("reason", entry["as"]) for entry in read_journal(journal)}
    assert roles == {"text.csv": "covariates", "packed.csv.zip": "covariates", "both.csv": "load"}


def test_a_forecast_sent_elsewhere_is_kept_too_unless_it_looks_back(fleet, client, tmp_path):
    job, kept = site(tmp_path, fleet.loads, '[model]\nkind = "profile"\n'), tmp_path / "run-job" / "forecasts"
    train(job, client=client)
    assert forecast(job, origin="2024-05-18", output=tmp_path / "then.csv", client=client).rows == 4 * 48
    copy = forecast(job, output=tmp_path / "now.parquet", client=client).read()
    assert [path.name for path in kept.iterdir()] == ["20240520T2300Z.parquet"]
    pd.testing.assert_frame_equal(copy, pd.read_parquet(kept))
    look_back = forecast(job, origin="2024-05-18", client=client)
    assert not look_back.issued and look_back.path.parent.name == "look-backs"
    assert len(list(kept.iterdir())) == 1
