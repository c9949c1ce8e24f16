"""Covariates by site, and forecasts by issue time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dkernel import InputError, ingest
from dkernel.store.manifest import Manifest
from tests.readers.reading import covariate, put, said, series_text, warned, zipped

TIMES = pd.date_range("2024-01-15", periods=12, freq="1h", name="time")
WIDE = pd.DataFrame(np.random.default_rng(0).normal(5, 3, (12, 2)).round(1), TIMES, ["Bern", "Chur"])
LONG = WIDE.reset_index().melt("time", var_name="station", value_name="temperature")
PLACES = {"Bern": [46.9, 7.4], "Chur": [46.8, 9.5]}
PLACED = LONG.join(pd.DataFrame(PLACES, ["lat", "lon"]).T, on="station")


def by_site(folder, name="temperature"):
    return covariate(folder, name).pivot(index="time", columns="site", values="value")


def places(folder):
    return Manifest.read(folder / "s.zarr").places


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (LONG, {"site_column": "station"}),
        (LONG.assign(name=LONG.station + " airport", sky="clear", wind=3), {"site_column": "station"}),
        (LONG.melt(["time", "station"]), {"site_column": "station"}),
        (LONG.rename(columns={"temperature": "t"}), {"site_column": 2, "covariate": "temperature"}),
        (WIDE.reset_index(), {"covariate": "temperature"}),
        (WIDE.reset_index(), {"site": "{column}"}),
        (PLACED, {}),
    ],
)
def test_long_and_wide_tables_give_each_site_its_values(tmp_path, table, options):
    put(tmp_path, table.to_csv(index=False), "temperature.csv", role="covariates", **options)
    assert by_site(tmp_path).to_dict() == WIDE.to_dict()
    assert places(tmp_path) == (PLACES if "lat" in table else {})


def test_a_file_may_be_a_site_and_state_its_coordinates(tmp_path):
    (tmp_path / "in").mkdir()
    for site, (north, east) in PLACES.items():
        head = f"latitude,longitude,elevation\n{north},{east},500\n\n"
        (tmp_path / "in" / f"{site}.csv").write_text(head + WIDE[site].rename("temperature").to_csv())
    ingest(tmp_path / "in", tmp_path / "s.zarr", site="{file}")
    assert by_site(tmp_path).to_dict() == WIDE.to_dict()
    assert places(tmp_path) == PLACES


def test_a_table_above_the_header_may_list_the_sites_coordinates(tmp_path):
    listed = pd.DataFrame(PLACES, ["latitude", "longitude"]).T.rename_axis("station").to_csv()
    put(tmp_path, listed + "\n" + LONG.to_csv(index=False), site_column="station")
    assert (by_site(tmp_path).to_dict(), places(tmp_path)) == (WIDE.to_dict(), PLACES)


def test_a_frames_column_of_stations_needs_no_flag(tmp_path):
    ingest(LONG, tmp_path / "s.zarr", role="covariates")
    assert by_site(tmp_path).to_dict() == WIDE.to_dict()


def test_stations_that_overwrite_each_other_are_warned_of(tmp_path):
    files = {f"{site}.csv": series_text("2024", "1h", [len(site)] * 24, "time,t") for site in ("Bern", "Basel")}
    assert "--site '{file}'" in warned(put(tmp_path, zipped(files), "in.zip", role="covariates"))


def test_coordinates_alone_make_sites(tmp_path):
    ingest(PLACED.drop(columns="station"), tmp_path / "s.zarr", role="covariates")
    assert places(tmp_path) == {"46.9N7.4E": PLACES["Bern"], "46.8N9.5E": PLACES["Chur"]}
    assert_array_equal(by_site(tmp_path)[["46.9N7.4E", "46.8N9.5E"]], WIDE)


def test_stations_without_the_flag_are_covariates_of_their_own_with_a_warning(tmp_path):
    result = put(tmp_path, LONG.to_csv(index=False), role="covariates")
    assert list(Manifest.read(tmp_path / "s.zarr").covariates) == ["Bern:temperature", "Chur:temperature"]
    assert "give --site-column 'station'" in str(result.warnings)


@pytest.mark.parametrize("form", ["netcdf", "zarr", "zipped netcdf"])
def test_each_cell_of_a_grid_is_a_site_in_utc(tmp_path, form):
    kelvin = np.random.default_rng(0).normal(280, 3, (12, 2, 3)).astype(np.float32)
    kelvin[:, 0, 0] = np.nan  # the sea
    axes = {"valid_time": TIMES.values, "latitude": [51.5, 51.25], "longitude": [359.75, 0, 0.25]}
    grid = xr.Dataset({"t2m": (list(axes), kelvin, {"units": "K"})}, axes | {"number": 0})
    path = tmp_path / "era5"
    grid.to_zarr(path, consolidated=False) if form == "zarr" else grid.to_netcdf(path, engine="scipy")
    if "zip" in form:
        path.write_bytes(zipped({"data.nc": path.read_bytes(), "provenance.xml": "<about> it </about>"}))
    ingest(path, tmp_path / "s.zarr", role="covariates", timezone="Europe/Paris")
    found = by_site(tmp_path, "t2m")
    assert (found.index.tolist(), len(found.columns)) == (TIMES.tolist(), 5)
    assert_array_equal(found["51.25N0.25W"], kelvin[:, 1, 0])
    assert_array_equal(found["51.5N0.25E"], kelvin[:, 0, 2])
    assert places(tmp_path)["51.25N0.25W"] == [51.25, -0.25]


def test_a_dataset_of_stations_keeps_their_names_and_coordinates(tmp_path):
    where = {"lat": ("station", [46.9, 46.8]), "lon": ("station", [7.4, 9.5])}
    stations = xr.Dataset({"temperature": (("time", "station"), WIDE)}, {"time": TIMES, "station": list(WIDE), **where})
    ingest(stations, tmp_path / "s.zarr", role="covariates")
    assert (by_site(tmp_path).to_dict(), places(tmp_path)) == (WIDE.to_dict(), PLACES)


def forecasts(zone):
    """Three issues that overlap over a night on which the clocks go back."""
    issues = pd.date_range("2024-10-26 06:10", periods=3, freq="6h", tz=zone)
    rows = [
        (site, issued, time, 100 * number + lead + (site == "b") / 2)
        for site in "ab"
        for number, issued in enumerate(issues)
        for lead, time in enumerate(pd.date_range(issued.ceil("1h"), periods=30, freq="1h"))
    ]
    return pd.DataFrame(rows, columns=["site", "issued", "time", "value"])


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(("heading", "options"), [("made", {}), ("x", {"issued_column": "x"})])
def test_overlapping_issues_are_all_kept(tmp_path, local, heading, options):
    table = forecasts("Europe/Berlin")
    written, expected = table.copy(), table.copy()
    for name in ("issued", "time"):
        written[name] = table[name].dt.tz_localize(None) if local else table[name]
        expected[name] = table[name].dt.tz_convert(None)
    text = written.rename(columns={"issued": heading, "value": "t"}).to_csv(index=False)
    result = put(tmp_path, text, site_column="site", timezone="Europe/Berlin", **options)
    assert covariate(tmp_path, "t").values.tolist() == expected.values.tolist()
    assert (result.conflicts, "kept 3 forecasts" in said(result)) == (0, True)


@pytest.mark.parametrize("as_table", [False, True])
def test_runs_and_leads_are_kept_by_issue(tmp_path, as_table):
    axes = {"time": TIMES[:2].values, "step": pd.to_timedelta([1, 2, 3], "h")}
    table = pd.DataFrame({"run": TIMES[:2].repeat(3), "lead_hours": [1, 2, 3] * 2, "t": range(1, 7)})
    dataset = xr.Dataset({"t": (list(axes), [[1, 2, 3], [4, 5, 6]])}, axes)
    ingest(table if as_table else dataset, tmp_path / "s.zarr", role="covariates")
    found = covariate(tmp_path, "t")
    hours = zip(found.issued.dt.hour, found.time.dt.hour, found.value, strict=True)
    assert list(hours) == [(0, 1, 1), (0, 2, 2), (0, 3, 3), (1, 2, 4), (1, 3, 5), (1, 4, 6)]


def test_an_issue_time_is_local_and_replaces_no_observation(tmp_path):
    put(tmp_path, series_text("2024-01-15", "1h", [1, 2], "time,t"), role="covariates", timezone="Europe/Berlin")
    put(tmp_path, series_text("2024-01-15", "1h", [3, 4], "time,t"), issued="2024-01-14T12:00")
    found = covariate(tmp_path, "t")
    assert found.value.tolist() == [1, 2, 3, 4]
    assert found.issued.tolist() == [pd.NaT, pd.NaT, *[pd.Timestamp("2024-01-14 11:00")] * 2]


def test_values_after_a_files_arrival_are_kept_as_issued_then(tmp_path):
    put(tmp_path, series_text("2024-01-15", "1h", [1, 2, 3], "time,t"), role="covariates", arrived="2024-01-15T01:20Z")
    assert covariate(tmp_path, "t").issued.tolist() == [pd.NaT, pd.NaT, pd.Timestamp("2024-01-15 01:20")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"role": "load", "site": "x"}, "--site describes covariates"),
        ({"site": "x", "site_column": "station"}, "Give one of them"),
        ({"issued": "yesterday"}, "not a time"),
        ({"site_column": "station", "issued_column": "temperature"}, "no column of values|is not a time"),
    ],
)
def test_flags_that_make_no_sense_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        put(tmp_path, LONG.to_csv(index=False), **options)


def test_ercots_issues_are_all_read(tmp_path, real_data):
    table = pd.read_parquet(path := real_data / "ercot" / "weather_forecasts.parquet")
    ingest(path, tmp_path / "s.zarr", site_column="city")
    found = covariate(tmp_path, "tempC")
    assert (found.issued.nunique(), found.site.nunique()) == (85, 10)
    assert found.value.tolist() == table.sort_values(["city", "issued", "time"]).tempC.tolist()
