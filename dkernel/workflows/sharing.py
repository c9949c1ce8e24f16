"""Fitting what the meters of a fleet share, from a sample of them."""

from functools import partial
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.forecasting.meter import training_load
from dkernel.forecasting.seeds import meter_hash, meter_rng
from dkernel.forecasting.transform import Transform
from dkernel.store.arrays import digest
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.tiles import LoadSlice
from dkernel.workflows.fit_tasks import FitStage
from dkernel.workflows.fleet import Fleet


def fit_shared(fleet: Fleet, stage: FitStage, runner: Runner) -> str | None:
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


def _sample(stage: FitStage, n_rows: int, item: tuple[Path, LoadSlice, dict[str, int]]) -> None:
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
        if (sample := stage.early(meter, step)) is not None:
            samples.append([meter, sample])
    write_bundle(path, samples)


def _fit_samples(stage: FitStage, paths: list[Path]) -> str | None:
    name = f"shared-{digest(stage.work.parts[-2:], stage.window.stop)}"
    if not (stage.model / name).exists():
        samples = dict(pair for path in paths for pair in read_bundle(path))
        shared = stage.kind.fit_shared([samples[meter] for meter in sorted(samples)], np.random.default_rng(stage.seed))
        if shared is None:
            return None
        write_bundle(stage.model / name, shared)
    return name
