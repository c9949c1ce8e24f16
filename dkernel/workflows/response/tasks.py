"""The tasks of `dkernel response`. Each studies some series whole, or does one step of a study that is split."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dkernel.analysis.response.counterfactual import CrossFit, PastDays
from dkernel.analysis.response.simulation import Simulator
from dkernel.analysis.response.study import Experiment, list_queries, study
from dkernel.engine.covariates.locations import Location
from dkernel.engine.fit.parts import SplitStage
from dkernel.engine.fleet import Batch
from dkernel.engine.groups import write_members, write_shares
from dkernel.engine.window import Window
from dkernel.forecasting.fit_series import fit_series, meter_hash, meter_rng, unfit_reason
from dkernel.forecasting.kinds.base import State
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.reconciliation import contributions
from dkernel.job.analysis import Response
from dkernel.store.files.bundle import read_bundle, write_bundle

_FEWEST_QUERIES = 3  # of a task, which has first to read the model


@dataclass(frozen=True, kw_only=True)
class StudyStage(SplitStage):
    """Settings for the tasks. A series' Monte Carlo goes in up to `n_shares` tasks; with 0, it is not split off."""

    experiment: Experiment
    settings: Response
    past: Window
    ahead: Window | None
    steered: str | None
    omitted: frozenset[int]
    n_shares: int = 0

    def days(self, location: Location) -> PastDays:
        """The days that a series is studied on."""
        return self.past.plan_at(location).derived(PastDays, self.experiment.origin)

    def path(self, what: str, name: str, share: int = 0) -> Path:
        """Where a step of one series' split study is kept."""
        return self.work / f"{what}-{meter_hash(name):x}-{share}"


class Series(NamedTuple):
    """A meter or a group to study."""

    name: str
    load: np.ndarray
    location: Location


@dataclass(frozen=True)
class Source:
    """The series of one task: a batch of meters, or else the bundle of groups of this number."""

    number: int
    batch: Batch | None = None

    @property
    def label(self) -> str:
        """Its name in the work folder."""
        return f"{'meters' if self.batch else 'groups'}-{self.number}"

    def read(self, stage: StudyStage, screened: Counter[str] | None = None) -> tuple[list[Series], list[Series]]:
        """All of its series, and those that are to be studied."""
        if self.batch is None:
            groups = read_bundle(stage.work / f"group-loads-{self.number}")
            series = list(map(Series, groups["names"], groups["loads"], map(Location.of, groups["locations"])))
            return series, series
        loads = stage.past.read(self.batch.loads, screened)
        series = list(map(Series, self.batch.ids, loads, map(stage.past.locate, self.batch.ids, loads)))
        rows = enumerate(self.batch.loads.rows if stage.settings.level == "all" else ())
        return series, [series[i] for i, row in rows if row not in stage.omitted]


def split_fits(stage: StudyStage, source: Source) -> str:
    """Write the inputs of the parts of each series' first model, and return their label."""
    parts = {
        name: stage.early(name, partial(CrossFit.split, stage.kind, load, stage.days(location)))
        for name, load, location in source.read(stage)[1]
    }
    stage.write_parts(source.label, parts)
    return source.label


def fit_models(stage: StudyStage, has_parts: bool, source: Source) -> dict[str, int]:
    """Write each series' models and its shares of queries, and return the counts of those."""
    parts = stage.read_parts(source.label) if has_parts else {}
    counts = {}
    for series in source.read(stage)[1]:
        if not unfit_reason(series.load, stage.past.plan):
            step = partial(_fit_model, stage, series, parts.get(series.name, ()))
            counts[series.name] = stage.early(series.name, step) or 0
    return counts


def answer_queries(stage: StudyStage, item: tuple[str, int]) -> None:
    """Answer one share of a series' queries."""
    name, share = item
    saved = read_bundle(stage.path("model", name))
    model = CrossFit.from_state(stage.kind, stage.days(Location.of(saved["location"])), saved["model"])
    simulate = Simulator(model, stage.experiment.variable, stage.experiment.ages(model))
    queries = read_bundle(stage.path("queries", name, share))
    answers = stage.early(name, lambda: [simulate(query) for query in queries], share)
    write_bundle(stage.path("answers", name, share), answers)


def study_series(stage: StudyStage, counts: dict[str, int], source: Source) -> tuple[Path, Counter[str]]:
    """Write the results of some series, of which those in `counts` have so many shares of answers.

    A batch of meters also writes what it adds to its groups.
    """
    screened, plan, batch = Counter[str](), stage.past.plan, source.batch
    every, studied = source.read(stage, screened)
    if batch and len(batch.groups):
        loads = [series.load for series in every]
        models = [fit_series(Profile(), load, plan, np.random.default_rng(stage.seed), {}) for load in loads]
        write_shares(stage.work, batch, {"series": contributions(batch.members, loads, models, plan.clock)})
        weights = np.array([model.weight for model in models])
        write_members(stage.work, batch, weights, [own.location.saved for own in every])
    results = [_study(stage, own, counts.get(own.name, 0)) for own in studied]
    write_bundle(stage.work / source.label, results)
    return stage.work / source.label, screened


def _fit_model(stage: StudyStage, series: Series, parts: Sequence[State]) -> int:
    name, load, location = series
    rng = meter_rng(stage.seed, name)
    model = CrossFit.of(stage.kind, load, stage.days(location), rng, parts)
    write_bundle(
        stage.path("model", name), {"model": model.state, "rng": rng.bit_generator.state, "location": location.saved}
    )
    queries = list_queries(stage.experiment, model, rng)
    count = min(stage.n_shares, -(-len(queries) // _FEWEST_QUERIES))
    for share, numbers in enumerate(np.array_split(np.arange(len(queries)), count)):
        write_bundle(stage.path("queries", name, share), [queries[number] for number in numbers])
    return count


def _study(stage: StudyStage, series: Series, n_shares: int) -> dict[str, Any]:
    name, load, location = series
    ahead, wanted = None if stage.ahead is None else stage.ahead.plan_at(location), None
    if ahead is not None and name == stage.steered:
        wanted = stage.settings.wanted_at(ahead.clock.slot[ahead.target] * ahead.clock.grid.step)
    rng, answered = meter_rng(stage.seed, name), None
    shares = [read_bundle(stage.path("answers", name, share)) for share in range(n_shares)]
    # A series that gave trouble in any step is studied whole, which records what went wrong.
    if shares and all(shares):
        saved = read_bundle(stage.path("model", name))
        rng.bit_generator.state = saved["rng"]
        answered = CrossFit.from_state(stage.kind, stage.days(location), saved["model"]), chain(*shares)
    result = study(stage.experiment, load, stage.past.plan_at(location), rng, ahead, wanted, answered)
    return vars(result) | {"meter": name}
