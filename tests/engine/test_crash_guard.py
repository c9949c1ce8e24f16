import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from dkernel import forecast, nightly, train
from dkernel.cluster.kinds.local import Local
from dkernel.cluster.runner import Runner
from dkernel.engine.crash_guard import CrashGuard
from dkernel.errors import RunError
from dkernel.job.schema import Job
from tests.cluster.faults import POISON, Faulty, forecasts, held, same, small_fleet, until
from tests.helpers import make_job, make_store

TEXT = 'batch_size = 4\n[model]\nkind = "fixed_size"\nn_landmarks = 16\n[nightly]\nreport = false\nholdout = "0h"\n'
TEXT += "[data]\nscreen = false\n"  # The poison must reach the model.


@pytest.fixture(scope="module")
def own_client():
    """Workers that may be killed without troubling other tests."""
    with Local(workers=1).start() as started:
        yield started


@pytest.fixture
def faulty(monkeypatch):
    monkeypatch.setattr(Job, "kind", Faulty(n_landmarks=16))


def poisoned(value, meters):
    loads = small_fleet(4).loads
    loads.loc["2024-05-10", meters] = value
    return loads


def test_a_meter_is_given_up_after_its_third_crash_and_only_in_that_run(tmp_path):
    guard = CrashGuard.new(tmp_path)

    def nested(depth):
        # A step that never returns to take its mark away is what a crash leaves.
        return guard.run("a", lambda: nested(depth - 1) if depth > 1 else "fitted")

    assert nested(3) == "fitted"
    assert nested(4) is None
    assert guard.run("a", lambda: "fitted", label="another stage") is None
    assert guard.run("b", lambda: "fitted") == CrashGuard.new(tmp_path).run("a", lambda: "fitted") == "fitted"


def test_meters_leave_marks_only_in_a_task_that_has_died_before(tmp_path):
    def marks(guard):
        return guard.run("a", lambda: len(list(guard.folder.iterdir())))

    with CrashGuard.new(tmp_path).task("t") as first:
        assert marks(first) == 1
        with first.task("t") as again:
            assert marks(again) == 2


def test_failing_meters_keep_their_old_models_and_too_many_are_a_problem(client, tmp_path, faulty):
    make_store(tmp_path, small_fleet(4).loads)
    job = make_job(tmp_path, TEXT)
    assert nightly(job, client=client).problem is None
    make_store(tmp_path, poisoned(-POISON, ["0002"]))
    night = nightly(job, client=client)
    assert night.summary["training"]["failures"] == {"0002": "ArithmeticError: poisoned"}
    assert night.summary["forecast"]["sources"] == {"fixed_size": 4}
    assert "1 of 4 meters failed" in night.problem
    assert nightly(job, client=client).problem == night.problem
    assert "1 of 4 meters failed" in train(job, client=client).problem
    assert train(make_job(tmp_path, TEXT + "max_failed = 0.25"), client=client).problem is None


@pytest.mark.slow
def test_meters_that_kill_their_worker_fall_back_and_their_batch_goes_on(own_client, client, tmp_path, faulty):
    make_store(tmp_path / "sound", small_fleet(4).loads)
    make_store(tmp_path, poisoned(POISON, ["0002", "0003"]))
    sound, job = make_job(tmp_path / "sound", TEXT), make_job(tmp_path, TEXT)
    train(sound, client=client)
    result = train(job, client=own_client)
    assert result.statuses == {"fitted": 2, "failed": 2}
    assert "killing the worker" in result.failures["0002"]
    assert forecast(job, client=client).sources == {"fixed_size": 2, "profile:failed": 2}
    assert same(*(forecasts(each, client)[["0001", "0004"]] for each in (job, sound)))


@pytest.mark.slow
def test_a_meter_whose_forecast_kills_its_worker_falls_back_alone(own_client, client, tmp_path, faulty):
    make_store(tmp_path, small_fleet(4).loads)
    job = make_job(tmp_path, TEXT)
    train(job, client=client)
    sound = forecasts(job, client)
    make_store(tmp_path, poisoned(POISON, ["0002"]))
    result = forecast(job, client=own_client)
    assert result.sources == {"fixed_size": 3, "profile:failed": 1}
    found = result.read().pivot(index="time", columns="meter", values="forecast")
    assert same(found.drop(columns="0002"), sound.drop(columns="0002"))


@pytest.mark.slow
def test_a_killed_worker_costs_no_result(own_client, tmp_path):
    gate = tmp_path / "gate"
    with ThreadPoolExecutor() as pool:
        results = pool.submit(Runner(own_client).run, "s", partial(held, gate), range(4))
        started = until(lambda: list(tmp_path.glob("gate-*")))
        os.kill(int(started[0].name.rpartition("-")[2]), signal.SIGKILL)
        gate.touch()
        assert results.result() == [0, 1, 2, 3]


@pytest.mark.slow
def test_a_task_that_always_kills_its_worker_is_a_clear_error(own_client):
    def forgiving(dask_scheduler, failures):
        dask_scheduler.allowed_failures = failures

    own_client.run_on_scheduler(forgiving, failures=0)
    with pytest.raises(RunError, match="kept killing its worker"):
        Runner(own_client).run("s", os._exit, [1])
    own_client.run_on_scheduler(forgiving, failures=3)
