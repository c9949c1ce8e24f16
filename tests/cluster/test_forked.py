import os
import signal

import psutil
import pytest

from dkernel.cluster.forked import ForkedWorkers
from dkernel.cluster.processes import usable_cpus
from dkernel.cluster.runner import Runner
from dkernel.errors import InputError, RunError


@pytest.fixture(scope="module")
def runner():
    with (workers := ForkedWorkers(2)).open():
        yield Runner(forked=workers)


def test_results_keep_their_order_and_come_from_other_processes(runner):
    items, pids = zip(*runner.run("s", lambda item: (item, os.getpid()), range(7)), strict=True)
    assert items == tuple(range(7))
    assert len(set(pids) - {os.getpid()}) == 2


def test_an_error_is_raised_as_it_was_and_leaves_no_result_for_the_next_stage(runner):
    def refuse(item):
        raise InputError("No.")

    with pytest.raises(InputError) as caught:
        runner.run("s", refuse, range(4))
    assert str(caught.value) == "No."
    assert runner.run("s", abs, [-1, -2, -3]) == [1, 2, 3]


def test_a_task_whose_worker_is_killed_runs_again_but_not_for_ever(runner, tmp_path):
    def die_once(item):
        if item == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            signal.raise_signal(signal.SIGKILL)
        return item

    assert runner.run("s", die_once, range(3)) == [0, 1, 2]
    with pytest.raises(RunError, match="kept killing its worker"):
        runner.run("s", os._exit, [1])


def test_no_worker_outlives_the_context():
    with (workers := ForkedWorkers(1)).open():
        (pid,) = Runner(forked=workers).run("s", lambda _: os.getpid(), [0])
    assert not psutil.pid_exists(pid)


def test_the_count_of_cpus_is_dasks():
    from dask.system import CPU_COUNT

    assert usable_cpus() == CPU_COUNT
