"""Work that is split over the cluster gives what it gives unsplit."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dkernel
from dkernel.cluster.runner import Runner
from dkernel.engine.fit.parts import SplitStage
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store

FLEET = generate_fleet(2, "2024-09-20", "2024-10-24")
LOADS = FLEET.loads.resample("1h").sum()
ONLINE = "[model]\nkind = 'online_svr'\nmax_samples = 20\npopulation = 2\ngenerations = 1\n"
SLOTS = 24


def counting(tasks):
    return lambda stage, done, total: tasks.update({stage: total})


@pytest.mark.slow
@pytest.mark.parametrize(("retune", "outcome"), [("never", "refitted"), ("1d", "retuned")])
def test_the_total_under_a_transform_is_a_task_a_slot_in_train_and_at_night(
    client, tmp_path, monkeypatch, retune, outcome
):
    text = f"[data]\ntotal = true\n{ONLINE}transform = 'log'\n[nightly]\nretune_every = '{retune}'\nreport = false"

    def run(folder):
        make_store(folder, LOADS[:"2024-10-20"])
        job, first, night = make_job(folder, text), {}, {}
        dkernel.train(job, client=client, progress=counting(first))
        tables = [dkernel.forecast(job, client=client).read()]
        (folder / "inbox").mkdir()
        LOADS["2024-10-21":"2024-10-22"].to_parquet(folder / "inbox" / "new.parquet")
        summary = dkernel.nightly(job, client=client, progress=counting(night)).summary
        assert set(summary["training"]["outcomes"]) == {outcome}
        return pd.concat([*tables, dkernel.forecast(job, client=client).read()]), first, night

    split, *stages = run(tmp_path / "split")
    for tasks in stages:
        assert (tasks["fit parts"], tasks["fit groups' parts"]) == (2 * SLOTS, SLOTS)
    monkeypatch.setattr(SplitStage, "is_worth_splitting", lambda self, n_tasks: False)
    whole, first, _ = run(tmp_path / "whole")
    assert "fit parts" not in first
    assert set(split["source"]) == {"online_svr"}
    assert_frame_equal(split, whole, check_exact=True)


@pytest.mark.parametrize(
    "model",
    [
        "[model]\nkind = 'fixed_size'\nn_landmarks = 16\nlengthscale = 8\nC = 1\n",
        pytest.param("[model]\nkind = 'auto'\n", marks=pytest.mark.slow),
        pytest.param(f"{ONLINE}transform = 'log'\n", marks=pytest.mark.slow),
    ],
    ids=["fixed_size", "auto", "online_svr"],
)
def test_the_monte_carlo_of_one_series_is_several_tasks(client, tmp_path, monkeypatch, model):
    index = pd.date_range(LOADS.index[0], periods=len(LOADS) + 2 * SLOTS, freq="1h")
    price = pd.DataFrame({"price": np.random.default_rng(0).uniform(0.1, 0.5, len(index))}, index)
    make_store(tmp_path, LOADS.iloc[:, :1].sub(price["price"][LOADS.index] - 1, axis=0), price)
    job, tasks = make_job(tmp_path, f"{model}[response]\nvariable = 'price'\nsamples = 1000\nnormalise = true"), {}

    def tables(**options):
        result = dkernel.response(job, origin="2024-10-23", client=client, **options)
        assert result.series["status"].tolist() == ["fitted"]
        return [result.series, result.read(), *map(result.read, result.files)]

    split = tables(progress=counting(tasks))
    assert tasks["sample meters"] >= 4
    assert tasks.get("fit meters' parts") == (SLOTS if "online" in model else None)
    monkeypatch.setattr(Runner, "workers", 1)
    for ours, whole in zip(split, tables(), strict=True):
        assert_frame_equal(ours, whole, rtol=1e-5, atol=1e-7)
