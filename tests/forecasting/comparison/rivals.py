"""Running a comparison method on one series, as a backtest does, but with no store or cluster."""

import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from dkernel import InputError
from dkernel.forecasting.comparison import METHODS, method_class
from dkernel.job.schema import Job
from dkernel.timegrid import Grid
from dkernel.workflows.backtest.contenders import contenders
from tests.helpers import make_plans

# Eight readings a day. The clocks go back on the second day of the test, and shift every stamp by an hour.
INDEX = pd.date_range("2024-09-14", "2024-10-30", freq="3h", tz="Europe/London", inclusive="left")
N_TRAIN = 42 * 8


def need(*libraries):
    """Skip without these, unless DKERNEL_EXTRAS says that all are installed."""
    for library in libraries:
        try:
            library.load("This test")
        except InputError as error:
            (pytest.fail if os.environ.get("DKERNEL_EXTRAS") else pytest.skip)(str(error))


def planted(index=INDEX, seed=0):
    """A daily shape and lower weekends, with no noise, and the noise."""
    hour = index.hour.to_numpy() + index.minute.to_numpy() / 60
    signal = 10 + 3 * np.sin(2 * np.pi * hour / 24) - 1.5 * (index.day_of_week.to_numpy() >= 5)
    return signal, np.random.default_rng(seed).normal(0, 0.15, len(index))


def model(kind, index=INDEX, **keys):
    if isinstance(kind, str) and kind in METHODS:
        need(*method_class(kind)().libraries)
    grid, store = (
        Grid(int((index[1] - index[0]).total_seconds())),
        SimpleNamespace(first=0, stop=len(index), meters=["a"]),
    )
    fleet = SimpleNamespace(job=Job(store="s", output="o"), grid=grid, store=store, end=store.stop)
    return contenders(fleet, [{"kind": kind, "name": "rival"} | keys])[1].job.kind


def run(kind, load, index=INDEX, n_train=N_TRAIN, origins=None, **settings):
    """The forecasts of a fresh copy of `kind`, and their plan."""
    past, future = make_plans(index, n_train, origins=origins, **settings)
    delay = past.clock.grid.steps(past.delay)
    if delay:
        past = make_plans(index, n_train - delay, **settings)[0]
    fit = kind.fit(load[: n_train - delay], past, np.random.default_rng(0))
    return kind.predict(fit.state, load, future), future
