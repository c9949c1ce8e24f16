from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.evaluation.metrics import skill
from dkernel.forecasting.fit_series import fit_series, meter_rng
from dkernel.forecasting.forecast_series import SOURCES, forecast_series
from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_plans

FLEET = generate_fleet(4, "2024-04-01", "2024-06-10")
HOME, SOLAR, N_TRAIN = FLEET.loads["0001"].to_numpy(), FLEET.loads["0003"].to_numpy(), 56 * 48
AGE = (N_TRAIN - np.arange(len(HOME))) / 48


def run(load, kind=None, **options):
    kind, (past, future) = kind or Auto(), make_plans(FLEET.loads.index, N_TRAIN, **options)
    model = fit_series(kind, load[:N_TRAIN], past, meter_rng(0, "a"), {})
    forecast, source, *_ = forecast_series(kind, model, load, future, {}, np.full((2, 48), 9.0))
    return forecast, {SOURCES[i] for i in source}, model, future


@pytest.mark.parametrize(
    ("load", "source", "level"),
    [
        (HOME, "model", HOME.mean()),
        (np.where(np.arange(len(HOME)) % 5 == 0, np.nan, HOME), "model", HOME.mean()),
        (np.where(AGE < 2, np.nan, HOME), "model", HOME.mean()),
        (HOME * 1e9, "model", HOME.mean() * 1e9),
        (HOME * 0, "constant:flat", 0),
        (np.where(AGE < 9, 0.5, HOME), "constant:flat", 0.5),
        (np.where(AGE < 3, HOME, np.nan), "profile:short", HOME.mean()),
        (np.where(AGE == 1, 2.0, np.nan), "profile:short", 2),
        (np.where(AGE < 10, np.nan, HOME), "profile:stale", HOME.mean()),
        (np.where(AGE > 0, np.nan, HOME), "fleet:new", 9),
    ],
)
def test_every_meter_gets_a_plausible_forecast_and_a_stated_source(load, source, level):
    forecast, sources, _, _ = run(load)
    assert sources == {source}
    assert_allclose(forecast.mean(), level, rtol=0.25)


def test_only_a_meter_that_exports_is_forecast_below_zero():
    assert run(SOLAR)[0].min() < -0.1
    assert run(np.maximum(SOLAR, 0))[0].min() == 0


@pytest.mark.parametrize("method", ["fit", "predict"])
def test_a_failing_model_falls_back(method):
    def fail(*args):
        raise np.linalg.LinAlgError("singular")

    forecast, sources, model, _ = run(HOME, dataclass(frozen=True)(type("Failing", (Auto,), {method: fail}))())
    assert sources == {"profile:failed"}
    assert model.error == ("LinAlgError: singular" if method == "fit" else None)
    assert_allclose(forecast.mean(), HOME.mean(), rtol=0.25)


@pytest.mark.parametrize(("horizon", "offset"), [("30min", 0), ("1d", 0), ("1d", 27), ("7d", 0)])
def test_auto_beats_the_baselines_at_any_horizon_and_origin(horizon, offset):
    origins = np.arange(N_TRAIN + offset, len(HOME), 7 if horizon == "30min" else 48)
    forecast, _, _, plan = run(HOME, horizon=horizon, origins=origins)
    baselines = baseline_forecasts(HOME, plan)
    assert min(skill(HOME[plan.target], forecast, values) for values in baselines.values()) > 0.02


def test_kept_hyper_parameters_give_the_tuned_model_without_a_search():
    _, _, tuned, _ = run(HOME)
    past, _ = make_plans(FLEET.loads.index, N_TRAIN)
    again = fit_series(Auto(), HOME[:N_TRAIN], past, meter_rng(0, "a"), {}, previous=tuned)
    assert tuned.search and not again.search
    assert_allclose(again.state["model"]["slopes"], tuned.state["model"]["slopes"], atol=1e-3)
