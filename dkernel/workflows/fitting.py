"""Fitting a fleet into a model version. `train` publishes the result, and `backtest` only uses it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.forecasting.hierarchy import contributions
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.meter import fit_meter, training_load
from dkernel.forecasting.seeds import meter_hash, meter_rng
from dkernel.forecasting.transform import Transform
from dkernel.store.arrays import digest
from dkernel.store.atomic import duplicate
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.tiles import LoadSlice
from dkernel.store.versions import Version
from dkernel.workflows.crashes import CrashGuard
from dkernel.workflows.fleet import Batch, Fleet, Window
from dkernel.workflows.job import Job
from dkernel.workflows.model_bundles import read_shared, write_models
from dkernel.workflows.renewal import Earlier, Renewal, Renewed
from dkernel.workflows.sums import GroupSums
from dkernel.workflows.workspace import package_versions

_MOST_PART_TASKS = 2000  # With more, the batches fill a cluster by themselves.
_CRASHED = "Fitting it kept killing the worker, most likely by running out of memory."


@dataclass(frozen=True)
class _Stage:
    """What every task of one fit is told. Its bundles go to `work`, and the version's to `model`."""

    kind: Kind
    window: Window
    seed: int
    work: Path
    guard: CrashGuard
    renewal: Renewal | None

    @property
    def model(self) -> Path:
        return self.work / "model"

    def run(self, runner: Runner, name: str, task: Callable[..., Any], items: Sequence[Any], *arguments: Any) -> None:
        runner.run(name, partial(task, self, *arguments), items, culprits=self.guard.count)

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

    def write(self, target: Path, names: list[str], results: list[Renewed], **extra: Any) -> None:
        """Store the models in the version, which also gets any earlier shared state that they name."""
        for shared in {result.model.shared for result in results}:
            if shared and self.renewal and not (self.model / shared).exists():
                duplicate(self.renewal.previous / shared, self.model / shared)
        health = {name: result.health for name, result in zip(names, results, strict=True) if result.health}
        write_models(target, names, [result.model for result in results], health=health, **extra)


def training_window(fleet: Fleet, origin: int) -> Window:
    """The readings that models for `origin` are fitted on."""
    stop = min(fleet.cutoff(origin), fleet.store.stop)
    first = max(stop - fleet.grid.steps(fleet.job.data.window), fleet.store.first)
    for name in fleet.job.data.covariates:
        if np.isnan(fleet.store.covariate(name, first, stop)).all():
            raise InputError(
                f"The covariate {name!r} has no value from {fleet.grid.time(first).isoformat()} to "
                f"{fleet.grid.time(stop).isoformat()}, the readings to train on. Ingest it for that time, "
                "or remove it from data.covariates."
            )
    return Window.of(fleet.job, fleet.store, first, stop, [origin], training=True)


def fit_fleet(
    fleet: Fleet, window: Window, work: Path, runner: Runner, renewal: Renewal | None = None, **notes: Any
) -> Version:
    """Fit every meter and group. Bundles that an interrupted run left in `work` are not made again.

    With a `renewal`, start from an earlier version. `notes` go into the record.
    """
    job, meters = fleet.job, fleet.store.meters
    stage = _Stage(job.kind, window, job.seed, work, CrashGuard.new(work), renewal)
    if renewal and renewal.shared:
        shared = renewal.shared
        if shared["name"]:
            duplicate(renewal.previous / shared["name"], stage.model / shared["name"])
    else:
        # The held-out readings must not reach a candidate through what it shares.
        name = _fit_shared(fleet, replace(stage, window=renewal.fitting) if renewal else stage, runner)
        shared = {"name": name, "stop": window.stop, "meters": len(meters)}
    size = fleet.batch_size(len(meters))
    batches = fleet.batches(size)
    # Parts are searches, on the readings as they are.
    n_parts = stage.kind.n_parts(fleet.grid) if stage.kind.transform == "none" and not renewal else 1
    n_parts = n_parts if n_parts > 1 and len(batches) * n_parts <= _MOST_PART_TASKS else 0
    stage.run(runner, "fit parts", _fit_part, [(batch, part) for batch in batches for part in range(n_parts)])
    stage.run(runner, "fit meters", _fit_meters, batches, shared["name"], n_parts)

    sums, statuses, failures = GroupSums(fleet.groups, len(meters)), Counter[str](), dict[str, str]()
    profiles, n_profiles = np.zeros((2, fleet.grid.slots)), 0
    outcomes = defaultdict[str, list[str]](list)
    for batch in batches:
        summary = read_bundle(work / f"summary-{batch.number}")
        sums.add(batch, summary["weights"], series=summary["series"])
        statuses.update(summary["statuses"])
        failures |= summary["failures"]
        for meter, outcome in zip(batch.ids, summary["outcomes"], strict=True):
            outcomes[outcome].append(meter)
        profiles, n_profiles = profiles + summary["profiles"], n_profiles + summary["n_profiles"]

    parts = sums.parts(fleet.batch_size(len(fleet.groups.names)), meters)
    for number, part in enumerate(parts):
        write_bundle(work / f"group-loads-{number}", part)
    stage.run(runner, "fit groups", _fit_groups, range(len(parts)))

    record = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "packages": package_versions(),
        "seed": job.seed,
        "content": fleet.content,
        "job": job.model_dump(mode="json"),
        "grid": vars(fleet.grid),
        "first": window.first,
        "stop": window.stop,
        "origin": window.origins[0],
        "meters": {"count": len(meters), "digest": digest(meters), "batch_size": size},
        "groups": {name: number for number, part in enumerate(parts) for name in part["names"]},
        "statuses": dict(statuses),
        "failures": failures,
        "fleet_profile": (profiles / max(n_profiles, 1)).tolist(),
        "shared": shared,
        "outcomes": {outcome: len(names) for outcome, names in outcomes.items()},
        "kept": outcomes.get("kept", []),
        "drifted": outcomes.get("drifted", []),
    }
    return Version.seal(stage.model, record | notes)


