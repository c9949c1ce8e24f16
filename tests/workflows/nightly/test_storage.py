"""Only the latest version keeps what a night needs to update its models."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel import forecast, rollback, train, verify
from dkernel.cluster.runner import Runner
from dkernel.forecasting.synthetic import generate_fleet
from tests.workflows.nightly.test_nightly import QUIET, models, night, site

LOADS = generate_fleet(2, "2024-03-01", "2024-05-31").loads


@pytest.fixture
def job(tmp_path):
    job = site(tmp_path, LOADS, f'[model]\nstructural = false\n{QUIET}retune_every = "never"\n')
    train(job, client=Runner())
    return job


def with_updates(job):
    return sorted({path.parent.name for path in job.parent.glob("run-job/models/*/updates-*")})


def centres(job, version):
    return models(job, version)["0001"].state["model"]["centres"]


def test_an_older_version_forecasts_as_it_did_and_is_refitted_in_full(job, client):
    origin = "2024-05-21"
    before = forecast(job, origin=origin, client=Runner()).read()
    assert with_updates(job) == ["v0001"]
    night(job, client, LOADS, 21)
    assert with_updates(job) == ["v0002"]
    assert_array_equal(centres(job, "v0002"), centres(job, "v0001"))

    rollback(job)
    assert verify(job) == []
    pd.testing.assert_frame_equal(forecast(job, origin=origin, client=Runner()).read(), before)
    summary = night(job, client, LOADS, 22)
    assert (summary["training"]["outcomes"], summary["problem"]) == ({"refitted": 2}, None)
    assert with_updates(job) == ["v0003"]


def test_damage_to_it_is_found_and_costs_only_a_retune(job, client):
    chunk = job.parent / "run-job/models/v0001/updates-meters-0/c.0"
    chunk.write_bytes(chunk.read_bytes()[:-9])
    assert [(damage.path.name, damage.meters) for damage in verify(job)] == [("updates-meters-0", ["0001"])]
    assert "model_damaged" in [alert["code"] for alert in night(job, client, LOADS, 21)["alerts"]]
