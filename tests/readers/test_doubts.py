"""What was remembered or inferred never changes another meter's loads without a word."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, ingest
from dkernel.workflows.forecaster.intake import _explained
from tests.readers.reading import put, said, stored, table_text, warned

A, B, C = np.random.default_rng(0).uniform(0.1, 2, (3, 72)).round(3)
IS_DAY, IS_EARLY = np.arange(72) % 24 >= 7, np.arange(72) < 30
TOTALS = (5000 + A.cumsum()).round(3)
LATER = "2024-01-18"


@pytest.mark.parametrize("names", [("x/usage.csv", "y/usage.csv"), ("20231104.csv", "20231105.csv")])
def test_a_recalled_name_does_not_overwrite_its_meter(tmp_path, names):
    put(tmp_path, table_text({"kWh": A}), names[0], meter="alice")
    with pytest.raises(InputError, match="Give --meter"):
        put(tmp_path, table_text({"kWh": B}), names[1])
    assert "recalled the name 'alice'" in said(put(tmp_path, table_text({"kWh": C}, LATER), names[1]))
    assert_allclose(stored(tmp_path)["alice"], [*A, *C])
    assert put(tmp_path, table_text({"kWh": B}), names[1], meter="alice").corrected == 72


def test_a_name_is_in_doubt_if_files_called_alike_had_several(tmp_path):
    for meter in "ab":
        put(tmp_path, table_text({"kWh": A}), meter=meter)
    assert "recalled the name 'b'" in warned(put(tmp_path, table_text({"kWh": A}, LATER)))


def test_a_unit_is_recalled_only_for_its_meter_and_with_a_warning_if_it_converts(tmp_path):
    put(tmp_path, table_text({"value": A}), "a.csv", meter="a", unit="kWh")
    put(tmp_path, table_text({"value": 1000 * B}), "b.csv", meter="b", unit="Wh")
    assert not put(tmp_path, table_text({"value": C}, LATER), "a2.csv", meter="a").warnings
    assert "in Wh" in warned(put(tmp_path, table_text({"value": 1000 * C}, LATER), "b2.csv", meter="b"))
    assert "had --unit Wh" in warned(put(tmp_path, table_text({"value": [*A, *B]}), "c.csv", meter="c"))
    assert_allclose(stored(tmp_path).T, [[*A, *C], [*B, *C], [*A, *B]])


@pytest.mark.parametrize(
    "names", [("load_1", "load_2"), ("Flat 1 (kWh)", "Flat 2 (kWh)"), ("1001 (kWh)", "1002 (kWh)")]
)
@pytest.mark.parametrize("loads", [(A, 0 * B), (A * IS_EARLY, B * ~IS_EARLY)])
def test_numbered_homes_stay_apart_when_one_is_vacant(tmp_path, names, loads):
    put(tmp_path, table_text(dict(zip(names, loads, strict=True))))
    assert_allclose(stored(tmp_path)[list(names)].T, loads)


def test_an_inferred_sum_is_a_warning(tmp_path):
    assert "added up" in warned(put(tmp_path, table_text({"load_1": A * IS_DAY, "load_2": A * ~IS_DAY})))


def test_a_choice_among_plain_meters_is_not_recalled(tmp_path):
    put(tmp_path, table_text({"a": A, "b": B, "c": C}), "a.csv", value_column="a")
    assert "--value-column a" in warned(put(tmp_path, table_text({"a": A, "b": B, "c": C}, LATER), "b.csv"))
    assert list(stored(tmp_path)) == ["a", "b", "c"]


def test_a_recalled_choice_names_what_it_leaves_out(tmp_path):
    columns = {"meter": "m", "first": A, "second": B}
    put(tmp_path, table_text(columns), value_column="first")
    doubt = warned(put(tmp_path, table_text(columns, LATER)))
    assert "left out 'second'" in doubt
    assert "--forget" in doubt
    assert_allclose(stored(tmp_path)["m"], [*A, *A])


@pytest.mark.parametrize(("level", "flags"), [(0.5, {}), (0.5, {"meter": "b"}), (500, {"meter": "b"})])
def test_a_constant_load_does_not_follow_another_meters_register(tmp_path, level, flags):
    put(tmp_path, table_text({"value": TOTALS[:70]}), "a.csv", meter="a")
    assert "--register" in warned(put(tmp_path, table_text({"value": [level] * 72}), "b.csv", **flags))
    put(tmp_path, table_text({"value": TOTALS[70:]}, "2024-01-17 22:00"), "next.csv", meter="a")
    assert_allclose(stored(tmp_path).T, [[*A[1:], np.nan], [level] * 72])


def test_a_constant_load_beside_a_register_is_kept(tmp_path):
    assert "'b' is kept as a load" in warned(put(tmp_path, table_text({"a": TOTALS, "b": 0.5})))
    assert_allclose(stored(tmp_path)["b"], 0.5)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"a": A, "b": B, "siteX": A + B}, [A, B]),
        ({"HT": A * IS_DAY, "NT": A * ~IS_DAY}, [A]),
        ({"a": TOTALS}, [A[1:]]),
        ({"value": TOTALS}, [A[1:]]),
    ],
)
def test_a_short_frame_is_read_like_the_long_one_before_it(tmp_path, columns, expected):
    frame = pd.DataFrame(columns, pd.date_range("2024", periods=72, freq="1h"))
    ingest(frame[:69], tmp_path / "s.zarr")
    ingest(frame[69:].rename_axis("time"), tmp_path / "s.zarr")
    assert_allclose(stored(tmp_path).T, expected)


def test_a_site_that_is_called_like_a_temperature_is_left_out_with_a_warning(tmp_path):
    text = table_text({"Library": A, "Temp Office": B, "Gym": C})
    assert "left out 'Temp Office'" in warned(put(tmp_path, text))
    put(tmp_path, text, value_column="*")
    assert_allclose(stored(tmp_path)["Temp Office"], B)


def test_a_site_that_is_called_like_an_export_does_not_make_a_fleet_one_meter(tmp_path):
    result = put(tmp_path, table_text({"Oak": A, "Elm": B, "Export House": A * B, "Power Station": C}))
    assert list(stored(tmp_path)) == ["Oak", "Elm", "Power Station"]
    assert "left out 'Export House'" in warned(result)


def test_a_forecaster_spells_a_negative_flag_as_false():
    assert 'read={"load": {"sum_columns": False}}' in _explained("Give --no-sum-columns.", "load")
