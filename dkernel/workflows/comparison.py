"""A backtest of several models: each is replayed on the same origins, and then set against the job's own."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.workflows.blocks import Block
from dkernel.workflows.contenders import contenders
from dkernel.workflows.fleet import Fleet
from dkernel.workflows.metering import MeteredRunner, read_ledger
from dkernel.workflows.ranking import Outcome, Standing, origin_losses, rank
from dkernel.workflows.replay import COMPARED, RANKING, Replay, Scored
from dkernel.workflows.tables import write_tables


class Comparison:
    """The job's model and those of `compare`. It is used as a `Replay` is."""

    def __init__(self, fleet: Fleet, compare: Any) -> None:
        self._fleet, self._contenders, self._replays = fleet, contenders(fleet, compare), []
        for contender in self._contenders:
            view = copy(fleet)  # The store and its groups are read once.
            view.job = contender.job
            self._replays.append(Replay(view))
        self.origins = self._replays[0].origins

    def run(self, work: Path, runner: Runner) -> list[Iterator[Block]]:
        """Run every model's tasks. Each has a folder of its own, so it resumes whatever else is compared."""
        self._folders, streams = [work / contender.key for contender in self._contenders], []
        for contender, replay, folder in zip(self._contenders, self._replays, self._folders, strict=True):
            name, libraries = contender.job.kind_name, contender.libraries
            metered = MeteredRunner(**vars(runner), name=name, folder=folder / "ledger", libraries=libraries)
            streams.append(replay.run(folder, metered))
        return streams

    def write(self, streams: Sequence[Iterable[Block]], target: Path) -> Scored:
        """Write the job's own forecasts to `target`, and the rest and the ranking to its output folder."""
        job, zone = self._fleet.job, self._fleet.grid.timezone
        outcomes, results, paths = dict[str, Outcome](), list[Scored](), {}
        for replay, blocks, folder in zip(self._replays, streams, self._folders, strict=True):
            name, standing = replay.fleet.job.kind_name, Standing()
            path = paths[name] = job.output / COMPARED / f"{name}.parquet" if results else target
            results.append(replay.write(self._weighed(blocks, standing, is_own=not results), path))
            seconds, error = read_ledger(folder / "ledger")
            outcomes[name] = Outcome(standing, results[-1].scores, seconds, replay.failure or error)
        ranking = rank(outcomes, job.data.max_failed)
        write_tables(job.output / COMPARED / "scores.csv", (_scores(*item) for item in outcomes.items()), zone)
        write_tables(job.output / RANKING, [pa.table(ranking.reset_index())], zone)
        return results[0]._replace(ranking=ranking, paths=paths)

    def _weighed(self, blocks: Iterable[Block], standing: Standing, is_own: bool) -> Iterator[Block]:
        """`blocks`, added to `standing` as they pass. The losses of the job's own model wait on disk."""
        for number, block in enumerate(blocks):
            losses, path = origin_losses(block, self._fleet.job.forecast.quantiles), self._folders[0] / f"loss-{number}"
            if is_own:
                write_bundle(path, losses)
            standing.add(block, losses, losses if is_own else read_bundle(path))
            yield block


def _scores(name: str, outcome: Outcome) -> pa.Table:
    table = pd.concat([outcome.scores, outcome.standing.tests], axis=1).reset_index()
    table.insert(0, "model", name)
    return pa.table(table)
