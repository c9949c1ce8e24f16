"""Espinoza's periodic ARX model: a linear equation for each slot of the day, run forward from the cutoff."""

from dataclasses import dataclass

import numpy as np

from dkernel.forecasting.features.periodic_arx import Design, Inputs, filled, slot_means
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State, Values, check_above, listed
from dkernel.forecasting.plan import Plan
from dkernel.solvers.periodic import LAG_DAYS, Periodic

_HELD_OUT = 0.25


@dataclass(frozen=True, kw_only=True)
class PeriodicARX(Kind):
    """``kind = "periodic_arx"``.

    Attributes
    ----------
    penalty : float or tuple of float
        The shrinkage of the lags. A list is searched on the last quarter of the days.
    temperature : str, default=the first covariate with "temp" in its name
    heating_below, cooling_above : float, default=16.5 °C and 20 °C in the temperature's unit
    """

    penalty: Values = (1e-3, 1e-2, 1e-1, 1.0, 1e1)
    temperature: str | None = None
    heating_below: float | None = None
    cooling_above: float | None = None

    def __post_init__(self) -> None:
        check_above(self, penalty=0)

    @property
    def memory_days(self) -> int:
        return 14  # Two days of lags, and earlier days to stand in for their gaps.

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        inputs = Inputs.of(plan, self.temperature, self.heating_below, self.cooling_above)
        design, table = Design(plan, inputs), plan.clock.by_day(load)
        days, means = design.usable_days(load), slot_means(table)
        loads, search = filled(table, means), {}
        penalties = [tuned["penalty"]] if tuned else listed(self.penalty)
        if len(penalties) > 1:
            early, late = np.split(days, [round((1 - _HELD_OUT) * len(days))])
            rows = np.isin(plan.clock.day[plan.target], late)
            trials = (_run(design.fit(loads, early, penalty), design, load, means, rows) for penalty in penalties)
            errors = [float(np.nanmean((trial - load[plan.target[rows]]) ** 2) ** 0.5) for trial in trials]
            search = {"penalty": penalties, "rmse": errors}
            penalties = sorted(penalties, key=dict(zip(penalties, errors, strict=True)).__getitem__)
        for penalty in penalties:
            if (model := design.fit(loads, days, penalty)).is_stable():
                break
        else:
            raise ValueError("The periodic ARX model is unstable at every penalty tried. Give it a higher one.")
        return Fit({"inputs": vars(inputs), "means": means, "model": vars(model)}, {"penalty": penalty}, search)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        design = Design(plan, Inputs(**state["inputs"]))
        return _run(Periodic(**state["model"]), design, load, state["means"], slice(None))


def _run(model: Periodic, design: Design, load: np.ndarray, means: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Forecasts of some of the plan's rows. Two days of `means` go before the clock's first."""
    plan, clock = design.plan, design.plan.clock
    width, before = LAG_DAYS * clock.grid.slots, np.tile(means, LAG_DAYS)
    cells = width + clock.day * clock.grid.slots + clock.slot
    starts, path = np.unique(cells[plan.cutoff[rows]], return_inverse=True)
    steps = cells[plan.target[rows]] - starts[path]
    loads = np.append(before, filled(clock.by_day(load), means))
    forcing = np.append(before, model.forcing(design.daily, design.slotted))
    return model.simulate(loads, forcing, starts, steps.max(initial=0) + 1)[path, width + steps]
