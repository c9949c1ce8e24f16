import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dkernel.forecasting.screening.findings import Rules, may_have_run
from dkernel.forecasting.screening.fleet import FeedFaults
from dkernel.forecasting.screening.loads import earlier_views, screen_loads
from dkernel.timegrid import Grid
from tests.faults import DAY, FAULTS, HOME, REGION, SHOP, SOLAR

GRID, AT = Grid(1800), 70 * DAY + 17


def screen_load(load, first, grid, rules=None):
    return screen_loads([load], first, grid, [rules or Rules()])[0]


def screen(load, **rules):
    return screen_load(np.append(np.full(2 * DAY, np.nan), load), -2 * DAY, GRID, Rules(**rules))


def rejected(load, **rules):
    return np.isnan(screen(load, **rules).screened[2 * DAY :]) & ~np.isnan(load)


@pytest.mark.parametrize("load", [HOME, SHOP, SOLAR, REGION], ids=["home", "shop", "solar", "region"])
def test_nothing_is_found_in_sound_readings(load):
    assert screen(load).findings == []


@pytest.mark.parametrize("at", [3 * DAY + 5, AT], ids=["opening", "later"])
@pytest.mark.parametrize("clean", [HOME, SHOP, REGION], ids=["home", "shop", "region"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_becomes_a_gap_and_little_else_does(fault, clean, at):
    load = FAULTS[fault](clean, at)
    wrong, found = (load != clean) & ~np.isnan(load), rejected(load)
    assert abs(load - clean)[wrong & ~found].sum() <= 0.05 * abs(load - clean)[wrong].sum()
    assert (found & ~wrong).sum() <= 12


@pytest.mark.parametrize("length", [0, 2 * DAY, 30 * DAY, len(HOME)])
def test_a_load_gets_the_same_verdicts_in_any_batch(length):
    loads = [fault(clean, at) for fault in FAULTS.values() for clean, at in [(HOME, 3 * DAY), (SHOP, AT)]]
    loads = [load[:length] for load in [*loads, SOLAR, np.full(len(HOME), np.nan)]]
    for load, together in zip(loads, screen_loads(loads, 0, GRID, [Rules()] * len(loads)), strict=True):
        alone = screen_load(load, 0, GRID)
        assert_array_equal(together.screened, alone.screened)
        assert together.unsettled == alone.unsettled


@pytest.mark.parametrize("factor", [1e-6, 1e-3, 100, 1e3, 1e6, -1])
@pytest.mark.parametrize("clean", [HOME, REGION], ids=["home", "region"])
def test_another_unit_is_never_believed(clean, factor):
    load = np.append(clean[: 30 * DAY], factor * np.tile(clean, 3))
    assert rejected(load)[30 * DAY + 6 :].all()
    assert rejected(load[-120 * DAY :], trained_level=clean.mean()).all() or factor in (100, -1)


def test_a_short_start_in_another_unit_is_the_fault_once_it_is_far_outlasted():
    found = rejected(np.append(1000 * HOME[: 10 * DAY], HOME))
    assert found[: 10 * DAY].all() and not found[10 * DAY :].any()


@pytest.mark.parametrize("factor", [0.1, 0.4, 2, 3, 10])
@pytest.mark.parametrize("clean", [HOME, SHOP, REGION], ids=["home", "shop", "region"])
def test_a_lasting_level_is_believed_whole_after_three_days(clean, factor):
    load = np.append(clean[:AT], factor * clean[AT:])
    assert not any(rejected(load[: AT + days * DAY + 8]).any() for days in (3, 4, 20))


def test_zeros_are_believed_while_they_last_beyond_a_week_and_rejected_once_they_end():
    load = HOME.copy()
    load[AT : AT + 14 * DAY], load[AT + 9 * DAY] = 0, 0.2
    assert rejected(load[: AT + 6 * DAY])[AT:].all()
    assert not any(rejected(load[: AT + days * DAY]).any() for days in (7, 10, 14))
    assert rejected(load)[AT : AT + 14 * DAY].all()


@pytest.mark.parametrize("power", [1.8, 3.6, 11])
def test_a_new_electric_car_is_real(power):
    hours = np.arange(len(HOME)) % DAY / 2
    load = HOME + power * ((hours >= 1) & (hours < 4) & (np.arange(len(HOME)) > AT))
    assert not rejected(load[: AT + 3 * DAY]).any() and not rejected(load).any()


def test_an_empty_home_and_the_return_to_it_are_real():
    load = HOME.copy()
    load[30 * DAY : AT] = np.random.default_rng(0).uniform(0.02, 0.06, AT - 30 * DAY)
    assert not any(rejected(load[:stop]).any() for stop in (34 * DAY, AT + DAY, AT + 2 * DAY, len(load)))


def test_a_heated_home_that_falls_to_a_trickle_is_believed_after_three_days_and_one_at_zero_is_not():
    trickle = np.random.default_rng(0).choice([0.02, 0.03], 4 * DAY)
    assert not rejected(np.append(HOME[:AT] + 3, trickle)).any()
    assert rejected(np.append(HOME[:AT] + 3, trickle - 0.025))[AT:].all()


def test_an_idle_site_that_comes_to_life_is_believed_after_three_days():
    idle = np.random.default_rng(0).choice([0.001, 0.002], 26 * DAY)
    busy = np.where(np.arange(20 * DAY) % DAY < 16, 5, 0.2) * np.random.default_rng(1).uniform(0.8, 1.2, 20 * DAY)
    assert not rejected(np.append(idle, busy.round(3)))[-10 * DAY :].any()
    assert rejected(np.append(idle, 1000 * idle))[-10 * DAY :].all()


@pytest.mark.parametrize("load", [np.floor(HOME.cumsum()), SOLAR.cumsum()], ids=["whole units", "net"])
def test_a_register_is_no_load_even_if_it_seldom_rises_or_also_falls(load):
    assert rejected(load + 8000).all()


@pytest.mark.parametrize("code", [9999, -999])
def test_a_code_is_rejected_though_it_has_come_every_day_from_the_first(code):
    assert_array_equal(rejected(np.where(np.arange(len(HOME)) % DAY == 7, code, HOME)), np.arange(len(HOME)) % DAY == 7)


def test_giant_spikes_never_become_routine_and_a_stuck_negative_value_is_never_believed():
    load = HOME.copy()
    load[AT::DAY] = np.random.default_rng(0).uniform(50, 80, len(load[AT::DAY])) * HOME.max()
    assert rejected(load)[AT::DAY].all()
    assert rejected(np.append(REGION[:AT], np.full(10 * DAY, -400)))[AT:].all()


@pytest.mark.parametrize(("sound", "wrong"), [(2, 2), (10, 20)])
def test_a_new_meter_that_jumps_to_another_unit_keeps_its_first(sound, wrong):
    found = rejected(np.append(HOME[: sound * DAY], 1000 * HOME[: wrong * DAY]))
    assert not found[: sound * DAY].any() and found[sound * DAY :].all()


def test_a_fleet_that_freezes_or_quadruples_since_noon_is_the_feed():
    loads, none = np.array([np.roll(HOME, 7 * DAY * i)[: 70 * DAY] for i in range(12)]), np.empty(0, int)
    frozen = np.hstack([loads, loads[:, -1:].repeat(10 * DAY, axis=1)])
    assert [found.kind for found in FeedFaults.of(frozen, 0, GRID, frozenset(), none).findings] == ["flat line"]
    loads[:, -DAY // 2 :] *= 4
    assert [round(found.factor) for found in FeedFaults.of(loads, 0, GRID, frozenset(), none).findings] == [4]


def test_a_holiday_or_the_weather_excuses_a_moderate_change_but_no_wrong_unit():
    for factor, is_fault in {0.4: False, 2.5: False, 1000: True}.items():
        load = REGION.copy()
        load[70 * DAY : 71 * DAY] *= factor
        assert rejected(load).any() and rejected(load, excused=frozenset({70})).any() == is_fault


def test_a_value_at_which_the_meter_often_rests_is_not_a_fault():
    slots = np.arange(len(HOME))
    assert not rejected(HOME * (slots % DAY > 20)).any()
    assert not rejected(SHOP * (slots // DAY % 7 < 5)).any()
    assert not rejected(np.where(slots % DAY == 4, 2.0, 0)).any()


def test_a_rarely_used_meter_and_a_price_keep_their_peaks():
    idle, price = np.zeros(2000), REGION.copy()
    idle[700], price[[AT, AT + DAY]] = 3, (1000 * REGION.max(), 40 * REGION.max())
    assert not rejected(idle).any()
    assert np.flatnonzero(rejected(price, is_spiky=True)).tolist() == [AT]


@pytest.mark.parametrize("load", [[], [np.nan] * 500, [1.0, 1.0], [0.0] * 500, [1e308, -1e308, 1.0] * 200])
def test_too_little_to_judge_is_left_alone(load):
    assert not rejected(np.array(load)).any()


def test_a_new_meters_wild_reading_is_rejected_on_its_first_day():
    assert np.flatnonzero(rejected(np.append(HOME[:30], 99_999))).tolist() == [30]


@given(
    st.sampled_from([HOME, SHOP, SOLAR, REGION]),
    st.lists(st.tuples(st.sampled_from(list(FAULTS)), st.integers(0, 80 * DAY)), min_size=1, max_size=3),
    st.integers(0, 2**31),
)
def test_the_view_at_a_cutoff_equals_screening_only_what_had_arrived(load, faults, seed):
    for name, at in faults:
        load = FAULTS[name](load, at)
    near = np.array([at for _, at in faults])[:, None] + np.random.default_rng(seed).geometric(
        1 / 100, (len(faults), 8)
    )
    cutoffs, final = np.unique(np.append(near, np.arange(5, 95, 13) * DAY)), screen(load)
    views = earlier_views(final, lambda cutoff: screen(load[:cutoff]), cutoffs, 0)
    for cutoff in cutoffs:
        view = next((values for at, values in views if cutoff in at), final.screened[2 * DAY :])
        assert_array_equal(view[:cutoff], screen(load[:cutoff]).screened[2 * DAY :])


def test_the_fleet_shows_a_doubling_that_each_home_alone_would_believe():
    loads = np.array([np.roll(HOME, 7 * DAY * i) for i in range(12)])
    loads[:, AT:] *= 2
    faults = FeedFaults.of(loads, 0, GRID, frozenset(), np.array([AT, AT + DAY]))
    assert not any(rejected(load).any() for load in loads)
    assert all(found.start >= AT for found in faults.at(AT)) and len(faults.at(AT + DAY)) == 1
    (found,) = faults.findings
    assert (found.kind, round(found.factor)) == ("unit jump", 2)
    assert abs(found.start - AT) < 4 and found.stop > len(HOME) - 4
    loads[:6, AT:] /= 2
    assert FeedFaults.of(loads, 0, GRID, frozenset(), np.empty(0, int)).findings == ()


@pytest.mark.parametrize(("name", "step"), [("london_lcl", 1800), ("swiss_households", 900)])
def test_little_of_real_households_is_rejected(real_data, name, step):
    loads = pd.read_parquet(real_data / name / "load.parquet").set_index("time").to_numpy(float).T
    assert np.mean([np.isnan(screen_load(load, 0, Grid(step)).screened) != np.isnan(load) for load in loads]) < 0.005


def test_victorias_heat_wave_is_real_on_each_of_its_nights(real_data):
    demand = pd.read_parquet(real_data / "vic_elec/vic_elec.parquet").set_index("time")["Demand"]
    for day in range(13, 20):
        assert screen(demand["2013-06-01" : f"2014-01-{day}"].to_numpy(float)).findings == []


@given(st.integers(0, 40), st.integers(1, 40), st.integers(0, 9))
def test_the_quick_search_misses_no_run(before, length, after):
    flags = np.repeat([False, True, False], [before, length, after])
    assert may_have_run(flags, length) and not may_have_run(flags, length + 11)
