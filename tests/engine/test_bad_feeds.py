"""Each fault of a real feed, through the engine, beside the same feed without it."""

from collections import Counter
from itertools import count

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dkernel import InputError, load_job
from dkernel.cluster.runner import Runner
from dkernel.engine.alerts import covariate_alerts, reading_alerts
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.readings.end import readings_end
from dkernel.engine.tables import forecast_table
from dkernel.engine.window import forecast_window, training_window
from dkernel.forecasting.evaluation.scores import score_block
from dkernel.forecasting.kinds.lssvr import FixedSize
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.memory import ArrayStore
from dkernel.timegrid import Grid
from tests.helpers import final_blocks, make_job

FLEET = generate_fleet(8, "2024-04-01", "2024-07-10", "UTC")
LOADS = FLEET.loads.resample("1h").sum().drop(columns=["0003", "0007"])
AIR, GRID = FLEET.weather["temperature"], Grid(3600)
FIRST, TRAINED, ORIGIN = int(LOADS.index[0].timestamp()) // 3600, 84 * 24, 86 * 24
YESTERDAY, TOMORROW = LOADS.index[ORIGIN - 24 : ORIGIN], LOADS.index[ORIGIN : ORIGIN + 24]
TEXT = '[forecast]\nquantiles = [0.1, 0.9]\n[data]\ncovariates = ["temperature"]\ntotal = true\n'
SMALL = '\n[model]\nkind = "fixed_size"\nn_landmarks = 24\nlengthscale = 4\nC = 0.1'


class Site:
    """Fits and forecasts arrays in this process."""

    def __init__(self, folder):
        self.folders = (folder / str(number) for number in count())

    def fleet(self, loads, air=AIR, text=SMALL):
        arrays = {name: loads[name].to_numpy() for name in loads}
        store = ArrayStore(GRID, FIRST, arrays, {"temperature": air.to_numpy()})
        return Fleet(load_job(make_job(next(self.folders), TEXT + text)), store)

    def fit(self, loads, stop=TRAINED, **options):
        fleet = self.fleet(loads[:stop], **options)
        return fit_fleet(fleet, training_window(fleet, FIRST + stop), next(self.folders), Runner())

    def run(self, version, loads, origins, scoring=False, **options):
        fleet = self.fleet(loads, **options)
        window = forecast_window(fleet, [FIRST + origin for origin in origins])
        return fleet, forecast_fleet(fleet, version, window, next(self.folders), Runner(), scoring=scoring)

    def table(self, version, loads, origins, **options):
        blocks = final_blocks(self.run(version, loads, origins, **options)[1])
        table = pa.concat_tables(forecast_table(block, GRID, "model", Counter()) for block in blocks).to_pandas()
        return table.set_index(["meter", "time"])

    def forecast(self, version, loads, origin=ORIGIN, **options):
        return self.table(version, loads[:origin], [origin], **options)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("feeds"))


@pytest.fixture(scope="module")
def version(site):
    return site.fit(LOADS)


@pytest.fixture(scope="module")
def clean(site, version):
    return site.forecast(version, LOADS)


def spoilt(rows, meters, change, table=LOADS):
    table = table.copy()
    table.loc[rows, meters] = change(table.loc[rows, meters])
    return table


def harm(table, clean):
    """By series, the RMS distance from the clean forecast as a share of its mean."""
    distance = (table["forecast"] - clean["forecast"]).dropna()
    return (distance**2).groupby("meter").mean() ** 0.5 / clean["forecast"].groupby("meter").mean()


def sources(table):
    return table["source"].groupby("meter").first()


JITTER = np.random.default_rng(0).uniform(-0.02, 0.02, 72)
ROWS = {
    "one reading of 99,999": (YESTERDAY[18:19], "0001", lambda x: 99_999),
    "a day in Wh": (YESTERDAY, list(LOADS), lambda x: 1000 * x),
    "one meter's day in Wh": (YESTERDAY, "0002", lambda x: 1000 * x),
    "a day in kW for kWh": (YESTERDAY, list(LOADS), lambda x: 2 * x),
    "a day of zeros": (YESTERDAY, list(LOADS), lambda x: 0),
    "two weeks of zeros": (LOADS.index[ORIGIN - 15 * 24 : ORIGIN - 24], "0001", lambda x: 0),
    "a dead sensor's jitter": (LOADS.index[ORIGIN - 72 : ORIGIN], "0004", lambda x: JITTER),
    "a running total": (LOADS.index[ORIGIN - 48 : ORIGIN], "0005", lambda x: x.cumsum() + 8000),
}


