"""The tasks that fit the global model, meters and groups. Each writes its own bundle, or skips one that is there."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.engine.covariates.locations import Location
from dkernel.engine.fit.nightly import PreviousModel, Retrained, Retraining, Review
from dkernel.engine.fit.parts import SplitStage
from dkernel.engine.fleet import Batch
from dkernel.engine.groups import write_members, write_shares
from dkernel.engine.model_io import read_shared, write_models
from dkernel.engine.window import Window
from dkernel.forecasting.fit_series import covariate_use, fit_global, fit_series, meter_rng, pooled_sample, split_series
from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.reconciliation import contributions
from dkernel.store.files.arrays import digest
from dkernel.store.files.atomic import duplicate
from dkernel.store.files.bundle import read_bundle, write_bundle
from dkernel.store.tiles import LoadSlice

_CRASHED = "Fitting it kept killing the worker, most likely by running out of memory."


@dataclass(frozen=True)
class TaskSeries:
    """The series of one task, which `label` names. A night has `earlier` models, and groups come with `locations`."""

    label: str
    names: list[str]
    loads: np.ndarray
    shared: dict[str, State]
    earlier: dict[str, PreviousModel]
    locations: dict[str, Location]


@dataclass(frozen=True, kw_only=True)
class FitStage(SplitStage):
    """Settings for the tasks of one fit. Its bundles go to `work`, and the version's to `model`."""

    window: Window
    retraining: Retraining | None
    is_split: bool = False

    @property
    def model(self) -> Path:
        """The folder that becomes the version."""
        return self.work / "model"

    def locate(self, name: str, load: np.ndarray, earlier: PreviousModel | None, given: Location | None) -> Location:
        """The location for a series that is to be tuned: that `given` to a group, or else one found for a meter."""
        if given is not None:
            return given
        if self.retraining and earlier:  # The held-out readings must not reach a candidate through its sites.
            load = load[: self.retraining.fitting.stop - self.window.first]
        return self.window.locate(name, load)

    def fit(
        self,
        name: str,
        load: np.ndarray,
        shared: dict[str, State],
        earlier: PreviousModel | None,
        review: Review | None = None,
        parts: Sequence[State] = (),
        given: Location | None = None,
    ) -> Retrained:
        """One series' model: made afresh, or on a night from its `earlier` one."""
        plan, locate = self.window.plan, partial(self.locate, name, load, earlier, given)

        def attempt() -> Retrained:
            if self.retraining and earlier:
                return self.retraining.retrain(self.kind, self.seed, name, load, shared, earlier, locate, review, parts)
            location, rng = locate(), meter_rng(self.seed, name)
            model = fit_series(self.kind, load, self.window.plan_at(location), rng, shared, parts=parts)
            return Retrained(replace(model, location=location.saved), "new", error=model.error)

        if retrained := self.guard.run(name, attempt):
            return retrained
        if earlier:
            return Retrained(earlier.model, "kept", earlier.health, _CRASHED)
        model = fit_series(Profile(), load, plan, meter_rng(self.seed, name), {})
        return Retrained(replace(model, status="failed", error=_CRASHED, state=None, weight=0.0), "new", error=_CRASHED)

    def fit_all(self, series: TaskSeries) -> list[Retrained]:
        """The models of one task's series, from their parts if the stage was `split`."""
        reviews, parts, results = {}, {}, []
        if self.is_split:
            reviews = {name: Review(**fields) for name, fields in read_bundle(self.work / f"reviews-{series.label}")}
            parts = self.read_parts(series.label)
        for name, load in zip(series.names, series.loads, strict=True):
            earlier, given = series.earlier.get(name), series.locations.get(name)
            results.append(self.fit(name, load, series.shared, earlier, reviews.get(name), parts.get(name, ()), given))
        return results

    def split(self, series: TaskSeries) -> None:
        """Write the inputs of the parts of one task's series, and on a night the reviews that they follow from."""
        reviews = {}

        def parts_of(name: str, load: np.ndarray) -> list[State]:
            earlier = series.earlier.get(name)
            locate = partial(self.locate, name, load, earlier, series.locations.get(name))
            if not (self.retraining and earlier):
                return split_series(self.kind, load, self.window.plan_at(locate()))
            reviews[name] = self.retraining.review(self.kind, name, load, series.shared, earlier)
            return self.retraining.split(self.kind, load, earlier.model, reviews[name], locate)

        pairs = zip(series.names, series.loads, strict=True)
        self.write_parts(series.label, {name: self.early(name, partial(parts_of, name, load)) for name, load in pairs})
        write_bundle(self.work / f"reviews-{series.label}", [[name, vars(review)] for name, review in reviews.items()])

    def write(self, target: Path, names: list[str], results: list[Retrained], **extra: Any) -> None:
        """Store the models in the version, which also gets any earlier shared state that they name."""
        for shared in {result.model.shared for result in results}:
            if shared and self.retraining and not (self.model / shared).exists():
                duplicate(self.retraining.previous / shared, self.model / shared)
        health = {name: result.health for name, result in zip(names, results, strict=True) if result.health}
        models = {name: result.model for name, result in zip(names, results, strict=True)}
        write_models(target, models, health=health, **extra)


