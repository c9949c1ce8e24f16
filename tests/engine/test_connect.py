import math
import os
import signal
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest

import dkernel
from dkernel.cluster.runner import Runner
from dkernel.engine.connect import running
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.output import ForecastTable
from dkernel.engine.window import training_window
from dkernel.engine.workload import fit_seconds
from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.job.schema import load_job
from tests.helpers import ROOT, make_job, make_store


@pytest.fixture
def job(tmp_path):
    make_store(tmp_path, generate_fleet(3, "2024-05-01", "2024-06-01").loads)
    return make_job(tmp_path)


def test_a_small_job_imports_neither_dask_nor_zarr(job):
    code = (
        "import sys, dkernel\n"
        "for command in (dkernel.train, dkernel.forecast, dkernel.backtest): command(sys.argv[1])\n"
        "print([name for name in ('dask', 'distributed', 'zarr') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code, job], cwd=ROOT, text=True) == "[]\n"


def test_a_small_job_keeps_the_cluster_that_was_chosen(client):
    with running(client, None, None, None, seconds=0) as runner:
        assert runner.run("s", lambda _: os.getpid(), [0]) != [os.getpid()]


def test_a_small_job_unwinds_when_it_is_cancelled():
    with pytest.raises(SystemExit, match="143"), running(None, None, None, None, seconds=0) as runner:
        runner.run("s", signal.raise_signal, [signal.SIGTERM])


def test_a_fit_that_may_exhaust_memory_is_never_small(job):
    fleet = Fleet(load_job(job).model_copy(update={"model": {"kind": "lssvr"}}))
    assert fit_seconds(fleet, training_window(fleet, fleet.end)) == math.inf


def test_a_job_in_this_process_is_not_upset_by_the_callers_numpy_settings(job):
    with np.errstate(all="raise"):
        assert dkernel.train(job).problem is None


def test_groups_are_the_sums_of_their_meters_after_a_resumed_run_in_which_they_fare_otherwise(job, monkeypatch):
    job, stages, predict = make_job(job.parent, "[data]\ntotal = true\n"), [], Auto.predict

    def failing_for_groups(*args, **options):
        if stages[-1] == "forecast groups":
            raise MemoryError
        return predict(*args, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Auto, "predict", failing_for_groups)
        patch.setattr(ForecastTable, "write", Mock(side_effect=KeyboardInterrupt))
        dkernel.backtest(job, client=Runner(progress=lambda stage, *_: stages.append(stage)))
    table = dkernel.backtest(job, client=Runner()).read().pivot(index="time", columns="meter", values="forecast")
    np.testing.assert_allclose(table.pop("total"), table.sum(axis=1), rtol=1e-5)
