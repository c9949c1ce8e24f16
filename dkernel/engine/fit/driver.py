"""Fitting a fleet into a model version. `train` publishes the result, and `backtest` only uses it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.engine.crash_guard import CrashGuard
from dkernel.engine.fit.nightly import Retraining
from dkernel.engine.fit.parts import fit_part
from dkernel.engine.fit.tasks import (
    FitStage,
    fit_groups,
    fit_meters,
    fit_samples,
    sample_meters,
    split_groups,
    split_meters,
)
from dkernel.engine.fleet import Fleet
from dkernel.engine.groups import group_batches, write_group_loads
from dkernel.engine.runs import package_versions
from dkernel.engine.window import Window
from dkernel.forecasting.fit_series import meter_hash
from dkernel.store.files.arrays import digest
from dkernel.store.files.atomic import duplicate
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.versions import GlobalModel, Meters, Record, Version


def fit_fleet(
    fleet: Fleet, window: Window, work: Path, runner: Runner, retraining: Retraining | None = None
) -> Version:
    """Fit every meter and group. Bundles that an interrupted run left in `work` are not made again.

    With `retraining`, start from an earlier version.
    """
    job, meters = fleet.job, fleet.store.meters
    stage = FitStage(
        kind=job.kind,
        window=window,
        seed=job.seed,
        work=work,
        guard=CrashGuard.new(work),
        retraining=retraining,
        n_parts=job.kind.n_parts(fleet.grid),
    )
    if retraining and retraining.shared:
        shared = retraining.shared
        if shared.name:
            duplicate(retraining.previous / shared.name, stage.model / shared.name)
    else:
        # The held-out readings must not reach a candidate through what it shares.
        name = _fit_global_model(fleet, replace(stage, window=retraining.fitting) if retraining else stage, runner)
        shared = GlobalModel(name, window.stop, len(meters))
    size = fleet.batch_size(len(meters), light=bool(retraining and retraining.shared))
    batches = fleet.batches(size)
    meter_stage = _fit_parts(stage, runner, "", split_meters, batches, shared.name)
    summaries = meter_stage.run(runner, "fit meters", fit_meters, batches, shared.name)

    statuses, failures = Counter[str](), dict[str, str]()
    profiles, n_profiles = np.zeros((2, fleet.grid.slots)), 0
    screened, covariates = Counter[str](), Counter[str]()
    outcomes = defaultdict[str, list[str]](list)
    for batch, summary in zip(batches, summaries, strict=True):
        for row, status in zip(batch.loads.rows, summary["statuses"], strict=True):
            has_ended = fleet.lives.ends.get(row, window.stop) < window.stop
            statuses["excluded" if row in fleet.lives.omitted else "retired" if has_ended else status] += 1
        screened.update(summary["screened"])
        covariates.update(summary["covariates"])
        failures |= summary["failures"]
        for meter, outcome in zip(batch.ids, summary["outcomes"], strict=True):
            outcomes[outcome].append(meter)
        profiles, n_profiles = profiles + summary["profiles"], n_profiles + summary["n_profiles"]

    parts = group_batches(fleet, batches)
    write_group_loads(runner, work, window, parts)
    group_stage = _fit_parts(stage, runner, "groups' ", split_groups, range(len(parts)))
    of_groups = list(chain(*group_stage.run(runner, "fit groups", fit_groups, range(len(parts)))))

    record = Record(
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        packages=package_versions(),
        seed=job.seed,
        content=fleet.content,
        job=job.model_dump(mode="json"),
        grid=fleet.grid,
        first=window.first,
        stop=window.stop,
        origin=window.origins[0],
        meters=Meters(len(meters), digest(meters), size),
        groups={name: part.number for part in parts for name in part.names},
        statuses=dict(statuses),
        failures=failures,
        fleet_profile=(profiles / max(n_profiles, 1)).tolist(),
        shared=shared,
        outcomes={outcome: len(names) for outcome, names in outcomes.items()},
        kept=outcomes.get("kept", []),
        drifted=outcomes.get("drifted", []),
        parent=retraining.previous.name if retraining else None,
        feature_version=window.feature_version,
        settings=job.settings,
        screened=dict(screened),
        covariates=dict(covariates),
        location=list(window.location.saved),
        edited=fleet.store.manifest.edited,
        group_outcomes={name: outcome for name, outcome, _ in of_groups},
        group_failures={name: error for name, _, error in of_groups if error},
    )
    return Version.seal(stage.model, record)


def _fit_parts(
    stage: FitStage, runner: Runner, whose: str, split: Callable[..., str], items: Sequence[Any], *arguments: Any
) -> FitStage:
    """Fit the parts of these items' series, if that is worth while. Returns the stage that finishes their fits."""
    if not stage.is_worth_splitting(len(items)):
        return stage
    labels = stage.run(runner, f"split {whose}fits", split, items, *arguments)
    stage.run(runner, f"fit {whose}parts", fit_part, stage.part_items(labels))
    return replace(stage, is_split=True)


def _fit_global_model(fleet: Fleet, stage: FitStage, runner: Runner) -> str | None:
    """Fit the global model on a sample of meters that their ids decide. Returns its bundle's name."""
    meters, window = fleet.store.meters, stage.window
    n_meters, n_rows = stage.kind.sample_sizes(len(meters), window.stop - window.first)
    if not n_meters:
        return None
    chosen = set(sorted(meters, key=meter_hash)[:n_meters])
    items = []
    for loads in fleet.store.slices(max(CHUNK_METERS, len(meters) // n_meters * fleet.batch_size(n_meters))):
        if rows := {meter: row for row, meter in enumerate(fleet.store.ids(loads)) if meter in chosen}:
            items.append((stage.work / f"samples-{loads.rows.start}", loads, rows))
    stage.run(runner, "sample the fleet", sample_meters, items, n_rows)
    return runner.run("fit the fleet", partial(fit_samples, stage), [[path for path, _, _ in items]])[0]
