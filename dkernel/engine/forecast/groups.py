"""The task that forecasts some groups, from the sums of their meters' shares."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from dkernel.engine.forecast.stage import ForecastStage, View
from dkernel.engine.groups import GroupBatch, Members, add_shares, read_members
from dkernel.engine.model_io import unpack_models
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.forecast_series import BY_MODEL
from dkernel.forecasting.intervals.fallback import logistic_quantiles, summed_width
from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.reconciliation import group_loads, lone_departure
from dkernel.store.files.bundle import read_bundle, write_bundle

_LARGEST_DEPARTURE = 0.25  # of the weight of a group


def forecast_groups(stage: ForecastStage, item: tuple[GroupBatch, list[int]]) -> dict[str, Any]:
    """Write what the groups' own models say. The item has the numbers of the version's bundles that hold those.

    Returns its notes, with each group's own forecast less the sum of its meters': NaN where it has none.
    """
    target = stage.work / f"group-forecasts-{item[0].number}"
    if not target.exists():
        write_bundle(target, _forecast(stage, *item))
    # Read back, since a second run of the task may fare otherwise, and the meters must move as the bundle says.
    return read_bundle(target)["notes"]


def _forecast(stage: ForecastStage, groups: GroupBatch, bundles: list[int]) -> dict[str, Any]:
    plan = stage.window.plan
    sums, members = add_shares(stage.shares, groups), read_members(stage.shares, groups)
    models, fitted_members, shared = _read_models(stage, bundles)
    rows = [i for i, name in enumerate(groups.names) if name in models]
    names = [groups.names[i] for i in rows]
    loads = [_group_views(sums["series"][:, i], members[i]) for i in rows]
    made = stage.forecast_each(names, [models[name] for name in names], loads, shared)

    own = np.full(sums["forecast"].shape, np.nan)
    offsets, naive = np.full((len(own), len(stage.levels), len(plan)), np.nan), np.full((len(own), 2), np.nan)
    for i, name, forecast, source, quantiles in zip(
        rows, names, made.forecast, made.source, made.quantiles, strict=True
    ):
        own[i] = np.where((source == BY_MODEL) & (members[i].digest == fitted_members[name]), forecast, np.nan)
        offsets[i], naive[i] = quantiles, (models[name].naive_error, models[name].naive_rmse)
    own[_has_departed(sums["departure"], np.array([group.weight for group in members]), plan)] = np.nan
    offsets = _offsets(stage, sums["widths"], offsets - own[:, None]) if len(stage.levels) else offsets
    notes = {"failures": made.failures, "covariates": made.notes.saved, "disagreement": own - sums["forecast"]}
    return {"has_own": ~np.isnan(own), "naive": naive, "offsets": offsets, "notes": notes}


def _read_models(
    stage: ForecastStage, numbers: list[int]
) -> tuple[dict[str, MeterModel], dict[str, str], dict[str, State]]:
    """The models in these bundles, the digests of the members that they were fitted on, and their shared states."""
    models, members, shared = dict[str, MeterModel](), dict[str, str](), dict[str, State]()
    for number in numbers:
        bundle = read_bundle(stage.model / f"groups-{number}")
        own, states = unpack_models(bundle, stage.model)
        models |= own
        members |= bundle["members"]
        shared |= states
    return models, members, shared


def _group_views(sums: np.ndarray, members: Members) -> tuple[np.ndarray, list[View]]:
    """A group's series, and how it stood at the cutoffs at which any of its members' did not."""
    revisions, weight = [revision for member in members for revision in member.revisions], members.weight
    by_cutoff, by_revisions = defaultdict(list), defaultdict(list)
    for number, (cutoffs, _, _) in enumerate(revisions):
        for cutoff in cutoffs:
            by_cutoff[cutoff].append(number)
    for cutoff, numbers in by_cutoff.items():
        by_revisions[tuple(numbers)].append(cutoff)

    def series(numbers: Iterable[int]) -> np.ndarray:
        revised = sums.copy()
        for _, start, change in (revisions[number] for number in numbers):
            revised[:, start : start + change.shape[1]] += change
        return group_loads(revised[:, None], np.array([weight]))[0]

    return series(()), [(cutoffs, series(numbers)) for numbers, cutoffs in by_revisions.items()]


def _has_departed(moments: np.ndarray, weights: np.ndarray, plan: Plan) -> np.ndarray:
    """For each group and row: whether at its origin a large member has left the level that the group was fitted on.

    The two would disagree over that one meter, and reconciliation would spread the difference over the others.
    """
    _, starts, origin, counts = np.unique(plan.origin, return_index=True, return_inverse=True, return_counts=True)
    squares = np.add.reduceat(lone_departure(moments, weights), starts, axis=1) / counts
    return squares[:, origin] > _LARGEST_DEPARTURE**2


def _offsets(stage: ForecastStage, widths: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Each group's quantiles less its forecast.

    Its own model's are widened for the meters outside its series. With none, its meters' widths add
    as those of weakly correlated errors do.
    """
    everyone, outside = (summed_width(*sums)[:, None] for sums in widths)
    width = np.maximum(own[:, -1:] - own[:, -2:-1], np.finfo(np.float32).tiny)
    summed = everyone / 2 * logistic_quantiles(stage.levels)[:, None]
    return np.where(np.isnan(own), summed, own * np.hypot(1, outside / width))