def split_meters(stage: FitStage, shared_name: str | None, batch: Batch) -> str:
    """Split the fits of a batch's meters, and return the label of their parts."""
    label = f"meters-{batch.number}"
    if not (stage.work / f"reviews-{label}").exists():
        stage.split(_read_meters(stage, shared_name, batch))
    return label


def fit_meters(stage: FitStage, shared_name: str | None, batch: Batch) -> dict[str, Any]:
    """Write a batch's models and its shares of its groups' series. Returns a summary."""
    summary = stage.work / f"summary-{batch.number}"
    if summary.exists() and (stage.model / f"meters-{batch.number}").exists():
        return read_bundle(summary)
    screened = Counter[str]()
    series = _read_meters(stage, shared_name, batch, screened)
    results = stage.fit_all(series)
    stage.write(stage.model / f"meters-{batch.number}", batch.ids, results)
    models = [result.model for result in results]
    write_shares(
        stage.work, batch, {"series": contributions(batch.members, series.loads, models, stage.window.plan.clock)}
    )
    write_members(stage.work, batch, np.array([model.weight for model in models]), [model.location for model in models])
    profiles = [model.profile for model in models if model.profile is not None]
    content = {
        "statuses": [model.status for model in models],
        "screened": screened,
        "covariates": covariate_use(models),
        "failures": {meter: result.error for meter, result in zip(batch.ids, results, strict=True) if result.error},
        "outcomes": [result.outcome for result in results],
        "profiles": sum(profiles),
        "n_profiles": len(profiles),
    }
    write_bundle(summary, content)
    return content


def split_groups(stage: FitStage, number: int) -> str:
    """Split the fits of some groups, and return the label of their parts."""
    label = f"groups-{number}"
    if not (stage.work / f"reviews-{label}").exists():
        stage.split(_read_groups(stage, number)[0])
    return label


def fit_groups(stage: FitStage, number: int) -> list[list[Any]]:
    """Write the models of some groups, from their summed series.

    Returns each one's name, its outcome or else why it has no model, and any error.
    """
    target = stage.model / f"groups-{number}"
    if target.exists():
        return read_bundle(target)["outcomes"]
    series, membership = _read_groups(stage, number)
    results = stage.fit_all(series)
    outcomes = [
        [name, result.outcome if result.model.status == "fitted" else result.model.status, result.error]
        for name, result in zip(series.names, results, strict=True)
    ]
    stage.write(target, series.names, results, outcomes=outcomes, **membership)
    return outcomes


def _earlier(stage: FitStage, batch: Batch) -> dict[str, PreviousModel]:
    """On a night, the earlier models of those meters whose attributes still say the same of where they are."""
    if stage.retraining is None or stage.window.locator is None:
        return {}
    earlier, about = stage.retraining.meters(batch.loads.rows), stage.window.locator.statements.about
    return {
        meter: own for meter, own in earlier.items() if Location.of(own.model.location).stated == about(meter).digest
    }


def _read_meters(
    stage: FitStage, shared_name: str | None, batch: Batch, tally: Counter[str] | None = None
) -> TaskSeries:
    loads, shared = stage.window.read(batch.loads, tally), read_shared(stage.model, shared_name)
    return TaskSeries(f"meters-{batch.number}", batch.ids, loads, shared, _earlier(stage, batch), {})


def _read_groups(stage: FitStage, number: int) -> tuple[TaskSeries, dict[str, Any]]:
    """A bundle of groups' series, and their ``members`` and ``rows`` by name."""
    groups = read_bundle(stage.work / f"group-loads-{number}")
    names = groups["names"]
    membership = {key: dict(zip(names, groups[key], strict=True)) for key in ("members", "rows")}
    locations = dict(zip(names, map(Location.of, groups["locations"]), strict=True))
    earlier = stage.retraining.groups(membership["rows"]) if stage.retraining else {}
    return TaskSeries(f"groups-{number}", names, groups["loads"], {}, earlier, locations), membership


def sample_meters(stage: FitStage, n_rows: int, item: tuple[Path, LoadSlice, dict[str, int]]) -> None:
    """Write the rows that some meters give the global model."""
    path, loads, rows = item
    if path.exists():
        return
    window, samples = stage.window, []
    for meter, load in zip(rows, window.read(loads, only=list(rows.values())), strict=True):
        step = partial(
            pooled_sample, stage.kind, load, window.plan_for(meter, load), n_rows, meter_rng(stage.seed, meter)
        )
        samples.append([meter, stage.early(meter, step)])
    write_bundle(path, samples)


def fit_samples(stage: FitStage, paths: list[Path]) -> str | None:
    """Write the global model, if there is one, and return its name."""
    name = f"shared-{digest(stage.work.parts[-2:], stage.window.stop)}"
    if not (stage.model / name).exists():
        samples = dict(pair for path in paths for pair in read_bundle(path))
        shared = fit_global(stage.kind, (samples[meter] for meter in sorted(samples)), stage.seed)
        if shared is None:
            return None
        write_bundle(stage.model / name, shared)
    return name
