"""The tasks that fit the global model, meters and groups. Each writes its own bundle, or skips one that is there."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.engine.crash_guard import GuardedStage
from dkernel.engine.fit.nightly import PreviousModel, Retrained, Retraining
from dkernel.engine.fleet import Batch
from dkernel.engine.model_io import read_shared
from dkernel.engine.window import Window
from dkernel.forecasting.fit_series import fit_global, fit_series, meter_rng, pooled_sample, unfit_reason
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.reconciliation import contributions
from dkernel.store.arrays import digest
from dkernel.store.atomic import duplicate
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.tiles import LoadSlice

_CRASHED = "Fitting it kept killing the worker, most likely by running out of memory."


@dataclass(frozen=True, kw_only=True)
class FitStage(GuardedStage):
    """Settings for the tasks of one fit. Its bundles go to `work`, and the version's to `model`."""

    kind: Kind
    window: Window
    seed: int
    work: Path
    retraining: Retraining | None

    @property
    def model(self) -> Path:
        """The folder that becomes the version."""
        return self.work / "model"

    def fit(
        self,
        name: str,
        load: np.ndarray,
        shared: dict[str, State],
        earlier: PreviousModel | None,
        parts: Sequence[State] = (),
    ) -> Retrained:
        """One series' model: made afresh, or on a night from its `earlier` one."""
        plan = self.window.plan

        def attempt() -> Retrained:
            if self.retraining and earlier:
                return self.retraining.retrain(self.kind, self.seed, name, load, shared, earlier)
            model = fit_series(self.kind, load, plan, meter_rng(self.seed, name), shared, parts=parts)
            return Retrained(model, "new", error=model.error)

        if retrained := self.guard.run(name, attempt):
            return retrained
        if earlier:
            return Retrained(earlier.model, "kept", earlier.health, _CRASHED)
        model = fit_series(Profile(), load, plan, meter_rng(self.seed, name), {})
        return Retrained(replace(model, status="failed", error=_CRASHED, state=None, weight=0.0), "new", error=_CRASHED)

    def early(self, meter: str, step: Callable[[], State | None], label: object = "") -> State | None:
        """Skip a meter that gives trouble in an early stage: its own fit meets the same, and records it."""

        def attempt() -> State | None:
            try:
                with np.errstate(over="raise"):
                    return step()
            except Exception:
                return None

        return self.guard.run(meter, attempt, label)

    def write(self, target: Path, names: list[str], results: list[Retrained], **extra: Any) -> None:
        """Store the models in the version, which also gets any earlier shared state that they name."""
        for shared in {result.model.shared for result in results}:
            if shared and self.retraining and not (self.model / shared).exists():
                duplicate(self.retraining.previous / shared, self.model / shared)
        health = {name: result.health for name, result in zip(names, results, strict=True) if result.health}
        models = [[name, vars(result.model)] for name, result in zip(names, results, strict=True)]
        write_bundle(target, {"models": models, "health": health, **extra})


def fit_part(stage: FitStage, item: tuple[Batch, int]) -> None:
    """One part of the split fit of each meter of a batch."""
    batch, part = item
    target = stage.work / f"part-{batch.number}-{part}"
    if target.exists():
        return
    plan, states = stage.window.plan, {}
    for row, (meter, load) in enumerate(zip(batch.ids, stage.window.read(batch.loads), strict=True)):
        unfit = unfit_reason(load, plan)
        step = partial(stage.kind.fit_part, part, load, plan, meter_rng(stage.seed, meter).spawn(part + 1)[part])
        if not unfit and (state := stage.early(meter, step, part)) is not None:
            states[str(row)] = state
    write_bundle(target, states)


def fit_meters(stage: FitStage, shared_name: str | None, n_parts: int, batch: Batch) -> None:
    """Write a batch's models, and a summary of them with the batch's share of its groups' series."""
    summary = stage.work / f"summary-{batch.number}"
    if summary.exists() and (stage.model / f"meters-{batch.number}").exists():
        return
    screened = Counter[str]()
    plan, loads = stage.window.plan, stage.window.read(batch.loads, screened)
    shared = read_shared(stage.model, shared_name)
    earlier = stage.retraining.meters(batch.loads.rows) if stage.retraining else {}
    by_part, results = [read_bundle(stage.work / f"part-{batch.number}-{part}") for part in range(n_parts)], []
    for row, (meter, load) in enumerate(zip(batch.ids, loads, strict=True)):
        parts = [states[str(row)] for states in by_part] if all(str(row) in states for states in by_part) else []
        results.append(stage.fit(meter, load, shared, earlier.get(meter), parts))
    stage.write(stage.model / f"meters-{batch.number}", batch.ids, results)
    models = [result.model for result in results]
    profiles = [model.profile for model in models if model.profile is not None]
    content = {
        "weights": np.array([model.weight for model in models]),
        "series": contributions(batch.members, loads, models, plan.clock),
        "statuses": [model.status for model in models],
        "screened": screened,
        "failures": {meter: result.error for meter, result in zip(batch.ids, results, strict=True) if result.error},
        "outcomes": [result.outcome for result in results],
        "profiles": sum(profiles),
        "n_profiles": len(profiles),
    }
    write_bundle(summary, content)


def fit_groups(stage: FitStage, number: int) -> None:
    """Write the models of some groups, from the series that the driver has added up."""
    target = stage.model / f"groups-{number}"
    if target.exists():
        return
    part = read_bundle(stage.work / f"group-loads-{number}")
    members = dict(zip(part["names"], part["members"], strict=True))
    rows = dict(zip(part["names"], part["rows"], strict=True))
    earlier = stage.retraining.groups(rows) if stage.retraining else {}
    results = [stage.fit(name, load, {}, earlier.get(name)) for name, load in zip(members, part["loads"], strict=True)]
    stage.write(target, part["names"], results, members=members, rows=rows)


def sample_meters(stage: FitStage, n_rows: int, item: tuple[Path, LoadSlice, dict[str, int]]) -> None:
    """Write the rows that some meters give the global model."""
    path, loads, rows = item
    if path.exists():
        return
    plan, readings, samples = stage.window.plan, stage.window.read(loads), []
    for meter, row in rows.items():
        step = partial(pooled_sample, stage.kind, readings[row], plan, n_rows, meter_rng(stage.seed, meter))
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