@pytest.mark.parametrize("row", ROWS)
def test_a_fault_moves_no_forecast_more_than_a_gap_and_raises_an_alert(site, version, row):
    rows, meters, change = ROWS[row]
    loads, gap = spoilt(rows, meters, change), spoilt(rows, meters, lambda x: np.nan)
    assert harm(site.forecast(version, loads), site.forecast(version, gap)).max() < 0.03
    fleet, made = site.run(version, loads[:ORIGIN], [ORIGIN])
    (alert,) = reading_alerts(fleet, made.survey, FIRST + ORIGIN - 48)
    assert alert.meters == ([meters] if isinstance(meters, str) else meters)
    assert alert.severity == "critical" or isinstance(meters, str)


def test_faults_in_the_history_do_not_reach_the_models(site):
    loads = spoilt(LOADS.index[[1500]], "0001", lambda x: 99_999)
    loads = spoilt(LOADS.index[1200:1224], list(LOADS), lambda x: 1000 * x, loads)
    air = AIR.mask(AIR.index == AIR.index[700], -999)
    air.iloc[900:924] = air.iloc[900:924] * 1.8 + 32
    version, sound = site.fit(loads, air=air, text=""), site.fit(LOADS, text="")
    assert version.record.screened == {"spike": 1, "unit jump": 6}
    assert harm(site.forecast(version, loads, air=air, text=""), site.forecast(sound, LOADS, text="")).max() < 0.06


@given(st.sampled_from(list(LOADS)), st.integers(1, ORIGIN), st.sampled_from([-1, 1]), st.floats(1.3, 30))
def test_any_one_bad_value_moves_no_forecast_much_more_than_a_gap(site, version, meter, age, sign, digits):
    at = LOADS.index[[ORIGIN - age if age % 2 else ORIGIN - 1 - age % 30]]
    bad, gap = (spoilt(at, meter, lambda x, value=value: value) for value in (sign * 10**digits, np.nan))
    assert harm(site.forecast(version, bad), site.forecast(version, gap)).max() < 0.01


def test_a_backtest_through_faults_equals_the_forecasts_of_each_night(site, version):
    loads = spoilt(LOADS.index[ORIGIN + 12 :], "0004", lambda x: 4 * x)
    loads = spoilt(LOADS.index[ORIGIN - 3 : ORIGIN + 9 * 24], "0001", lambda x: 0, loads)
    loads = spoilt(LOADS.index[ORIGIN + 40 : ORIGIN + 64], list(LOADS), lambda x: 2 * x, loads)
    origins = [ORIGIN + 24 * day for day in (0, 1, 2, 3, 4, 8, 10)]
    nights = pd.concat(site.forecast(version, loads, origin) for origin in origins)
    assert_frame_equal(site.table(version, loads, origins).sort_index(), nights.sort_index(), atol=1e-4)


@pytest.mark.parametrize("factor", [0.3, 3, 20])
def test_a_new_level_is_followed_as_without_screening_from_the_fourth_day_and_drags_nobody(site, version, factor):
    loads, origin = spoilt(LOADS.index[ORIGIN:], "0004", lambda x: factor * x), ORIGIN + 4 * 24
    table = site.forecast(version, loads, origin)
    assert harm(table, site.forecast(version, loads, origin, text="screen = false" + SMALL)).max() < 1e-6
    moved = harm(table, site.forecast(version, LOADS, origin)).drop(["0004", "total"]).max()
    assert moved < 0.08 or sources(table)["total"] == "sum"  # A sum moves no meter.


def test_another_unit_is_not_followed_after_months(site, version, clean):
    later = pd.concat([LOADS[:ORIGIN], 1000 * LOADS, 1000 * LOADS, 1000 * LOADS[: 3 * 24]])
    table = site.forecast(version, later, len(later), air=pd.concat([AIR] * 3))
    assert set(sources(table).drop("total")) == {"profile:screened"}
    assert_allclose(table["forecast"]["total"].mean(), clean["forecast"]["total"].mean(), rtol=0.5)


