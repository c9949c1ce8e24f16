"""What a model's tasks cost, and why they failed. Tasks write it down, so that it outlives an interruption."""

import json
import os
import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dkernel.cluster.runner import Runner
from dkernel.forecasting.comparison.libraries import Library
from dkernel.forecasting.comparison.wrappers import noting_failures


@dataclass(frozen=True, kw_only=True)
class MeteredRunner(Runner):
    """A runner for the model `name`, whose tasks add their CPU time to a ledger in `folder`."""

    name: str
    folder: Path
    libraries: tuple[Library, ...]

    def run(self, stage: str, task: Callable[[Any], Any], items: Sequence[Any], **options: Any) -> list[Any]:
        self.folder.mkdir(parents=True, exist_ok=True)
        metered = partial(_metered, self.folder, self.libraries, task)
        return super().run(f"{self.name}: {stage}", metered, items, **options)


def read_ledger(folder: Path) -> tuple[float, str | None]:
    """The CPU seconds of all tasks, and the first reason for a failed forecast."""
    records = []
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_bytes().splitlines():
            with suppress(ValueError):  # A killed worker may have left half a line.
                records.append(json.loads(line))
    return sum(seconds for seconds, _ in records), next((reason for _, reason in records if reason), None)


def _metered(folder: Path, libraries: tuple[Library, ...], task: Callable[[Any], Any], item: Any) -> Any:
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
