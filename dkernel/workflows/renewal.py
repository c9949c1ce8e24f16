"""Bringing one series' model up to date on a night: refit or retune it, then test it against the old one.

The latest readings are held out. Tonight's candidate is fitted on those before them, as last
night's model was, so both are judged on readings that neither has seen, at the cost of one fit.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.meter import MeterModel, fit_meter
from dkernel.forecasting.outlook import meter_outlook
from dkernel.forecasting.seeds import meter_hash, meter_rng
from dkernel.store.bundle import read_bundle
from dkernel.store.versions import Version
from dkernel.timegrid import DAY
from dkernel.workflows.fleet import Fleet, Window
from dkernel.workflows.model_bundles import unpack_models
from dkernel.workflows.sections.nightly import Nightly

_FEWEST_COMPARED = 12
_STANDARD_ERRORS = 2.0
_DRIFT_NIGHTS = 3
_USUAL_DAYS = 14
_USUAL_RATE = 0.1


@dataclass(frozen=True)
class Earlier:
    """A series' fitted model in the previous version, the shared states there, and its `Renewed.health`."""

    model: MeterModel
    shared: dict[str, State]
    health: dict[str, Any]


@dataclass(frozen=True)
class Renewed:
    """A series' model for the new version.

    Attributes
    ----------
    model : MeterModel
    outcome : {"new", "refitted", "retuned", "drifted", "kept", "unchanged"}
    health : dict
        The ``usual`` RMSE on held-out readings, and for how many ``nights`` in a row it was far exceeded.
    error : str or None
        Why tonight's fit failed.
    """

    model: MeterModel
    outcome: str
    health: dict[str, Any] = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class Renewal:
    """What the tasks of a night are told.

    Attributes
    ----------
    previous : Path
    record : dict
        The small part of the previous version's record that every task needs.
    shared : dict or None
        The record of the shared state to go on with; None if it is due to be fitted again.
    fitting : Window
        The training window up to the held-out readings.
    trial : Window or None
        Forecasts of the held-out readings.
    before : Window
        Forecasts of the days before those, which show how large a series' errors usually are.
    stop : int
        Where the held-out readings end.
    settings : Nightly
    """

    previous: Path
    record: dict[str, Any]
    shared: dict[str, Any] | None
    fitting: Window
    trial: Window | None
    before: Window
    stop: int
    settings: Nightly

    @classmethod
    def of(cls, fleet: Fleet, window: Window, previous: Version) -> Self:
        """Plan the night that takes `previous` to the training window `window`."""
        grid, settings = fleet.grid, fleet.job.nightly
        split = max(int(grid.after(window.stop, settings.holdout, -1)[0]), (window.first + window.stop) // 2)
        trial = _forecasts(fleet, split, window.stop) if split < window.stop else None
        before = _forecasts(fleet, split - _USUAL_DAYS * grid.slots, split)
        record = {key: previous.record[key] for key in ("stop", "meters")}
        shared = _lasting_shared(fleet, window, previous.record["shared"])
        return cls(previous.path, record, shared, replace(window, stop=split), trial, before, window.stop, settings)

    def meters(self, rows: range) -> dict[str, Earlier]:
        """The earlier models of the meters in these rows of the store, whatever their batches were."""
        size, stop = self.record["meters"]["batch_size"], min(rows.stop, self.record["meters"]["count"])
        return self._read(f"meters-{number}" for number in range(rows.start // size, -(-stop // size)))

    def groups(self, members: dict[str, str]) -> dict[str, Earlier]:
        """The earlier models of those groups whose members, given as digests, are still the same."""
        bundles = Version.open(self.previous).record["groups"]
        numbers = {bundles[name] for name in members if name in bundles}
        return self._read((f"groups-{number}" for number in numbers), members)

    def renew(
        self, kind: Kind, seed: int, name: str, load: np.ndarray, shared: dict[str, State], earlier: Earlier
    ) -> Renewed:
        """Tonight's model of a series, whose `load` covers the whole training window."""
        old = earlier.model
        if old.stop > self.fitting.stop:  # It has seen more than a candidate may.
            return Renewed(old, "unchanged", earlier.health)
        known, health, is_drifting = earlier.shared | shared, earlier.health, False
        old_errors = self._errors(kind, old, load, known, self.trial)
        if len(old_errors) and self.stop > self.record["stop"]:
            usual = health.get("usual") or _first_usual(old, self._errors(kind, old, load, known, self.before))
            health, is_drifting = _watch(_rmse(old_errors), usual, health.get("nights", 0), self.settings.drift)
        is_due = self._has_turn(name) or old.shared != next(iter(shared), None)
        outcome = "drifted" if is_drifting else "retuned" if is_due else "refitted"
        seen, previous = load[: self.fitting.stop - self.fitting.first], old if outcome == "refitted" else None
        new = fit_meter(kind, seen, self.fitting.plan, meter_rng(seed, name), shared, previous=previous)
        if new.status == "failed":
            return Renewed(old, "kept", health, new.error)
        if new.status != "fitted":
            return Renewed(new, "new")
        if is_clearly_worse(self._errors(kind, new, load, shared, self.trial), old_errors, self.settings.gate):
            return Renewed(old, "kept", health)
        return Renewed(replace(new, search=new.search or old.search), outcome, health)

    def _read(self, bundles: Iterable[str], members: dict[str, str] | None = None) -> dict[str, Earlier]:
        found = {}
        for bundle in bundles:
            content = read_bundle(self.previous / bundle)
            models, shared = unpack_models(content, self.previous)
            for name, model in models.items():
                if model.status == "fitted" and (members is None or members.get(name) == content["members"][name]):
                    found[name] = Earlier(model, shared, content["health"].get(name, {}))
        return found

    def _errors(
        self, kind: Kind, model: MeterModel, load: np.ndarray, shared: dict[str, State], window: Window | None
    ) -> np.ndarray:
        """The errors of a model's forecasts in `window`; none if it has too few readings."""
        if window is None:
            return np.empty(0)
        plan, length = window.plan, self.stop - window.first
        recent = np.concatenate([np.full(max(length - len(load), 0), np.nan), load[-length:]])[: len(plan.clock)]
        known = ~np.isnan(recent[plan.target])
        if known.sum() < _FEWEST_COMPARED:
            return np.empty(0)
        forecast = meter_outlook(kind, model, recent, plan, shared, np.zeros((2, plan.clock.grid.slots))).forecast
        return (forecast - recent[plan.target])[known]

    def _has_turn(self, name: str) -> bool:
        """Whether this series' day to be retuned has come since the previous version, missed nights included."""
        if self.settings.retune_every is None:
            return False
        period = max(self.settings.retune_every.seconds // DAY, 1)
        before, now = ((day + meter_hash(name)) // period for day in self._days)
        return now > before

    @cached_property
    def _days(self) -> list[int]:
        """The local days, since 1970, on which the previous version's readings and tonight's end."""
        return (self.fitting.store.grid.wall(np.array([self.record["stop"], self.stop])) // DAY).tolist()


def is_clearly_worse(new: np.ndarray, old: np.ndarray, ratio: float) -> bool:
    """Whether the errors `new` have over `ratio` times the RMSE of `old`, and not by one or two readings' doing."""
    if not len(old) or np.mean(new**2) <= ratio**2 * np.mean(old**2):
        return False
    excess = np.abs(new) - np.abs(old)
    return bool(excess.mean() > _STANDARD_ERRORS * excess.std(ddof=1) / np.sqrt(len(excess)))


def _rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else 0.0


def _first_usual(model: MeterModel, latest_errors: np.ndarray) -> float:
    """The search's error is of all seasons, and that on the latest days is of readings that the model has seen.

    Either may be too low for the coming nights, and would then show a drift where there is none.
    """
    searched = [error for error in model.search.get("rmse", []) if error is not None and error > 0]
    return max(min(searched, default=0.0), _rmse(latest_errors))


def _watch(rmse: float, usual: float, nights: int, drift: float) -> tuple[dict[str, Any], bool]:
    """A series' health after a night with this `rmse`, and whether it is drifting. One odd day is not a drift."""
    usual = usual or rmse
    if rmse <= drift * usual:
        return {"usual": usual + _USUAL_RATE * (rmse - usual), "nights": 0}, False
    if nights + 1 < _DRIFT_NIGHTS:
        return {"usual": usual, "nights": nights + 1}, False
    return {"usual": rmse, "nights": 0}, True


def _forecasts(fleet: Fleet, start: int, stop: int) -> Window:
    """Forecasts of the ticks ``start:stop``, one horizon after another."""
    job, grid = fleet.job, fleet.grid
    origins = grid.after(start, job.forecast.horizon, np.arange((stop - start) // grid.steps(job.forecast.horizon) + 1))
    first = fleet.cutoff(start) - job.kind.memory_days * grid.slots
    return Window.of(job, fleet.store, first, stop, origins[origins < stop].tolist(), training=False)


def _lasting_shared(fleet: Fleet, window: Window, shared: dict[str, Any]) -> dict[str, Any] | None:
    """`shared`, unless it has aged or the fleet or its history has doubled since it was fitted."""
    if len(fleet.store.meters) >= 2 * shared["meters"]:
        return None
    age, every = window.stop - shared["stop"], fleet.job.nightly.refresh_every
    has_aged = every is not None and age >= min(fleet.grid.steps(every), (window.stop - window.first) // 2)
    return None if has_aged else shared
