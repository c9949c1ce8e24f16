"""Fitting a fleet into a model version. `train` publishes the result, and `backtest` only uses it."""

from collections import Counter, defaultdict
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.store.arrays import digest
from dkernel.store.atomic import duplicate
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.versions import Version
from dkernel.workflows.crashes import CrashGuard
from dkernel.workflows.fit_tasks import FitStage, fit_groups, fit_meters, fit_part
from dkernel.workflows.fleet import Fleet, Window
from dkernel.workflows.job import Job
from dkernel.workflows.renewal import Renewal
from dkernel.workflows.sharing import fit_shared
from dkernel.workflows.sums import GroupSums
from dkernel.workflows.workspace import package_versions

_MOST_PART_TASKS = 2000  # With more, the batches fill a cluster by themselves.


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
    stage = FitStage(
        kind=job.kind, window=window, seed=job.seed, work=work, guard=CrashGuard.new(work), renewal=renewal
    )
    if renewal and renewal.shared:
        shared = renewal.shared
        if shared["name"]:
            duplicate(renewal.previous / shared["name"], stage.model / shared["name"])
    else:
        # The held-out readings must not reach a candidate through what it shares.
        name = fit_shared(fleet, replace(stage, window=renewal.fitting) if renewal else stage, runner)
        shared = {"name": name, "stop": window.stop, "meters": len(meters)}
    size = fleet.batch_size(len(meters), light=bool(renewal and renewal.shared))
    batches = fleet.batches(size)
    # Parts are searches, on the readings as they are.
    n_parts = stage.kind.n_parts(fleet.grid) if stage.kind.transform == "none" and not renewal else 1
    n_parts = n_parts if n_parts > 1 and len(batches) * n_parts <= _MOST_PART_TASKS else 0
    stage.run(runner, "fit parts", fit_part, [(batch, part) for batch in batches for part in range(n_parts)])
    stage.run(runner, "fit meters", fit_meters, batches, shared["name"], n_parts)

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
    stage.run(runner, "fit groups", fit_groups, range(len(parts)))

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
