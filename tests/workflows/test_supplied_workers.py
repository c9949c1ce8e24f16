"""A command that runs other commands hands them its supplier of workers, without which SLURM gets no jobs."""

from unittest.mock import Mock

import pytest

import dkernel
from dkernel.cluster.runner import Runner
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store

JOB = """[data]
group_by = ["shape"]
[model]
kind = "profile"
[backtest]
start = 2024-02-20
[profiles]
clusters = 2
attribute = "shape"
"""


def test_each_step_of_the_demo_gets_the_supplier(tmp_path, monkeypatch):
    steps, runner = Mock(), Runner(supplier=Mock())
    names = ["backtest", "train", "forecast", "response", "profiles"]
    for name in [*names, "report", "_generate"]:
        monkeypatch.setattr(f"dkernel.workflows.demo.{name}", getattr(steps, name))
    dkernel.demo(tmp_path, client=runner)
    assert [getattr(steps, name).call_args.kwargs["client"] for name in names] == [runner] * len(names)


def test_the_backtests_of_the_profiles_get_the_supplier(tmp_path, monkeypatch):
    make_store(tmp_path, generate_fleet(4, "2024-01-01", "2024-03-01").loads)
    backtest, runner = Mock(side_effect=InterruptedError), Runner(supplier=Mock())
    monkeypatch.setattr("dkernel.workflows.profiles.command.run_backtest", backtest)
    with pytest.raises(InterruptedError):
        dkernel.profiles(make_job(tmp_path, JOB), backtest=True, client=runner)
    assert backtest.call_args.kwargs["client"] is runner
