"""The tasks that fit meters and groups. Each writes its own bundle, and skips one that is there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.forecasting.hierarchy import contributions
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.meter import fit_meter, training_load
from dkernel.forecasting.seeds import meter_rng
from dkernel.store.atomic import duplicate
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.workflows.crashes import GuardedStage
from dkernel.workflows.fleet import Batch, Window
from dkernel.workflows.model_bundles import read_shared, write_models
from dkernel.workflows.renewal import Earlier, Renewal, Renewed

_CRASHED = "Fitting it kept killing the worker, most likely by running out of memory."


@dataclass(frozen=True, kw_only=True)
class FitStage(GuardedStage):
    """What every task of one fit is told. Its bundles go to `work`, and the version's to `model`."""

    kind: Kind
    window: Window
    seed: int
    work: Path
    renewal: Renewal | None

    @property
    def model(self) -> Path:
        """The folder that becomes the version."""
        return self.work / "model"

    def fit(
        self,
        name: str,
        load: np.ndarray,
        shared: dict[str, State],
        earlier: Earlier | None,
        parts: Sequence[State] = (),
    ) -> Renewed:
        """One series' model: made afresh, or on a night from its `earlier` one."""
        plan = self.window.plan

        def attempt() -> Renewed:
            if self.renewal and earlier:
                return self.renewal.renew(self.kind, self.seed, name, load, shared, earlier)
            model = fit_meter(self.kind, load, plan, meter_rng(self.seed, name), shared, parts=parts)
            return Renewed(model, "new", error=model.error)

        if renewed := self.guard.run(name, attempt):
            return renewed
        if earlier:
            return Renewed(earlier.model, "kept", earlier.health, _CRASHED)
        model = fit_meter(Profile(), load, plan, meter_rng(self.seed, name), {})
        return Renewed(replace(model, status="failed", error=_CRASHED, state=None, weight=0.0), "new", error=_CRASHED)

    def early(self, meter: str, step: Callable[[], State], label: object = "") -> State | None:
        """Skip a meter that gives trouble in an early stage: its own fit meets the same, and records it."""

        def attempt() -> State | None:
            try:
                with np.errstate(over="raise"):
                    return step()
            except Exception:
                return None

        return self.guard.run(meter, attempt, label)

    def write(self, target: Path, names: list[str], results: list[Renewed], **extra: Any) -> None:
        """Store the models in the version, which also gets any earlier shared state that they name."""
        for shared in {result.model.shared for result in results}:
            if shared and self.renewal and not (self.model / shared).exists():
                duplicate(self.renewal.previous / shared, self.model / shared)
        health = {name: result.health for name, result in zip(names, results, strict=True) if result.health}
        write_models(target, names, [result.model for result in results], health=health, **extra)


def fit_part(stage: FitStage, item: tuple[Batch, int]) -> None:
    """One part of the split fit of each meter of a batch."""
    batch, part = item
    target = stage.work / f"part-{batch.number}-{part}"
    if target.exists():
        return
    plan, states = stage.window.plan, {}
    for row, (meter, readings) in enumerate(zip(batch.ids, stage.window.read(batch.loads), strict=True)):
        load, unfit = training_load(readings, plan)
        step = partial(stage.kind.fit_part, part, load, plan, meter_rng(stage.seed, meter).spawn(part + 1)[part])
        if not unfit and (state := stage.early(meter, step, part)) is not None:
            states[str(row)] = state
    write_bundle(target, states)


def fit_meters(stage: FitStage, shared_name: str | None, n_parts: int, batch: Batch) -> None:
    """Write a batch's models, and a summary of them with the batch's share of its groups' series."""
    summary = stage.work / f"summary-{batch.number}"
    if summary.exists() and (stage.model / f"meters-{batch.number}").exists():
        return
    plan, loads = stage.window.plan, stage.window.read(batch.loads)
    shared = read_shared(stage.model, shared_name)
    earlier = stage.renewal.meters(batch.loads.rows) if stage.renewal else {}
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
    earlier = stage.renewal.groups(members) if stage.renewal else {}
    results = [stage.fit(name, load, {}, earlier.get(name)) for name, load in zip(members, part["loads"], strict=True)]
    stage.write(target, part["names"], results, members=members)
