import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import dkernel
from dkernel import InputError
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store

MARKUP, MATHS = "</text><script>document.title='x'</script>", r"$\frac{$ & 計"
JOB = """
[data]
covariates = ["temperature"]
group_by = ["tariff"]
total = true
[forecast]
quantiles = [0.1, 0.5, 0.9]
[model]
kind = "fixed_size"
n_landmarks = 16
n_folds = 2
C = [0.1, 10]
lengthscale = [4, 8]
"""


class Document(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    fleet = generate_fleet(5, "2024-05-01", "2024-06-01", "Asia/Tokyo")
    fleet.loads.iloc[-500:, 4] = np.nan
    names = {"0001": MARKUP, "0005": "<b>silent</b>"}
    meters = fleet.meters.assign(tariff=MATHS).rename(index=names)
    return make_store(tmp_path_factory.mktemp("fleet"), fleet.loads.rename(columns=names), fleet.weather, meters)


@pytest.fixture(scope="module")
def written(store, client):
    job = make_job(store.parent, JOB)
    for command in (dkernel.train, dkernel.forecast, dkernel.backtest, dkernel.tune):
        command(job, client=client)
    return dkernel.report(job)


def test_a_report_has_a_section_for_each_result_and_the_fleet_first(written):
    assert written.sections == [
        "Fleet",
        "Forecast",
        "Backtest",
        "Calibration",
        "Fallbacks",
        "Data quality",
        "Meters",
        "Search",
    ]
    text = Document(written.path.read_text("utf-8")).text
    assert all(words in text for words in ("Local time (Asia/Tokyo)", "profile:stale", "Worst meters", "Best settings"))


def test_a_report_shows_which_covariates_the_default_model_kept(store, client, tmp_path):
    job = make_job(tmp_path, '[data]\ncovariates = ["temperature", "sunshine"]\ntotal = true\n', store)
    assert list(dkernel.train(job, client=client).covariates) == ["temperature", "sunshine"]
    text = Document(dkernel.report(job).path.read_text("utf-8")).text
    assert all(words in text for words in ("Covariates in use", "sunshine", "gain for total (%)"))


def test_users_text_stays_text_and_nothing_comes_from_outside(written):
    source = written.path.read_text("utf-8")
    page = Document(source)
    assert not {"b", "link", "iframe"} & set(page.tags) and page.tags.count("script") == 1
    assert all(name in page.text for name in (MARKUP, f"tariff={MATHS}", "<b>silent</b>"))
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert not re.search("https?://", source)


def test_a_job_that_has_run_nothing_gets_a_report_of_its_data(store, tmp_path):
    result = dkernel.report(make_job(store.parent, name="fresh"), tmp_path / "fresh.html")
    assert result.sections == ["Fleet", "Data quality", "Meters"]
    assert "No model has been trained yet" in result.path.read_text("utf-8")


@pytest.mark.slow
def test_the_report_stays_small_for_5000_meters(tmp_path, client):
    index = pd.date_range("2024-01-01", periods=72, freq="h", tz="UTC", name="time")
    loads = pd.DataFrame(np.random.default_rng(0).random((72, 5000)), index).add_prefix("m")
    make_store(tmp_path, loads.mask(loads < 0.1))
    job = make_job(tmp_path, '[data]\ntotal = true\n[model]\nkind = "profile"')
    dkernel.backtest(job, client=client)
    result = dkernel.report(job)
    assert "Backtest" in result.sections
    assert result.path.stat().st_size < 300_000


def test_a_night_writes_a_report_that_scores_the_night_before(store, client):
    job = make_job(store.parent, '[model]\nkind = "profile"', name="nightly")
    for origin in ("2024-05-29", "2024-05-30"):
        dkernel.nightly(job, origin=origin, client=client)
    text = Document((store.parent / "run-nightly" / "report.html").read_text("utf-8")).text
    assert "The run for 2024-05-30 00:00 ended with version v0002" in text
    assert "2024-05-29 00:00" in text.partition("The latest nights")[2]
    assert text.index("All is well") < text.index("Last night")


def test_a_bad_night_stands_out_and_a_damaged_model_opens_the_report(tmp_path, client):
    loads = generate_fleet(3, "2024-05-01", "2024-06-01", "UTC").loads
    loads.loc["2024-05-28"] *= 2.5
    make_store(tmp_path, loads)
    job = make_job(tmp_path, '[data]\nscreen = false\n[model]\nkind = "profile"\n[nightly]\nreport = false')
    for day in range(24, 30):
        dkernel.nightly(job, origin=f"2024-05-{day}", client=client)
    (tmp_path / "run-job/models/v0006/zarr.json").write_text("")
    text = Document(dkernel.report(job).path.read_text("utf-8")).text
    bad = text.partition("Bad nights")[2].partition("The latest nights")[0]
    assert re.findall(r"2024-05-\d\d", bad) == ["2024-05-28"]
    assert text.index("This job needs a person") < text.index("is damaged") < text.index("Last night")


def test_the_ranking_and_a_signal_with_no_response_are_explained(store, client, caplog):
    caplog.set_level("WARNING")
    text = (
        JOB.replace("n_folds = 2", "")
        + '[response]\nsamples = 500\nwanted = { "17:00-19:00" = -1 }\nlevel = "groups"\n'
    )
    index = pd.date_range("2024-04-30", "2024-06-04", freq="h", tz="Asia/Tokyo", name="time")
    noise = pd.DataFrame({"price": np.random.default_rng(1).random(len(index))}, index)
    copy = shutil.copytree(store, store.parent / "priced" / "fleet.zarr")
    dkernel.ingest(noise, copy, role="covariates")
    job = make_job(copy.parent, text.replace("temperature", "price"))
    dkernel.backtest(job, compare=["persistence"], client=client)
    assert not dkernel.response(job, client=client).read("signal")["detectable"].any()
    assert "the signal for it is noise" in caplog.text
    result = dkernel.report(job)
    assert {"Comparison", "Flexibility", "Price signal"} <= set(result.sections)
    assert "Do not send this signal" in result.path.read_text("utf-8")


def test_an_output_that_is_not_html_is_refused(store):
    with pytest.raises(InputError, match=r"ends in \.html"):
        dkernel.report(make_job(store.parent, name="fresh"), store.parent / "fresh.toml")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_chromium_draws_every_plot_fills_the_table_and_runs_no_other_script(written, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom window-size=1200,1500" + " no-sandbox" * (os.geteuid() == 0)
    paths = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}", written.path.as_uri()]
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), *paths]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=180).stdout
    assert "<title>Load report: fleet</title>" in dom
    assert "Found: 5" in dom and "&lt;b&gt;silent&lt;/b&gt;</td>" in dom
    assert dom.count("<svg") == written.path.read_text("utf-8").count("<svg") >= 8
    below_the_links = imread(tmp_path / "page.png")[200:, :, :3]
    assert (abs(below_the_links - np.array([0x1F, 0x6F, 0xB2]) / 255).max(axis=2) < 0.05).sum() > 1000
