import os

import psutil
import pytest
from threadpoolctl import threadpool_info

from dkernel.cluster.runner import Runner


def test_tasks_run_in_order_in_other_processes_with_one_blas_thread(client):
    def task(item):
        return item, os.getpid(), max(pool["num_threads"] for pool in threadpool_info())

    seen = []
    items, pids, threads = zip(*Runner(client, lambda *args: seen.append(args)).run("s", task, range(6)), strict=True)
    assert items == tuple(range(6))
    assert os.getpid() not in pids
    assert set(threads) == {1}
    assert seen == [("s", done, 6) for done in range(7)]


def test_a_tasks_error_reaches_the_caller(client):
    with pytest.raises(ZeroDivisionError):
        Runner(client).run("s", lambda item: 1 / item, [1, 0])


def test_a_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    hosts = {c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"}
    assert hosts == {"127.0.0.1"}
