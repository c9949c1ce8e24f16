"""What only a large fleet reaches: several blocks of meters, larger batches, and work done in pieces."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import load_job
from dkernel.cluster.runner import Runner
from dkernel.engine import tables
from dkernel.engine.data_quality import survey_fleet
from dkernel.engine.fleet import Fleet
from dkernel.workflows.forecast import forecast_path
from dkernel.workflows.nightly import scoring
from tests.helpers import make_job, make_store


@pytest.fixture(scope="module")
def loads():
    times = pd.date_range("2024-01-01", periods=10 * 48, freq="30min", tz="Europe/London")
    loads = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (len(times), 300)), times).add_prefix("m")
    loads.loc["2024-01-03":, "m3"] = loads.loc["2024-01-10":, "m260"] = loads.loc[times[-5], "m299"] = np.nan
    loads.loc[times[-9], "m270"] = 500
    return loads


@pytest.fixture(scope="module")
def fleet(loads, tmp_path_factory):
    make_store(folder := tmp_path_factory.mktemp("large"), loads)
    return Fleet(load_job(make_job(folder, "[data]\ntotal = true")))


class InProcess:
    """Stands in for a runner where a test changes a module's constants."""

    def run(self, stage, task, items):
        self.items = items
        return list(map(task, items))


@pytest.mark.parametrize(
    ("count", "usual", "light"), [(5, 1, 1), (500, 32, 32), (5000, 64, 256), (300_000, 128, 256), (10**7, 256, 256)]
)
def test_batches_grow_for_light_work_and_for_huge_fleets(fleet, count, usual, light):
    assert (fleet.batch_size(count), fleet.batch_size(count, light=True)) == (usual, light)


def test_troubles_are_found_in_every_block(fleet, client):
    survey = survey_fleet(fleet, Runner(client))
    pd.testing.assert_frame_equal(survey.quality, survey_fleet(fleet, Runner()).quality)
    found = {name: entry["meters"] for name, entry in survey.troubles().items()}
    assert found == {"stale": ["m3"], "missing": ["m260"], "gaps": ["m299"], "flagged": ["m270"]}


@pytest.mark.parametrize(("most_cells", "n_tasks"), [(2**24, 1), (300 * 48, 2)])
def test_scores_in_pieces_equal_those_of_the_whole_table(fleet, loads, tmp_path, monkeypatch, most_cells, n_tasks):
    monkeypatch.setattr(scoring, "MOST_CELLS", most_cells)
    monkeypatch.setattr(tables, "_ROWS_AT_A_TIME", 5000)
    actuals, rng, expected = loads.mask(loads > 100).assign(total=np.nan), np.random.default_rng(1), []
    for first in (0, 48, 9 * 48):
        day = actuals[first : first + 48].assign(unknown=np.nan).tz_convert("UTC").rename_axis("time")
        table = day.melt(var_name="meter", value_name="actual", ignore_index=False).reset_index()
        table["forecast"], table["q0.25"] = rng.uniform(1, 2, (2, len(table)))
        table["source"] = np.where(table["meter"] == "m3", "profile:stale", "auto")
        # A gap adds no error to the total, but a stale meter's forecast is all error.
        members = table[table["meter"].isin(loads.columns)]
        counted = members["actual"].fillna(members["forecast"] * (members["source"] == "auto"))
        table.loc[table["meter"] == "total", "actual"] = counted.groupby(members["time"]).sum().to_numpy()
        (path := forecast_path(fleet, fleet.store.first + first)).parent.mkdir(parents=True, exist_ok=True)
        table.drop(columns="actual").to_parquet(path)
        error, miss = table["forecast"] - table["actual"], table["actual"] - table["q0.25"]
        losses = pd.DataFrame({"mae": error.abs(), "rmse": error**2, "pinball": np.maximum(miss / 4, -3 * miss / 4)})
        by_meter = losses.groupby(table["meter"], sort=False)
        expected.append(by_meter.mean().pow([1, 0.5, 1]).assign(readings=by_meter["mae"].count()))
    summaries, _ = scoring.score_forecasts(fleet, survey_fleet(fleet, Runner()), tmp_path, runner := InProcess())
    scores, whole = pd.read_parquet(tmp_path).set_index("meter"), pd.concat(expected)
    assert len(runner.items) == n_tasks and [summary["meters"] for summary in summaries] == [300, 300, 298]
    assert_allclose(scores["fallback_share"]["total"], 1 / 300, rtol=0.1)
    scores, whole = (table.sort_index(kind="stable") for table in (scores, whole))
    assert scores.index.equals(whole.index)
    assert_allclose(scores[whole.columns], whole)
