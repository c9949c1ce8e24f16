import numpy as np
import pandas as pd
import pytest

from dkernel.forecasting.quality import flagged, flat_lines, spikes
from dkernel.timegrid import Grid

GRID = Grid(1800)


def home(days=60):
    return np.random.default_rng(0).lognormal(-1.5, 0.7, 48 * days).round(3)


@pytest.mark.parametrize("level", [0, 0.31, 1e-7 * np.random.default_rng(0).random(150)], ids=["0", "stuck", "flicker"])
def test_a_flat_line_is_flagged_across_a_gap_in_it(level):
    load = home()
    load[500:650], load[570] = level, np.nan
    assert np.flatnonzero(flagged(load, GRID)).tolist() == [*range(500, 570), *range(571, 650)]


def test_a_value_at_which_the_meter_often_rests_is_not_a_fault():
    load = home() * (np.arange(48 * 60) % 48 > 20)
    load[500:1500] = 0
    assert not flagged(load, GRID).any()


def test_brief_wild_readings_are_spikes_and_hide_neither_each_other_nor_make_the_rest_look_flat():
    load = home()
    load[[100, 900, 2000]] = 99, -500, 1e12
    assert np.flatnonzero(flagged(load, GRID)).tolist() == [100, 900, 2000]


def test_a_lasting_surge_and_a_rarely_used_meter_have_no_spikes():
    load, idle = home(), np.zeros(2000)
    load[100:104], idle[700] = 99, 3
    assert not spikes(load, GRID).any()
    assert not spikes(idle, GRID).any()


@pytest.mark.parametrize("load", [[], [np.nan] * 500, [1.0, 1.0]])
def test_too_few_readings_are_not_judged(load):
    assert flagged(np.array(load), GRID).tolist() == [False] * len(load)


@pytest.mark.parametrize(("name", "step"), [("london_lcl", 1800), ("swiss_households", 900)])
def test_little_of_real_households_is_flagged(real_data, name, step):
    loads = pd.read_parquet(real_data / name / "load.parquet").set_index("time").to_numpy(float).T
    assert np.mean([flat_lines(load, Grid(step)) for load in loads]) < 0.025
    assert np.mean([spikes(load, Grid(step)) for load in loads]) < 1e-4