@pytest.mark.parametrize("fault", ["daily", "register"])
def test_a_meter_that_has_only_coarse_readings_or_a_register_gets_their_level(site, version, fault):
    real = 5 * LOADS["0001"]
    odd = real.cumsum() if fault == "register" else real.resample("1D").sum().reindex(real.index)
    table = site.forecast(version, LOADS.assign(odd=odd))
    assert sources(table)["odd"] == "fleet:screened"
    assert_allclose(table["forecast"]["odd"].mean(), real[ORIGIN - 28 * 24 : ORIGIN].mean(), rtol=0.3)


SWAPPED = spoilt(LOADS.index[30 * 24 :], "0004", lambda x: np.nan).assign(new=LOADS["0004"][30 * 24 :])


def test_a_swapped_meter_leaves_the_total_and_keeps_its_row(site, clean):
    table = site.forecast(site.fit(SWAPPED), SWAPPED)
    assert sources(table)["0004"] == "zero:retired" and not table.loc["0004", ["forecast", "q0.9"]].any().any()
    assert harm(table, clean)["total"] < 0.08


def test_a_groups_score_is_of_the_forecast_that_was_issued(site):
    text = 'retire_after = "never"' + SMALL
    made = site.run(site.fit(SWAPPED, text=text), SWAPPED, [ORIGIN], scoring=True, text=text)[1]
    *_, total = final_blocks(made)
    scores, truth = score_block(total).loc["total"], LOADS.loc[TOMORROW].sum(axis=1)
    assert_allclose(scores["mape"], 100 * np.mean(abs(total.columns["forecast"][0] / truth - 1)))
    assert scores["mape"] > 15 and 0.1 < scores["fallback_share"] < 0.4


def test_a_recent_swap_is_pointed_out_and_a_successor_inherits_the_history(site, clean):
    loads = spoilt(LOADS.index[ORIGIN - 72 :], "0004", lambda x: np.nan).assign(new=LOADS["0004"][ORIGIN - 72 :])
    fleet, made = site.run(site.fit(loads), loads[:ORIGIN], [ORIGIN])
    (alert,) = reading_alerts(fleet, made.survey, FIRST + ORIGIN - 24)
    assert alert.code == "possible_swap" and '{ "0004" = "new" }' in alert.message
    text = 'successors = { "0004" = "new" }' + SMALL
    table = site.forecast(site.fit(loads, text=text), loads, text=text)
    assert sources(table)[["0004", "new", "total"]].tolist() == ["zero:retired", "model", "model"]
    assert harm(table.drop("0004").rename({"new": "0004"}), clean).max() < 0.05


def test_a_stated_end_takes_a_meter_out_at_that_hour_and_moves_no_other(site, version, clean):
    table = site.forecast(version, LOADS, text=f'ends = {{ "0004" = {TOMORROW[12]:%FT%T} }}' + SMALL)
    assert table["source"]["0004"].tolist() == ["model"] * 12 + ["zero:retired"] * 12
    lost = clean["forecast"]["0004"] * (np.arange(24) >= 12)
    assert_allclose(table["forecast"]["total"], clean["forecast"]["total"] - lost)


def test_excluded_meters_and_periods_do_not_count_and_accepted_ones_do(site, version):
    period = f'{{ meters = ["0001"], start = {YESTERDAY[0]:%F}, end = {TOMORROW[0]:%F} }}'
    gap, wild = spoilt(YESTERDAY, "0001", lambda x: np.nan), spoilt(YESTERDAY, "0001", lambda x: 10 * x)
    assert_frame_equal(site.forecast(version, LOADS, text=f"exclude = [{period}]{SMALL}"), site.forecast(version, gap))
    accepted = site.forecast(version, wild, text=f"accept = [{period}]{SMALL}")
    assert_frame_equal(accepted, site.forecast(version, wild, text="screen = false" + SMALL))
    forecasts = site.forecast(version, LOADS, text='exclude = ["0002"]' + SMALL)["forecast"].unstack("meter")
    assert "0002" not in forecasts
    assert_allclose(forecasts.pop("total"), forecasts.sum(axis=1))


