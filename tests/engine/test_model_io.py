"""Changes of inputs and defaults leave saved models alone, and a model that cannot forecast says so."""

from dataclasses import dataclass

import pytest

from dkernel import InputError, forecast, load_job, nightly, status, train
from dkernel.engine.model_io import fleet_for
from dkernel.forecasting import features
from dkernel.forecasting.kinds import narx
from dkernel.forecasting.kinds.simple import Profile
from dkernel.job.schema import Job
from dkernel.store.versions import Version, Versions
from tests.cluster.faults import small_fleet
from tests.helpers import make_job, make_store, run_cli

QUIET = "[nightly]\nreport = false\n"


@dataclass(frozen=True, kw_only=True)
class ShowsItsInputs(Profile):
    def predict(self, state, load, plan, shared=None):
        return super().predict(state, load, plan) * (1 + plan.feature_version / 1000)


@pytest.fixture
def job(tmp_path):
    make_store(tmp_path, small_fleet(2).loads)
    return make_job(tmp_path, f'[model]\nkind = "ar"\n{QUIET}')


def test_a_model_keeps_its_inputs_until_a_night_retunes_it_and_says_so(job, client, monkeypatch):
    monkeypatch.setattr(Job, "kind", ShowsItsInputs())
    monkeypatch.setattr(Job, "settings", {"kind": "profile"})
    train(job, client=client)
    before = forecast(job, client=client).read()["forecast"]
    monkeypatch.setattr(features, "FEATURE_VERSION", features.FEATURE_VERSION + 1)
    assert forecast(job, client=client).read()["forecast"].equals(before)
    training = nightly(job, client=client).summary["training"]
    assert training["outcomes"] == {"new": 2} and "has inputs of version" in training["retuned_because"]
    assert (forecast(job, client=client).read()["forecast"] > before).all()
    monkeypatch.setattr(features, "FEATURE_VERSION", features.FEATURE_VERSION - 1)
    with pytest.raises(InputError, match="Upgrade dkernel"):
        forecast(job, client=client)


def test_a_model_keeps_its_settings_when_a_default_changes(job, client, monkeypatch):
    train(job, client=client)

    @dataclass(frozen=True, kw_only=True)
    class MoreLags(narx.AR):
        lags: int = 20

    monkeypatch.setattr(narx, "AR", MoreLags)
    loaded = load_job(job)
    assert loaded.kind.lags == 20
    assert fleet_for(loaded, Versions(loaded.output).current()).job.kind.lags == 12


def test_an_error_in_predict_is_logged_shown_by_status_and_counted(job, client):
    version = Version.open(train(job, client=client).path)
    version.record.settings["lags"] = 20  # The saved models have 12.
    Version.seal(version.path, version.record)
    done = run_cli("forecast", job, "--workers", 1)
    assert done.returncode == 1
    assert "2 series failed and fell back" in done.stderr and "2 of 2 meters failed" in done.stderr
    assert "2 profile:failed" in done.stdout
    assert [reason.split(":")[0] for reason in status(job).failures.values()] == ["ValueError"] * 2
