import numpy as np
import pandas as pd
import pytest

from dkernel.forecasting.evaluation.held_out import trainable
from tests.helpers import make_plans

INDEX = pd.date_range("2024-10-20", periods=200 * 24, freq="h", tz="Europe/Zurich")


@pytest.mark.parametrize(("horizon", "delay"), [("1h", "0h"), ("1d", "5h"), ("36h", "2d"), ("92d", "0h")])
def test_a_whole_plan_holds_nothing_back_and_a_part_of_one_all_but_its_targets(horizon, delay):
    plan, _ = make_plans(INDEX, len(INDEX) - 1, horizon, delay)
    part = plan.only(slice(-100, None))
    assert len(plan) < len(plan.clock) and trainable(plan).all()
    assert np.flatnonzero(trainable(part)).tolist() == part.target.tolist()
