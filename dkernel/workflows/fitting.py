"""Fitting a fleet into a model version. `train` publishes the result, and `backtest` only uses it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version as package_version
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.forecasting.hierarchy import contributions
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.meter import MeterModel, fit_meter, meter_hash, meter_rng, training_load
from dkernel.store.arrays import digest
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.tiles import LoadSlice
from dkernel.store.versions import Version
from dkernel.workflows.fleet import Batch, Fleet, Window
from dkernel.workflows.sums import GroupSums

_MOST_PART_TASKS = 2000  # With more, the batches fill a cluster by themselves.
_PACKAGES = ("dkernel", "numpy", "scipy", "pandas", "scikit-learn", "zarr", "distributed", "holidays")


@dataclass(frozen=True)
class _Stage:
    """What every task of one fit is told. Its bundles go to `work`, and the version's to `model`."""

    kind: Kind
    window: Window
    seed: int
    work: Path

    @property
    def model(self) -> Path:
        return self.work / "model"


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


def fit_fleet(fleet: Fleet, window: Window, work: Path, runner: Runner) -> Version:
    """Fit every meter and group. Bundles that an interrupted run left in `work` are not made again."""
    job, meters = fleet.job, fleet.store.meters
    stage = _Stage(job.kind, window, job.seed, work)
    shared = _fit_shared(fleet, stage, runner)
    size = fleet.batch_size(len(meters))
    batches = fleet.batches(size)
    n_parts = stage.kind.n_parts(fleet.grid)
    n_parts = n_parts if n_parts > 1 and len(batches) * n_parts <= _MOST_PART_TASKS else 0
    runner.run("fit parts", partial(_fit_part, stage), [(batch, part) for batch in batches for part in range(n_parts)])
    runner.run("fit meters", partial(_fit_meters, stage, shared, n_parts), batches)

    sums, statuses, failures = GroupSums(fleet.groups, len(meters)), Counter[str](), dict[str, str]()
    profiles, n_profiles = np.zeros((2, fleet.grid.slots)), 0
    for batch in batches:
        summary = read_bundle(work / f"summary-{batch.number}")
        sums.add(batch, summary["weights"], series=summary["series"])
        statuses.update(summary["statuses"])
        failures |= summary["failures"]
        profiles, n_profiles = profiles + summary["profiles"], n_profiles + summary["n_profiles"]

    parts = sums.parts(fleet.batch_size(len(fleet.groups.names)), meters)
    for number, part in enumerate(parts):
        write_bundle(work / f"group-loads-{number}", part)
    runner.run("fit groups", partial(_fit_groups, stage), range(len(parts)))

    record = {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "packages": {name: package_version(name) for name in _PACKAGES},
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
    }
    return Version.seal(stage.model, record)


def read_models(path: Path) -> tuple[dict[str, MeterModel], dict[str, State]]:
    """The models in one bundle of a version, by id, and the shared states that they name."""
    models = {name: MeterModel(**fields) for name, fields in read_bundle(path)["models"]}
    return models, _read_shared(path.parent, *{model.shared for model in models.values()})


def _read_shared(folder: Path, *names: str | None) -> dict[str, State]:
    return {name: read_bundle(folder / name) for name in names if name}


def _write_models(path: Path, names: list[str], models: list[MeterModel], **extra: Any) -> None:
    write_bundle(path, {"models": [[name, vars(model)] for name, model in zip(names, models, strict=True)], **extra})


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
    runner.run("sample the fleet", partial(_sample, stage, n_rows), items)
    return runner.run("fit the fleet", partial(_fit_samples, stage), [[path for path, _, _ in items]])[0]


@contextmanager
def _left_to_the_meters_own_fit() -> Iterator[None]:
    """Skip a meter that gives trouble in an early stage: its own fit meets the same, and records it."""
    with suppress(Exception), np.errstate(over="raise"):
        yield


def _sample(stage: _Stage, n_rows: int, item: tuple[Path, LoadSlice, dict[str, int]]) -> None:
    path, loads, rows = item
    if path.exists():
        return
    plan, readings, samples = stage.window.plan, stage.window.read(loads), []
    for meter, row in rows.items():
        load, unfit = training_load(readings[row], plan)
        if not unfit:
            with _left_to_the_meters_own_fit():
                samples.append([meter, stage.kind.sample(load, plan, n_rows, meter_rng(stage.seed, meter))])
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
        if not unfit:
            with _left_to_the_meters_own_fit():
                states[str(row)] = stage.kind.fit_part(
                    part, load, plan, meter_rng(stage.seed, meter).spawn(part + 1)[part]
                )
    write_bundle(target, states)


def _fit_meters(stage: _Stage, shared_name: str | None, n_parts: int, batch: Batch) -> None:
    summary = stage.work / f"summary-{batch.number}"
    if summary.exists() and (stage.model / f"meters-{batch.number}").exists():
        return
    plan, loads = stage.window.plan, stage.window.read(batch.loads)
    shared = _read_shared(stage.model, shared_name)
    by_part, models = [read_bundle(stage.work / f"part-{batch.number}-{part}") for part in range(n_parts)], []
    for row, (meter, load) in enumerate(zip(batch.ids, loads, strict=True)):
        parts = [states[str(row)] for states in by_part] if all(str(row) in states for states in by_part) else []
        models.append(fit_meter(stage.kind, load, plan, meter_rng(stage.seed, meter), shared, parts=parts))
    _write_models(stage.model / f"meters-{batch.number}", batch.ids, models)
    profiles = [model.profile for model in models if model.profile is not None]
    content = {
        "weights": np.array([model.weight for model in models]),
        "series": contributions(batch.members, loads, models, plan.clock),
        "statuses": [model.status for model in models],
        "failures": {meter: model.error for meter, model in zip(batch.ids, models, strict=True) if model.error},
        "profiles": sum(profiles),
        "n_profiles": len(profiles),
    }
    write_bundle(summary, content)


def _fit_groups(stage: _Stage, number: int) -> None:
    target = stage.model / f"groups-{number}"
    if target.exists():
        return
    part, plan = read_bundle(stage.work / f"group-loads-{number}"), stage.window.plan
    models = [
        fit_meter(stage.kind, load, plan, meter_rng(stage.seed, name), {})
        for name, load in zip(part["names"], part["loads"], strict=True)
    ]
    _write_models(target, part["names"], models, members=dict(zip(part["names"], part["members"], strict=True)))