@pytest.mark.parametrize(("name", "text"), [("NMI1234567:B1", SMALL), ("roof", 'exports = ["roof"]' + SMALL)])
def test_an_export_channel_counts_against_its_groups(site, name, text):
    loads = LOADS[["0001"]].assign(**{name: 4 * FLEET.weather["sunshine"]})
    table = site.forecast(site.fit(loads, text=text), loads, text=text)
    forecasts = table["forecast"].unstack("meter")
    assert_allclose(forecasts["total"], forecasts["0001"] - forecasts[name])
    assert forecasts[name].min() >= 0 and forecasts["total"].min() < -1 and sources(table)["total"] == "model"
    assert (table["q0.1"]["total"] < table["q0.9"]["total"]).all()


@pytest.mark.parametrize(
    "change", [lambda t: t * np.nan, lambda t: t * 1.8 + 32, lambda t: t * 0 - 999], ids=["late", "°F", "codes"]
)
def test_missing_or_rejected_weather_is_imputed_marked_and_widens_the_intervals(site, version, clean, change):
    air = AIR.mask(AIR.index.isin(TOMORROW), change(AIR))
    table = site.forecast(version, LOADS, air=air)
    assert set(table["source"]) == {"model:imputed"}
    assert harm(table, clean)["total"] < 0.1
    assert ((table["q0.9"] - table["q0.1"]) / (clean["q0.9"] - clean["q0.1"])).groupby("meter").mean().min() > 1.05
    fleet, made = site.run(version, LOADS[:ORIGIN], [ORIGIN], air=air)
    alerts = covariate_alerts(fleet, made.covariates, FIRST + ORIGIN - 24, FIRST + ORIGIN + 24)
    assert alerts[-1].code == "covariate_missing"


def test_a_wild_forecast_falls_back_says_why_and_drags_nobody(site, version, clean, monkeypatch):
    predict = FixedSize.predict

    def wild_for_the_shop(self, state, *args, **options):
        is_shop = np.isclose(state["scaling"]["mean"], LOADS["0004"][:TRAINED].mean())
        return predict(self, state, *args, **options) * (30 if is_shop else 1)

    monkeypatch.setattr(FixedSize, "predict", wild_for_the_shop)
    table = site.forecast(version, LOADS)
    assert sources(table)[lambda source: source != "model"].to_dict() == {"0004": "profile:implausible"}
    assert harm(table, clean).max() < 0.3 and harm(table, clean).drop(["0004", "total"]).max() < 0.1


def test_a_model_that_was_fitted_on_unscreened_faults_is_set_aside(site, clean):
    loads = spoilt(LOADS.index[1500:1524], "0004", lambda x: 1000 * x)
    old = site.fit(loads, text="screen = false" + SMALL)
    fleet = site.fleet(loads[:ORIGIN])
    fleet.feature_version = 1
    made = forecast_fleet(fleet, old, forecast_window(fleet, [FIRST + ORIGIN]), next(site.folders), Runner())
    table = pa.concat_tables(
        forecast_table(block, GRID, "model", Counter()) for block in final_blocks(made)
    ).to_pandas()
    table = table.set_index(["meter", "time"])
    assert sources(table)[["0004", "total"]].tolist() == ["profile:implausible", "sum"]
    assert harm(table, clean).max() < 0.3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('exclude = ["001"]', "data.exclude: the store has no meter '001'. Did you mean '0001'"),
        ("exclude = [{ stat = 2024-05-01 }]", "Did you mean 'start'"),
        ("accept = [{}]", "name meters, covariates or a time"),
        ("exclude = [{ start = 2024-05-02, end = 2024-05-01 }]", "is empty"),
        ('exclude = [{ covariates = ["temp"] }]', "no covariate 'temp'"),
        ('ends = { "0001" = "soon" }', "is not a time"),
        ('successors = { "0001" = "0002", "0002" = "0001" }', "in a circle"),
        ('retire_after = "1h"', "from 1d to 366d"),
    ],
)
def test_a_wrong_statement_about_meters_is_refused_with_its_cure(site, text, message):
    with pytest.raises(InputError, match=message):
        site.fit(LOADS, text=text)


