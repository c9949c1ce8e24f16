import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import dkernel
from benchmarks.planted_shapes import planted_shapes
from dkernel import InputError
from dkernel.analysis.profiles.clustering import cluster_shapes
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.workflows.profiles import command, representatives
from tests.helpers import make_job, make_store, run_cli

DATA = '[data]\ncovariates = ["temperature"]\n'


@pytest.fixture(scope="module")
def fleet():
    weather = generate_fleet(1, "2024-01-01", "2024-09-01").weather[["temperature"]]
    loads, truth = planted_shapes(20, weather["temperature"])
    return loads.assign(flat=0.0), weather, truth


@pytest.fixture(scope="module")
def folder(fleet, tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("fleet"), *fleet[:2]).parent


@pytest.fixture(scope="module")
def clustered(folder, client):
    return dkernel.profiles(make_job(folder, DATA), client=client)


def test_planted_shapes_are_found_where_mean_profiles_fail(clustered, fleet):
    loads, _, truth = fleet
    means = loads.groupby(loads.index.hour).mean().T[:-1].to_numpy()
    assert adjusted_rand_score(truth, clustered.clusters[:-1].astype(int)) >= 0.9
    assert adjusted_rand_score(truth, cluster_shapes(means, 4, 0)[0]) < 0.5


def test_every_meter_has_a_row_and_every_group_has_representatives_among_its_own(clustered):
    table, chosen = clustered.read().set_index("meter"), clustered.representatives
    assert len(table) == 21
    assert table.loc["flat", "status"] == "flat"
    assert pd.isna(table.loc["flat", "cluster"])
    for group, rows in chosen[chosen["group"] != "total"].groupby("group"):
        assert {f"cluster={number}" for number in clustered.clusters[rows["meter"]]} == {group}
    assert chosen.loc[chosen["group"] == "total", "rank"].tolist() == [1, 2, 3]


def test_the_report_draws_the_clusters(clustered, folder):
    assert "Cluster 4: 5 meters" in dkernel.report(folder / "job.toml").path.read_text("utf-8")


def test_clusters_become_groups_without_seeing_the_backtest(fleet, client, tmp_path):
    loads, weather = fleet[0].iloc[-1000:, :4], fleet[1]
    text = DATA + 'group_by = ["shape"]\n[model]\nkind = "periodic_arx"\n[backtest]\nstart = 2024-09-01\n'
    text += '[profiles]\nclusters = 2\nattribute = "shape"'
    make_store(tmp_path, loads, weather)
    first = dkernel.profiles(make_job(tmp_path, text), backtest=True, client=client)
    assert first.comparison.index.tolist() == ["without clusters", "with clusters"]
    assert first.comparison["rmse"].nunique() == 2
    assert dkernel.open_store(tmp_path / "fleet.zarr")["shape"].values.tolist() == first.clusters.astype(str).tolist()

    make_store(tmp_path, loads["2024-09-01":] * np.arange(1, 5))
    assert dkernel.profiles(tmp_path / "job.toml", client=client).shapes.equals(first.shapes)


@pytest.mark.slow
def test_the_command_prints_the_scores_and_writes_whole_numbers(folder):
    job = make_job(folder, DATA + "[profiles]\nclusters = 4", name="cli")
    done = run_cli("profiles", job, "--workers", 1, "--output", folder / "clusters.csv")
    assert "Davies-Bouldin" in done.stdout, done.stderr
    assert set(pd.read_csv(folder / "clusters.csv", dtype=str)["cluster"].dropna()) == {"1", "2", "3", "4"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("clusters = 0", "whole number above 0"),
        ("clusters = 40", "20 distinct shapes"),
        ('temperature = "temprature"', "Did you mean 'temperature'"),
        ("end = 2024-01-03", "No meter has"),
    ],
)
def test_impossible_settings_are_refused_with_their_cure(folder, client, text, message):
    with pytest.raises(InputError, match=message):
        dkernel.profiles(make_job(folder, f"[profiles]\n{text}", name="bad"), client=client)


def test_clustering_on_the_workers_changes_nothing(clustered, folder, client, monkeypatch):
    monkeypatch.setattr(command, "_FEW_SHAPES", 0)
    monkeypatch.setattr(representatives, "_FEWEST_BATCHES", 1)
    tasks = {}
    job = dkernel.load_job(make_job(folder, DATA)).model_copy(update={"output": folder / "shared"})
    shared = dkernel.profiles(job, client=client, progress=lambda stage, done, total: tasks.update({stage: total}))
    assert min(tasks["try counts of clusters"], tasks["choose representatives"]) > 2
    assert shared.clusters.equals(clustered.clusters)
    pd.testing.assert_frame_equal(shared.scores, clustered.scores)
    pd.testing.assert_frame_equal(shared.representatives, clustered.representatives)
