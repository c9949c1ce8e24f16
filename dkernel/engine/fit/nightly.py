"""Bringing one series' model up to date on a night: refit or retune it, then test it against the old one.

The latest readings are held out. Tonight's candidate is fitted on those before them, as last
night's model was, so both are judged on readings that neither has seen, at the cost of one fit.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from dkernel.engine.covariates.locations import Location
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import restore_updates, unpack_models
from dkernel.engine.window import Window
from dkernel.forecasting.fit_series import MeterModel, fit_series, meter_hash, meter_rng, split_series
from dkernel.forecasting.forecast_series import forecast_series
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.retraining import initial_rmse, is_clearly_worse, track_drift
from dkernel.job.nightly import Nightly
from dkernel.store.files.bundle import read_bundle
from dkernel.store.versions import GlobalModel, Meters, Version
from dkernel.timegrid import DAY

Locate = Callable[[], Location]
"""Finds a series' location, which is only needed if it is tuned."""

_FEWEST_COMPARED = 12
_REFERENCE_DAYS = 14
_SHARE_STAYING = 0.66  # of its members, for a group to keep its model


@dataclass(frozen=True)
class PreviousModel:
    """A series' fitted model in the previous version, the shared states there, and its `Retrained.health`."""

    model: MeterModel
    shared: dict[str, State]
    health: dict[str, Any]


@dataclass(frozen=True)
class Retrained:
    """A series' model for the new version.

    Attributes
    ----------
    outcome : {"new", "refitted", "retuned", "drifted", "kept", "unchanged"}
    health : dict
        The reference RMSE (``usual``) on held-out readings, and for how many ``nights`` in a row it was far exceeded.
    error : str or None
        Why tonight's fit failed.
    """

    model: MeterModel
    outcome: str
    health: dict[str, Any] = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class Review:
    """What a series' previous model needs tonight, given its `errors` on the held-out readings. See `Retrained`."""

    outcome: str
    health: dict[str, Any]
    errors: np.ndarray


