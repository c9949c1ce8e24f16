import weakref

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.features.direct import FeatureBuilder
from dkernel.forecasting.features.lookback import Lookback
from tests.helpers import make_plans

# Both clock changes of a year are within a few weeks of these starts.
STARTS = ["2024-03-05", "2024-10-01"]


def series(start, step="30min", days=36, seed=0):
    index = pd.date_range(start, periods=pd.Timedelta(days=days) // pd.Timedelta(step), freq=step, tz="Europe/London")
    rng = np.random.default_rng(seed)
    return pd.Series(np.where(rng.random(len(index)) < 0.1, np.nan, rng.normal(size=len(index))), index)


def same_slot(load, target, cutoff):
    """The readings before `cutoff` at the target's time on the local clock, by date, newest first."""
    past = load.iloc[:cutoff]
    past = past[past.index.time == load.index[target].time()]
    return past.set_axis(past.index.date)[~pd.Index(past.index.date).duplicated()].iloc[::-1]


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize(("horizon", "delay"), [("1d", "0h"), ("7d", "5h"), ("2h", "30h")])
def test_averages_and_baselines_equal_a_naive_search_by_the_local_clock(start, horizon, delay):
    load = series(start)
    _, plan = make_plans(load.index, 1000, horizon, delay, origins=[1248, 1283, 1330])
    clock = plan.clock
    lookback = Lookback(clock, [(plan.cutoff, clock.day[plan.target], clock.slot[plan.target])])
    tables, baselines = lookback.averages(load.to_numpy()), baseline_forecasts(load.to_numpy(), plan)
    for row in range(0, len(plan), 5):
        known, when = same_slot(load, plan.target[row], plan.cutoff[row]), load.index[plan.target[row]]
        days_back = np.array([(known.index[0] - day).days for day in known.index])
        weekdays = np.array([day.weekday() for day in known.index])
        for name, weights in {
            "slow": 0.5 ** (days_back / 14),
            "baseline": 0.5 ** (days_back / 7) * ((weekdays >= 5) == (when.weekday() >= 5)),
        }.items():
            expected = np.average(known.dropna(), weights=weights[known.notna()])
            assert_allclose(tables[name][lookback.cells[0][row]], expected, atol=1e-5)
        assert baselines["last_week"][row] == known[weekdays == when.weekday()].dropna().iloc[0]
        latest = load.iloc[: plan.cutoff[row]].iloc[::-1] if horizon == "2h" else known
        assert baselines["persistence"][row] == latest.dropna().iloc[0]
        if days_back[6] == 6 and when.hour != 1:
            assert_allclose(baselines["week_mean"][row], known.bfill().iloc[:7].mean())


@given(
    st.sampled_from(STARTS),
    st.sampled_from(["5min", "30min", "1h"]),
    st.sampled_from(["1h", "6h", "1d", "7d"]),
    st.sampled_from(["0h", "1h", "26h"]),
    st.floats(0.55, 0.8),
    st.booleans(),
)
def test_no_input_sees_a_reading_from_its_cutoff_on(start, step, horizon, delay, share, training):
    load, weather = series(start, step), series(start, step, seed=1).ffill().bfill().to_numpy()
    split = int(share * len(load))
    origins = [split - 9, split, split + 9]
    plan = make_plans(load.index, len(load), horizon, delay, {"t": weather}, origins)[0 if training else 1]
    cutoff = split - plan.clock.grid.steps(plan.delay)
    altered = np.where(np.arange(len(load)) < cutoff, load, 1e3)
    before, after = (FeatureBuilder(plan)(values, 0.0, {"t": (0, 1)}).X for values in (load.to_numpy(), altered))
    assert_array_equal(before[plan.cutoff <= cutoff], after[plan.cutoff <= cutoff])
    assert np.isfinite(before).all()
    assert (before[plan.cutoff > cutoff] != after[plan.cutoff > cutoff]).any()


def test_each_step_gets_its_own_covariate_and_no_later_one():
    load, weather = series(STARTS[0]), np.zeros(36 * 48)
    changed = weather.copy()
    changed[1020] = 1
    plans = (make_plans(load.index, 1008, covariates={"t": values})[1] for values in (weather, changed))
    before, after = (FeatureBuilder(plan)(load.to_numpy(), 0.0, {"t": (0, 1)}) for plan in plans)
    assert np.flatnonzero((before.X != after.X).any(axis=1))[0] == 12
    assert np.flatnonzero(after.X[:, after.names.index("t:now")]).tolist() == [12]


@pytest.mark.parametrize(("horizon", "steps"), [("30min", 1), ("6h", 12), ("1d", 48), ("7d", 336)])
def test_training_covers_every_lead_time_with_each_reading_once(horizon, steps):
    index = series("2024-04-01", days=200).index
    plan, _ = make_plans(index, len(index), horizon)
    assert len(np.unique(plan.target)) == len(plan) > 0.95 * len(index)
    assert set(plan.target - plan.origin) == set(range(steps))


def test_a_builder_does_not_keep_its_plan_alive():
    _, plan = make_plans(series(STARTS[0]).index, 1000, "1d", "0h", origins=[1248])
    plan = plan.with_covariates({})
    builder, gone = plan.derived(FeatureBuilder), weakref.ref(plan)
    del plan
    assert gone() is None and len(builder.plan)
