"""Flags describe any table, and the flag that a refusal or a warning names does what it says."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from dkernel import InputError
from dkernel.cli.app import app
from tests.readers.reading import covariate, put, series_text, stored, table_text, warned

LOADS = np.random.default_rng(0).uniform(1, 2, 30).round(3)
TIMES = pd.date_range("2024-03-30 12:00", periods=30, freq="1h")  # over the spring change in Europe
PARIS = ["--timezone", "Europe/Paris"]


def rows(head, line, times=TIMES):
    return "".join(
        [head, "\n" * bool(head), *(line.format(t=t, v=v) + "\n" for t, v in zip(times, LOADS, strict=True))]
    )


def run(folder, text, flags):
    (folder / "in.csv").write_text(text)
    arguments = ["ingest", str(folder / "in.csv"), "--store", str(folder / "s.zarr"), *flags]
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def local(zone, shift=0):
    return (TIMES + pd.Timedelta(hours=shift)).tz_localize("UTC").tz_convert(zone).tz_localize(None)


FILLED = rows("time,a", "{t},{v}", local("Europe/Paris")).replace(
    "2024-03-31 03", "2024-03-31 02:00:00,7\n2024-03-31 03"
)
OLD_CLOCK_ENDS = local("Europe/Paris") + pd.Timedelta(hours=1)

# The text, the flags given at first, and the advice to follow. Each must then give `LOADS` at `TIMES` in UTC.
REFUSED = {
    "filler in the skipped hour": (FILLED, PARIS, "--skipped-hour drop"),
    "standard time all year": (rows("time,a", "{t},{v}", local("Etc/GMT-1")), PARIS, "--clock Etc/GMT-1"),
    "UTC in a local store": (rows("time,a", "{t},{v}"), PARIS, "--clock UTC"),
    "ends on the old clock": (rows("time,a", "{t},{v}", OLD_CLOCK_ENDS), PARIS, "--stamps end"),
    "repeated headings": (rows("time,kWh,kWh", "{t},9,{v}"), [], "--value-column 3"),
    "repeated headings, by omission": (rows("time,kWh,kWh", "{t},9,{v}"), [], "--ignore-column 2"),
    "a word for a gap": (rows("time,a", "{t},{v}") + "2024-04-01 00:00:00,offline\n", [], "--missing 'offline'"),
    "digits alone": (rows("stamp;a", "{t:%d%m%Y %H%M};{v}"), [], "--time-format '%d%m%Y %H%M'"),
    "parts of one meter": (rows("meter,time,a,b", "m,{t},{v},0"), [], "--sum-columns"),
    "a temperature that is a load": (rows("time,Temp", "{t},{v}"), [], "--value-column 2"),
    "loads under --register": (rows("time,a", "{t},{v}"), ["--register"], "--no-register"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_the_advice_of_a_refusal_works(tmp_path, name):
    text, flags, advice = REFUSED[name]
    with pytest.raises(InputError, match=re.escape(advice).replace("format\\ ", "format,\\ such\\ as\\ ")):
        run(tmp_path, text, flags)
    run(tmp_path, text, [*flags, *shlex.split(advice)])
    found = stored(tmp_path)
    assert found.index.tolist() == TIMES.tolist()
    assert_allclose(found.T, [LOADS])


def test_values_in_the_skipped_hour_are_not_put_down_to_ends_unless_they_fit_that(tmp_path):
    with pytest.raises(InputError) as refusal:
        run(tmp_path, FILLED, PARIS)
    assert "--stamps" not in str(refusal.value)


DESCRIBED = {
    "columns by number": (rows("", "5,{v},{t}"), "--time-column 3 --value-column 2 --ignore-column 1"),
    "a pattern of columns": (rows("time,x1,a,x2", "{t},1,{v},2"), "--ignore-column x?"),
    "the parts of a time": (
        rows("j,m,t,s,a", "{t.year},{t.month},{t.day},{t.hour},{v}"),
        "--time-column j --time-column m --time-column t --time-column s",
    ),
    "a format over columns": (
        rows("y,d,h,a", "{t:%y,%j,%H%M},{v}"),
        "--time-column 1 --time-column 2 --time-column 3 --time-format '%y %j %H%M'",
    ),
    "a format for the date alone": (rows("d,hour,a", "{t:%m%d%y},{t.hour},{v}"), "--time-format %m%d%y"),
    "a format with an offset": (
        rows("t,a", "{t:%H.%M@%Y%m%d}-0100,{v}", TIMES - pd.Timedelta(hours=1)),
        "--time-format %H.%M@%Y%m%d%z",
    ),
    "a separator": (rows("time~a", "{t}~{v}"), "--separator ~"),
    "a header row": (rows("Report,2024-01-01 00:00,5\n\ntime,a,\nnote,this,that", "{t},{v},"), "--header-row 3"),
    "a code": (rows("time,a", "{t},{v}") + "2024-04-01 00:00:00,-1\n", "--missing -1"),
    "channels to add up": (
        rows("meter,time,kind,kWh", "m,{t},x,{v}") + rows("", "m,{t},y,0"),
        "--channel-column kind --sum-columns",
    ),
    "the shorter table": (
        series_text("2024", "1h", range(40), "time,b") + "\n" + rows("time,a", "{t},{v}"),
        "--table 2",
    ),
}


@pytest.mark.parametrize("name", DESCRIBED)
def test_flags_describe_a_table_and_the_next_such_file_needs_none(tmp_path, name):
    text, flags = DESCRIBED[name]
    run(tmp_path, text, shlex.split(flags))
    found = stored(tmp_path)
    assert found.index.tolist() == TIMES.tolist()
    assert_allclose(found.T, [LOADS])
    result = put(tmp_path, text)
    assert (result.added, result.corrected, result.unchanged) == (0, 0, 30)


def test_a_dry_run_shows_the_first_rows_and_stores_nothing(tmp_path):
    result = run(tmp_path, rows("time,a", "{t},{v}"), ["--dry-run"])
    assert re.search(rf"a +2024-03-30T12:00\+00:00 +{LOADS[0]}", result.stdout)
    assert "nothing stored. It would have 30 added" in result.stdout
    assert not (tmp_path / "s.zarr").exists()


def test_a_dry_run_may_have_no_rows_to_show(tmp_path):
    result = run(tmp_path, table_text({"t": [-999, -999]}), ["--dry-run", "--as", "covariates"])
    assert "It would have 0 added" in result.stdout


def test_a_warning_stands_apart_from_the_summary_and_its_flag_ends_it(tmp_path):
    text = series_text("2024-01-15 01:00", "1h", LOADS)
    result = run(tmp_path, text, ["--dry-run"])
    assert re.fullmatch(r"\nWARNING .*in.csv: .*--stamps end.*\n", result.stderr)
    assert "midnight" not in result.stdout
    assert run(tmp_path, text, ["--stamps", "end"]).stderr == ""


def test_python_logs_the_warnings(tmp_path, caplog):
    caplog.set_level("WARNING")
    put(tmp_path, table_text({"Consumo registado (kW)": LOADS}))
    assert "the heading 'Consumo registado (kW)' became a meter's name" in caplog.text


@pytest.mark.parametrize(
    ("text", "doubt", "first"),
    [
        (rows("time,a", "{t}+01:00,{v}"), "offset UTC+01:00, where America/Chicago has UTC-05:00", "11:00"),
        (rows("time (CET),a", "{t},{v}"), "--clock Europe/Brussels", "17:00"),
        (rows("x,utc_offset_seconds,y\n1,-21600,2\n\ntime,a", "{t},{v}"), "offset UTC-06:00", "18:00"),
        (rows("time,a", "{t}Z,{v}"), "", "12:00"),
        (rows("time,a", "{t}-05:00,{v}"), "", "17:00"),
        (rows("Date/Time (LST),a", "{t},{v}"), "", "18:00"),
        (rows("# All times are in UTC\ntime,a", "{t},{v}"), "", "12:00"),
        (rows("# Download time: 2024-05-01 10:00 UTC\ntime,a", "{t},{v}"), "", "17:00"),
    ],
    ids=range(8),
)
def test_a_clock_that_a_file_states_is_followed_or_warned_of(tmp_path, text, doubt, first):
    found = warned(put(tmp_path, text, timezone="America/Chicago"))
    assert doubt in found and bool(doubt) == bool(found)
    assert stored(tmp_path).index[0] == pd.Timestamp(f"2024-03-30 {first}")


@pytest.mark.parametrize(("name", "peak"), [("temperature", 15), ("ghi", 12)])
def test_weather_that_peaks_at_the_wrong_hour_is_warned_of(tmp_path, name, peak):
    hours = np.arange(24 * 7)
    text = table_text(
        {name: np.cos((hours - 6 - peak) / 24 * 2 * np.pi) + np.random.default_rng(0).normal(0, 0.2, 168)}
    )
    flags = {"role": "covariates", "timezone": "America/Chicago"}
    assert f"peaks at about {peak + 6}:00" in warned(put(tmp_path, text, dry_run=True, **flags))
    assert not put(tmp_path, text, clock="UTC", **flags).warnings
    assert covariate(tmp_path, name).time[0] == pd.Timestamp("2024-01-15")


def test_a_loggers_times_are_rounded_and_its_samples_averaged(tmp_path):
    late = TIMES + pd.to_timedelta(np.random.default_rng(0).integers(-5, 20, 30), "s")
    put(tmp_path, rows("time,a", "{t},{v}", late))
    assert stored(tmp_path).index.tolist() == TIMES.tolist()
    put(tmp_path, series_text("2024-03-30 12:00:05", "10s", [1, 3] * 180, "time,b"), unit="kW")
    assert stored(tmp_path)["b"].dropna().tolist() == [2]
