import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from dkernel.cluster.kinds.local import Local

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow, as CI does")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes too long for every run; runs with --slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("slow: run with --slow")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices here are small, and spinning BLAS threads would starve the Dask workers."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def client():
    """A real cluster of two worker processes."""
    with Local(workers=2).start() as started:
        yield started


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets."""
    folder = os.environ.get("DKERNEL_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set DKERNEL_DATA to their folder")
    return Path(folder)


@pytest.fixture(autouse=True)
def _no_command_line_before(monkeypatch):
    """A command that a test runs in this process must not make later tests fork their workers."""
    monkeypatch.setattr("dkernel.cluster.processes._preload", [])