@dataclass(frozen=True)
class Retraining:
    """Settings for a nightly refit.

    Attributes
    ----------
    previous_stop, previous_meters
        From the previous version's record, which is too large to send to every task.
    shared : GlobalModel or None
        The global model to go on with; None if it is due to be fitted again.
    fitting : Window
        The training window up to the held-out readings.
    trial : Window or None
        Forecasts of the held-out readings.
    before : Window
        Forecasts of the days before those, which show how large a series' errors usually are.
    stop : int
        Where the held-out readings end.
    """

    previous: Path
    previous_stop: int
    previous_meters: Meters
    shared: GlobalModel | None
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
        before = _forecasts(fleet, split - _REFERENCE_DAYS * grid.slots, split)
        record = previous.record.stop, previous.record.meters
        shared = lasting_shared(fleet, window, previous.record.shared)
        return cls(previous.path, *record, shared, replace(window, stop=split), trial, before, window.stop, settings)

    def meters(self, rows: range) -> dict[str, PreviousModel]:
        """The earlier models of the meters in these rows of the store, whatever their batches were."""
        size, stop = self.previous_meters.batch_size, min(rows.stop, self.previous_meters.count)
        return self._read(f"meters-{number}" for number in range(rows.start // size, -(-stop // size)))

    def groups(self, rows: dict[str, np.ndarray]) -> dict[str, PreviousModel]:
        """The earlier models of those groups whose members, given as rows of the store, are mostly the same."""
        bundles = Version.open(self.previous).record.groups
        return self._read((f"groups-{number}" for number in {bundles[name] for name in rows if name in bundles}), rows)

    def review(
        self, kind: Kind, name: str, load: np.ndarray, shared: dict[str, State], earlier: PreviousModel
    ) -> Review:
        """Decide whether to refit or retune a series, whose `load` covers the whole training window."""
        old = earlier.model
        if old.stop > self.fitting.stop:  # It has seen more than a candidate may.
            return Review("unchanged", earlier.health, np.empty(0))
        known, health, is_drifting = earlier.shared | shared, earlier.health, False
        old_errors = self._errors(kind, old, load, known, self.trial)
        if len(old_errors) and self.stop > self.previous_stop:
            reference = health.get("usual") or initial_rmse(old, self._errors(kind, old, load, known, self.before))
            health, is_drifting = track_drift(old_errors, reference, health.get("nights", 0), self.settings.drift)
        is_due = self._has_turn(name) or old.shared != next(iter(shared), None)
        return Review("drifted" if is_drifting else "retuned" if is_due else "refitted", health, old_errors)

    def split(self, kind: Kind, load: np.ndarray, old: MeterModel, review: Review, locate: Locate) -> list[State]:
        """The inputs of the `parts` that `retrain` joins."""
        if review.outcome == "unchanged":
            return []
        seen, previous, location = self._candidate(load, old, review, locate)
        return split_series(kind, seen, self.fitting.plan_at(location), previous)

    def retrain(
        self,
        kind: Kind,
        seed: int,
        name: str,
        load: np.ndarray,
        shared: dict[str, State],
        earlier: PreviousModel,
        locate: Locate,
        review: Review | None = None,
        parts: Sequence[State] = (),
    ) -> Retrained:
        """Tonight's model of a series. A fit that was split has had its `review`, and has its `parts`."""
        old, review = earlier.model, review or self.review(kind, name, load, shared, earlier)
        outcome, health = review.outcome, review.health
        if outcome == "unchanged":
            return Retrained(old, outcome, health)
        seen, previous, location = self._candidate(load, old, review, locate)
        plan, rng = self.fitting.plan_at(location), meter_rng(seed, name)
        new = replace(
            fit_series(kind, seen, plan, rng, shared, previous=previous, parts=parts), location=location.saved
        )
        if new.status == "failed":
            return Retrained(old, "kept", health, new.error)
        if new.status != "fitted":
            return Retrained(new, "new")
        if is_clearly_worse(self._errors(kind, new, load, shared, self.trial), review.errors, self.settings.gate):
            return Retrained(old, "kept", health)
        return Retrained(replace(new, search=new.search or old.search), outcome, health)

    def _candidate(
        self, load: np.ndarray, old: MeterModel, review: Review, locate: Locate
    ) -> tuple[np.ndarray, MeterModel | None, Location]:
        """The readings that tonight's candidate may see, the model that it starts from, and its location."""
        seen = load[: self.fitting.stop - self.fitting.first]
        return (seen, old, Location.of(old.location)) if review.outcome == "refitted" else (seen, None, locate())

    def _read(self, bundles: Iterable[str], rows: dict[str, np.ndarray] | None = None) -> dict[str, PreviousModel]:
        found = {}
        for bundle in bundles:
            content = read_bundle(self.previous / bundle)
            models, shared = unpack_models(content, self.previous)
            restore_updates(self.previous / bundle, models)
            for name, model in models.items():
                if model.status == "fitted" and (
                    rows is None or _is_much_the_same(rows.get(name), content["rows"][name])
                ):
                    found[name] = PreviousModel(model, shared, content["health"].get(name, {}))
        return found

    def _errors(
        self, kind: Kind, model: MeterModel, load: np.ndarray, shared: dict[str, State], window: Window | None
    ) -> np.ndarray:
        """The errors of a model's forecasts in `window`; none if it has too few readings."""
        if window is None:
            return np.empty(0)
        plan, length = window.plan_at(Location.of(model.location)), self.stop - window.first
        recent = np.concatenate([np.full(max(length - len(load), 0), np.nan), load[-length:]])[: len(plan.clock)]
        known = ~np.isnan(recent[plan.target])
        if known.sum() < _FEWEST_COMPARED:
            return np.empty(0)
        forecast = forecast_series(kind, model, recent, plan, shared, np.zeros((2, plan.clock.grid.slots))).forecast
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
        return (self.fitting.grid.wall(np.array([self.previous_stop, self.stop])) // DAY).tolist()


def _is_much_the_same(rows: np.ndarray | None, earlier: np.ndarray) -> bool:
    return rows is not None and len(np.intersect1d(rows, earlier)) >= _SHARE_STAYING * max(len(rows), len(earlier))


def _forecasts(fleet: Fleet, start: int, stop: int) -> Window:
    """Forecasts of the ticks ``start:stop``, one horizon after another."""
    job, grid = fleet.job, fleet.grid
    first = fleet.cutoff(start) - job.kind.memory_days * grid.slots
    return Window.of(fleet, first, stop, grid.every(start, job.forecast.horizon, stop).tolist(), training=False)


def lasting_shared(fleet: Fleet, window: Window, shared: GlobalModel) -> GlobalModel | None:
    """`shared`, unless it has aged or the fleet or its history has doubled since it was fitted."""
    if len(fleet.store.meters) >= 2 * shared.meters:
        return None
    age, every = window.stop - shared.stop, fleet.job.nightly.refresh_every
    has_aged = every is not None and age >= min(fleet.grid.steps(every), (window.stop - window.first) // 2)
    return None if has_aged else shared