def excess_failures(version: Version, job: Job) -> str | None:
    """What to tell the user if more of a version's meters failed than `job` allows."""
    failures, count = version.record["failures"], version.record["meters"]["count"]
    if len(failures) <= job.data.max_failed * count:
        return None
    meter, reason = next(iter(failures.items()))
    return (
        f"{len(failures):,} of {count:,} meters failed in version {version.name}, and data.max_failed allows "
        f"{job.data.max_failed:.0%}. `dkernel status` lists them. The first is {meter!r}: {reason}"
    )


def _fit_shared(fleet: Fleet, stage: _Stage, runner: Runner) -> str | None:
    """Fit what the meters share, from a sample of them that their ids decide. Returns its bundle's name."""
    meters, window = fleet.store.meters, stage.window
    n_meters, n_rows = stage.kind.sample_sizes(len(meters), window.stop - window.first)
    if not n_meters:
        return None
    chosen = set(sorted(meters, key=meter_hash)[:n_meters])
    items = []
    for loads in fleet.store.slices(max(CHUNK_METERS, len(meters) // n_meters * fleet.batch_size(n_meters))):
        if rows := {meter: row for row, meter in enumerate(fleet.store.ids(loads)) if meter in chosen}:
            items.append((stage.work / f"samples-{loads.rows.start}", loads, rows))
    stage.run(runner, "sample the fleet", _sample, items, n_rows)
    return runner.run("fit the fleet", partial(_fit_samples, stage), [[path for path, _, _ in items]])[0]


def _early(stage: _Stage, meter: str, step: Callable[[], State], label: object = "") -> State | None:
    """Skip a meter that gives trouble in an early stage: its own fit meets the same, and records it."""

    def attempt() -> State | None:
        try:
            with np.errstate(over="raise"):
                return step()
        except Exception:
            return None

    return stage.guard.run(meter, attempt, label)


def _sample(stage: _Stage, n_rows: int, item: tuple[Path, LoadSlice, dict[str, int]]) -> None:
    path, loads, rows = item
    if path.exists():
        return
    plan, readings, samples = stage.window.plan, stage.window.read(loads), []
    for meter, row in rows.items():
        load, unfit = training_load(readings[row], plan)
        if unfit:
            continue
        series = Transform.of(stage.kind.transform, load).forward(load)
        step = partial(stage.kind.sample, series, plan, n_rows, meter_rng(stage.seed, meter))
        if (sample := _early(stage, meter, step)) is not None:
            samples.append([meter, sample])
    write_bundle(path, samples)


def _fit_samples(stage: _Stage, paths: list[Path]) -> str | None:
    name = f"shared-{digest(stage.work.parts[-2:], stage.window.stop)}"
    if not (stage.model / name).exists():
        samples = dict(pair for path in paths for pair in read_bundle(path))
        shared = stage.kind.fit_shared([samples[meter] for meter in sorted(samples)], np.random.default_rng(stage.seed))
        if shared is None:
            return None
        write_bundle(stage.model / name, shared)
    return name


def _fit_part(stage: _Stage, item: tuple[Batch, int]) -> None:
    batch, part = item
    target = stage.work / f"part-{batch.number}-{part}"
    if target.exists():
        return
    plan, states = stage.window.plan, {}
    for row, (meter, readings) in enumerate(zip(batch.ids, stage.window.read(batch.loads), strict=True)):
        load, unfit = training_load(readings, plan)
        step = partial(stage.kind.fit_part, part, load, plan, meter_rng(stage.seed, meter).spawn(part + 1)[part])
        if not unfit and (state := _early(stage, meter, step, part)) is not None:
            states[str(row)] = state
    write_bundle(target, states)


def _fit_meters(stage: _Stage, shared_name: str | None, n_parts: int, batch: Batch) -> None:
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


def _fit_groups(stage: _Stage, number: int) -> None:
    target = stage.model / f"groups-{number}"
    if target.exists():
        return
    part = read_bundle(stage.work / f"group-loads-{number}")
    members = dict(zip(part["names"], part["members"], strict=True))
    earlier = stage.renewal.groups(members) if stage.renewal else {}
    results = [stage.fit(name, load, {}, earlier.get(name)) for name, load in zip(members, part["loads"], strict=True)]
    stage.write(target, part["names"], results, members=members)
