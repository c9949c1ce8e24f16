"""A backtest of several models: each is replayed on the same origins, and then set against the job's own."""

import json
import math
import os
import socket
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import Fleet
from dkernel.engine.tables import write_tables
from dkernel.forecasting.blocks import Block
from dkernel.forecasting.comparison.libraries import Library
from dkernel.forecasting.comparison.wrappers import noting_failures
from dkernel.forecasting.evaluation.ranking import Outcome, Standing, origin_losses, rank
from dkernel.store.files.bundle import read_bundle, write_bundle
from dkernel.workflows.backtest.contenders import contenders
from dkernel.workflows.backtest.replay import COMPARED, RANKING, Replay, Scored, Tables


class Comparison:
    """The job's model and those of `compare`. It is used as a `Replay` is."""

    seconds = math.inf  # Another library's fit may kill its process.

    def __init__(self, fleet: Fleet, compare: Any) -> None:
        self._fleet, self._contenders, self._replays = fleet, contenders(fleet, compare), []
        _ = fleet.rules, fleet.readings_end  # All models see the readings as the job's own does.
        for contender in self._contenders:
            view = copy(fleet)
            view.job = contender.job
            self._replays.append(Replay(view))
        self.origins = self._replays[0].origins

    def run(self, work: Path, runner: Runner) -> list[Tables]:
        """Run every model's tasks. Each has a folder of its own, so it resumes whatever else is compared."""
        self._folders = [work / contender.key for contender in self._contenders]
        for contender, replay, folder in zip(self._contenders, self._replays, self._folders, strict=True):
            name, libraries = contender.job.kind_name, contender.libraries
            timed = TimedRunner(**vars(runner), name=name, folder=folder / "ledger", libraries=libraries)
            replay.forecast(folder, timed)
        return [replay.tabulate(runner) for replay in self._replays]

    def write(self, tables: Sequence[Tables], target: Path) -> Scored:
        """Write the job's own forecasts to `target`, and the rest and the ranking to its output folder."""
        job, zone = self._fleet.job, self._fleet.grid.timezone
        outcomes, results, paths = dict[str, Outcome](), list[Scored](), {}
        for replay, table, folder in zip(self._replays, tables, self._folders, strict=True):
            name, standing = replay.fleet.job.kind_name, self._standing(table.own.blocks(), is_own=not results)
            path = paths[name] = job.output / COMPARED / f"{name}.parquet" if results else target
            results.append(replay.write(table, path))
            seconds, error = read_ledger(folder / "ledger")
            outcomes[name] = Outcome(standing, results[-1].scores, seconds, error or replay.failure)
        ranking = rank(outcomes, job.data.max_failed)
        write_tables(job.output / COMPARED / "scores.csv", (_scores(*item) for item in outcomes.items()), zone)
        write_tables(job.output / RANKING, [pa.table(ranking.reset_index())], zone)
        return results[0]._replace(ranking=ranking, paths=paths)

    def _standing(self, blocks: Iterable[Block], is_own: bool) -> Standing:
        """A model's blocks against those of the job's own, whose losses wait on disk."""
        standing = Standing()
        for number, block in enumerate(blocks):
            losses, path = origin_losses(block, self._fleet.job.forecast.quantiles), self._folders[0] / f"loss-{number}"
            if is_own:
                write_bundle(path, losses)
            standing.add(block, losses, losses if is_own else read_bundle(path))
        return standing


def _scores(name: str, outcome: Outcome) -> pa.Table:
    table = pd.concat([outcome.scores, outcome.standing.tests], axis=1).reset_index()
    table.insert(0, "model", name)
    return pa.table(table)


@dataclass(frozen=True, kw_only=True)
class TimedRunner(Runner):
    """A runner for the model `name`, whose tasks add their CPU time to a ledger in `folder`."""

    name: str
    folder: Path
    libraries: tuple[Library, ...]

    def run(self, stage: str, task: Callable[[Any], Any], items: Sequence[Any], **options: Any) -> list[Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        timed = partial(_timed, self.folder, self.libraries, task)
        return super().run(f"{self.name}: {stage}", timed, items, **options)


def read_ledger(folder: Path) -> tuple[float, str | None]:
    """The CPU seconds of all tasks, and the first reason for a failed forecast."""
    records = []
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):  # A killed worker may have left half a line.
                records.append(json.loads(line))
    return sum(seconds for seconds, _ in records), next((reason for _, reason in records if reason), None)


def _timed(folder: Path, libraries: tuple[Library, ...], task: Callable[[Any], Any], item: Any) -> Any:
    for library in libraries:  # Before the clock starts: importing is no part of a model's cost.
        library.load("The worker")
    start = _cpu_seconds()
    with noting_failures() as reasons:
        result = task(item)
    record = [_cpu_seconds() - start, reasons[0] if reasons else None]
    # A file for each thread, since appends from several nodes can overwrite each other.
    with (folder / f"{socket.gethostname()}-{threading.get_native_id()}.jsonl").open("a") as ledger:
        ledger.write(f"{json.dumps(record)}\n")
    return result


def _cpu_seconds() -> float:
    """This thread's, and those of the programs that it ran: Prophet fits in one."""
    times = os.times()
    return time.thread_time() + times.children_user + times.children_system