@pytest.mark.parametrize(
    ("meters", "ahead", "length", "end", "is_stray"),
    [
        (1, 10, 1, 0, True),
        (6, 10, 1, 0, True),
        (6, 24 * 400, 24, 0, True),
        (1, 0, 24 * 80, 0, True),
        (2, 0, 24, 0, False),
        (3, 0, 24, 24, False),
        (2, 0, 24 * 9, 24 * 9, False),
        (6, 24, 24, 48, False),
        (6, 1, 1, 2, False),
    ],
)
def test_the_readings_end_with_the_bulk_of_the_fleet(meters, ahead, length, end, is_stray):
    loads = np.full((6, 1000 + ahead + length), np.nan)
    loads[:, :1000] = loads[:meters, 1000 + ahead :] = 1
    found = readings_end(ArrayStore(GRID, FIRST, dict(zip("abcdef", loads, strict=True)), {}))
    assert found == (FIRST + 1000 + end, list("abcdef"[: meters * is_stray]))


def test_a_transform_does_not_relax_the_screening_of_loads(site):
    text, loads = SMALL + '\ntransform = "log"', spoilt(YESTERDAY, list(LOADS), lambda x: 20 * x)
    version, gap = site.fit(LOADS, text=text), spoilt(YESTERDAY, list(LOADS), lambda x: np.nan)
    assert harm(site.forecast(version, loads, text=text), site.forecast(version, gap, text=text)).max() < 0.03


def test_meters_that_have_not_begun_do_not_flatter_a_groups_score(site):
    loads = LOADS.assign(**dict.fromkeys("abc", LOADS["0004"][ORIGIN + 48 :]))
    *meters, total = final_blocks(site.run(site.fit(loads), loads, [ORIGIN], scoring=True)[1])
    issued = sum(block.columns["forecast"][np.isin(block.names, list(LOADS))].sum(axis=0) for block in meters)
    truth = LOADS.loc[TOMORROW].sum(axis=1)
    assert_allclose(score_block(total).loc["total", "mape"], 100 * np.mean(abs(issued / truth - 1)))
    assert forecast_table(total, GRID, "model", Counter())["actual"].null_count == 24


def test_an_excluded_period_is_neither_inherited_nor_taken_for_silence(site, version):
    period = 'exclude = [{ meters = ["0004"], start = 2024-06-10 }]'
    fleet, made = site.run(version, LOADS[:ORIGIN], [ORIGIN], text=period + SMALL)
    assert reading_alerts(fleet, made.survey, FIRST + ORIGIN - 24) == []
    assert sources(site.forecast(version, LOADS, text=period + SMALL))["0004"] == "profile:screened"
    fleet = site.fleet(LOADS.assign(new=np.nan), text=period + '\nsuccessors = { "0004" = "new" }')
    inherited = fleet.lives.read(fleet.store.slices(16)[0], FIRST, fleet.store.stop)[-1]
    assert_allclose(inherited, LOADS["0004"].where(LOADS.index < "2024-06-10"))


def test_a_successor_inherits_groups_and_sign_and_only_an_nmi_makes_an_export(tmp_path):
    ids = ["old", "new", "Substation:B1", "6001234567:B1"]
    attributes = pd.DataFrame({"feeder": "A"}, [ids[0], *ids[2:]])
    store = ArrayStore(GRID, FIRST, dict.fromkeys(ids, np.ones(24)), {}, attributes)
    text = '[data]\ngroup_by = ["feeder"]\nsuccessors = { old = "new" }\nexports = ["old"]'
    groups = Fleet(load_job(make_job(tmp_path, text)), store).groups
    assert (groups.names, groups.members.toarray().tolist()) == (["feeder=A"], [[-1, -1, 1, -1]])
    with pytest.raises(InputError, match="names every meter"):
        Fleet(load_job(make_job(tmp_path, f"[data]\nexclude = {ids}")), store)


def test_meters_that_have_ended_do_not_hold_the_origin_back(site):
    ended = list(LOADS)[:4]
    loads = spoilt(LOADS.index[ORIGIN - 72 :], ended, lambda x: np.nan)[:ORIGIN]
    ends = "\n".join(f"ends.{meter} = 2024-06-23" for meter in ended)
    assert (site.fleet(loads).end, site.fleet(loads, text=ends).end) == (FIRST + ORIGIN - 72, FIRST + ORIGIN)
