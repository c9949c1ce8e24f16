import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel import InputError, export, ingest, inspect, open_store
from dkernel.engine.tables import read_table
from dkernel.readers.containers import delimited
from tests.helpers import make_store, snapshot

GOOD = "time,a\n2024-01-01 00:00,1\n2024-01-01 00:30,2\n"


def ingest_text(folder, text, **options):
    (folder / "in.csv").write_text(text)
    return ingest(folder / "in.csv", folder / "s.zarr", **options)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize("step", ["5min", "30min", "1h"])
def test_local_times_across_the_autumn_change_read_back_exactly(tmp_path, suffix, layout, step):
    index = pd.date_range("2024-10-26", "2024-10-29", freq=step, tz="Europe/Zurich", name="time")
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(len(index), 3)), index, ["007", "=1+1", "NA"])
    table = wide.tz_localize(None).reset_index()
    table = table.melt("time", var_name="meter", value_name="load") if layout == "long" else table
    getattr(table, f"to_{suffix[1:]}")(tmp_path / f"in{suffix}", index=False)
    assert ingest(tmp_path / f"in{suffix}", tmp_path / "s.zarr", timezone="Europe/Zurich").added == wide.size
    export(tmp_path / "s.zarr", tmp_path / f"out{suffix}")
    found = read_table(tmp_path / f"out{suffix}").pivot(index="time", columns="meter", values="load")
    assert found.index.tolist() == index.tolist()
    assert_array_equal(found[list(wide)], wide)


def test_csv_output_has_offsets_and_defuses_formulas(tmp_path):
    ingest_text(tmp_path, "time,=cmd()\n2024-07-01 00:00,-1\n", timezone="Europe/London", step="30min")
    export(tmp_path / "s.zarr", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").iloc[0].tolist() == ["'=cmd()", "2024-07-01T00:00:00+01:00", -1]


def test_interval_ends_and_named_columns(tmp_path):
    text = "site,when,kw,cost\nx,01/02/2024 00:30,1,9\nx,01/02/2024 01:00,2,9\n"
    names = {"time_column": "when", "meter_column": "site", "value_column": "kw"}
    ingest_text(tmp_path, text, stamps="end", dayfirst=True, **names)
    assert open_store(tmp_path / "s.zarr")["load"].sel(meter="x", time="2024-02-01T00:00") == 1


def test_a_correction_is_counted_and_an_empty_cell_changes_nothing(tmp_path):
    ingest_text(tmp_path, GOOD)
    result = ingest_text(tmp_path, "time,a\n2024-01-01 00:00,\n2024-01-01 00:30,5\n2024-01-01 01:00,6\n")
    assert (result.added, result.corrected, result.unchanged) == (1, 1, 0)
    assert open_store(tmp_path / "s.zarr")["load"].values.tolist() == [[1, 5, 6]]


def test_weather_and_attributes_may_come_before_the_loads(tmp_path):
    ingest_text(tmp_path, "time,temperature\n2024-01-01 00:00,4\n2024-01-01 01:00,6\n", role="covariates")
    ingest_text(tmp_path, "meter,tariff\nb,night\na,day\n", role="meters")
    ingest_text(tmp_path, "meter,region\na,north\n", role="meters")
    assert inspect(tmp_path / "s.zarr").attributes == {"tariff": 2, "region": 1}
    ingest_text(tmp_path, GOOD)
    data = open_store(tmp_path / "s.zarr")
    assert data.temperature.values.tolist() == [4, 5]
    assert (data.tariff.item(), data.region.item()) == ("day", "north")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,a\n01/02/2024 00:00,1\n", {}, "--dayfirst"),
        ("time,a\n9999-01-01 00:00,1\n", {}, "9999"),
        (GOOD, {"value_column": "b"}, "no column 'b'"),
        (GOOD, {"timezone": "Mars"}, "not a time zone"),
        ("time,a\n", {}, "no rows"),
    ],
)
def test_a_bad_file_is_named_and_leaves_the_store_as_it_was(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        ingest_text(tmp_path, text, **options)
    assert not (tmp_path / "s.zarr").exists()
    ingest_text(tmp_path, GOOD)
    before = snapshot(tmp_path / "s.zarr")
    (tmp_path / "good.csv").write_text(GOOD.replace("2024", "2025"))
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        ingest([tmp_path / "good.csv", tmp_path / "bad.csv"], tmp_path / "s.zarr", **options)
    assert snapshot(tmp_path / "s.zarr") == before


def test_a_folder_of_other_files_is_not_taken_for_a_store(tmp_path):
    (tmp_path / "in.csv").write_text(GOOD)
    with pytest.raises(InputError, match="not a dkernel store"):
        ingest(tmp_path / "in.csv", tmp_path)


def test_inspect_counts_gaps_and_finds_flat_and_stale_meters(tmp_path):
    index = pd.date_range("2024-01-01", periods=480, freq="1h", tz="UTC", name="time")
    loads = pd.DataFrame({"gaps": np.arange(480.0) - 2, "flat": 0.0, "stale": np.arange(480.0)}, index)
    loads.iloc[10:15, 0] = loads.iloc[100:, 2] = np.nan
    meters = inspect(make_store(tmp_path, loads)).meters
    assert meters["missing"].tolist() == [5, 0, 0]
    assert meters["negatives"].tolist() == [2, 0, 0]
    assert meters["flat"].tolist() == [False, True, False]
    assert meters["stale"].tolist() == [False, False, True]


def test_inspect_lists_each_finding_and_leaves_the_readings_as_they_came(tmp_path):
    index = pd.date_range("2024-01-01", periods=720, freq="1h", tz="UTC", name="time")
    loads = pd.DataFrame(np.random.default_rng(0).random((2, 720)).T, index, ["=a", "b"])
    loads.iloc[10:15, 0], loads.iloc[100:160, 0], loads.iloc[300, 0], loads.iloc[500:, 1] = np.nan, 0.25, 99, np.nan
    store = make_store(tmp_path, loads)
    summary = inspect(store, tmp_path / "findings.csv")
    assert summary.findings[["meter", "kind", "start", "intervals"]].values.tolist() == [
        ["=a", "gap", index[10], 5],
        ["=a", "flat line", index[100], 60],
        ["=a", "spike", index[300], 1],
        ["b", "stale", index[500], 220],
    ]
    assert summary.meters.loc["=a", ["gaps", "flat_lined", "spikes"]].tolist() == [1, 60, 1]
    assert pd.read_csv(tmp_path / "findings.csv")["meter"].tolist() == ["'=a", "'=a", "'=a", "b"]
    assert_array_equal(open_store(store)["load"].T, loads)


@pytest.mark.parametrize("shape", [(1500, 3), (3, 1500)])
def test_blocks_that_start_amid_many_stamps_or_meters_read_back_exactly(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 60_000)
    index = pd.date_range("2024-01-01", periods=shape[0], freq="30min", name="time")
    wide = pd.DataFrame(np.random.default_rng(0).random(shape).round(3), index).add_prefix("m")
    table = wide.reset_index().melt("time", var_name="meter", value_name="load")
    ingest_text(tmp_path, (table.sort_values("time", kind="stable") if shape[0] == 3 else table).to_csv(index=False))
    assert_array_equal(open_store(tmp_path / "s.zarr")["load"].T, wide)
