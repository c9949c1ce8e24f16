"""Keeping the right number of worker jobs in SLURM's queue.

Dask's own scaling does not replace a job that was cancelled, and cannot see one that died before
its workers connected. So the queue itself is asked: seldom, and not on trust.
"""

import logging
import math
import signal
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from distributed import Scheduler

from dkernel.cluster import slurm
from dkernel.cluster.hub import Hub, last_words
from dkernel.cluster.kinds.attendance import Attendance
from dkernel.cluster.script import Script
from dkernel.errors import RunError

logger = logging.getLogger(__name__)

_POLL_SECONDS = 5.0
_MOST_POLLS_SKIPPED = 24
_IDLE_POLLS = 6
_MOST_FALSE_STARTS = 5


@dataclass
class JobPool:
    """Jobs of one script, whose workers have names that start with their job's id.

    Attributes
    ----------
    fewest, most : int
        The bounds on the count of jobs. Between them it follows the unfinished tasks.
    relief : float
        The seconds that a job runs for before its successor is submitted.
    nodes : int
        Of each job. One that replaces another may start without those that have gone down.
    """

    hub: Hub
    script: Script
    fewest: int
    most: int
    workers_each: int
    relief: float = math.inf
    name: str = "dkernel-worker"
    nodes: int = 1
    _jobs: dict[str, slurm.Queued] = field(default_factory=dict, init=False)
    _connected: set[str] = field(default_factory=set, init=False)
    _false_starts: int = field(default=0, init=False)
    _surplus_polls: int = field(default=0, init=False)
    _hosts: set[str] = field(default_factory=set, init=False)
    _seen: set[str] = field(default_factory=set, init=False)
    _polled: float = field(default=-math.inf, init=False)
    _pause: int = field(default=1, init=False)
    _trouble: str = field(default="", init=False)

    def __post_init__(self) -> None:
        self._attendance = Attendance(self.hub, is_replenished=self.nodes == 1)

    @contextmanager
    def open(self) -> Iterator[None]:
        """Check the script, and leave no job behind however the context ends."""
        self.name += f"-{uuid.uuid4().hex[:8]}"
        slurm.check(self.script.text, self._arguments)
        try:
            with self._attendance.reported():
                yield
        finally:
            with _uninterrupted():
                try:
                    slurm.cancel_named(self.name)
                except RunError as error:
                    logger.warning("Worker jobs may be left (%s). Run `scancel --name=%s`.", error, self.name)

    def tend(self, tasks: int) -> None:
        """Replace jobs that were lost or are near their wall time, and drop those that have no work."""
        workers = self.hub.client.run_on_scheduler(_workers_by_job)
        if not self._connected.issuperset(workers):
            self._connected.update(workers)
            self._false_starts = 0
        wanted = min(max(-(-tasks // self.workers_each), self.fewest), self.most)
        self._attendance.asked = max(self._attendance.asked, wanted * self.workers_each)
        self._attendance.count()
        elapsed = time.monotonic() - self._polled
        # The pause doubles while there is nothing to do, or SLURM will not do it.
        has_news = workers.keys() != self._seen or len(self._serving(elapsed)) != wanted
        if elapsed < _POLL_SECONDS * (1 if has_news and not self._trouble else self._pause):
            return
        self._polled, self._seen = time.monotonic(), set(workers)
        self._pause = min(2 * self._pause, _MOST_POLLS_SKIPPED)
        try:
            self._adjust(wanted, workers, elapsed)
            self._trouble = ""
            self._pause = 1 if has_news else self._pause
        except RunError as error:  # A busy controller or a full quota often passes; the time-out is the judge.
            self._trouble = f"SLURM last said: {error}."
        if self._failing and not workers:
            raise RunError(
                f"{self._false_starts} worker jobs ended before their workers connected. {self.explain()}".strip()
            )

    def explain(self) -> str:
        """Why there may be no workers."""
        if reasons := sorted({job.reason for job in self._jobs.values() if job.state != "RUNNING"} - {""}):
            return f"Its jobs are waiting in SLURM's queue ({', '.join(reasons)}). Ask for less, or wait longer."
        cure = f"Check that the nodes can run this Python, read {self.hub.folder.parent} and reach {self.hub.address}."
        return " ".join(filter(None, (self._trouble, last_words(self.hub.folder), cure)))

    @property
    def _failing(self) -> bool:
        return self._false_starts >= _MOST_FALSE_STARTS

    @property
    def _arguments(self) -> list[str]:
        # The pool replaces a job itself, and a requeued one would be one too many.
        return [*self.script.arguments, f"--job-name={self.name}", "--no-requeue"]

    def _serving(self, elapsed: float = 0) -> list[str]:
        """The jobs that need no successor yet, this many seconds after the last poll."""
        ages = {job: state.seconds + (elapsed if state.state == "RUNNING" else 0) for job, state in self._jobs.items()}
        return [job for job, age in ages.items() if age < self.relief]

    def _poll(self, workers: dict[str, int], elapsed: float) -> None:
        jobs = slurm.queued(self.name)
        # A site may hide jobs from squeue. So one is replaced only when it has no worker, is not found
        # by its id either, and has been cancelled: whatever SLURM says, there are never too many.
        for job in self._jobs.keys() - jobs.keys():
            if job in workers:
                jobs[job] = replace(self._jobs[job], state="RUNNING", seconds=self._jobs[job].seconds + round(elapsed))
            elif not slurm.has_ended(job):
                jobs[job] = self._jobs[job]
            else:
                slurm.cancel(job)
        self._false_starts += len(self._jobs.keys() - jobs.keys() - self._connected)
        self._hosts.update(state.nodes for state in jobs.values() if state.nodes and self.nodes > 1)
        self._jobs = jobs

    def _adjust(self, wanted: int, workers: dict[str, int], elapsed: float) -> None:
        self._poll(workers, elapsed)
        jobs, serving = self._jobs, self._serving()
        if not self._failing and wanted > len(serving):
            lost = len(slurm.down(",".join(self._hosts))) if self._hosts else 0
            size = [f"--nodes={max(self.nodes - lost, 1)}-{self.nodes}"] if lost else []
            for _ in range(wanted - len(serving)):
                jobs[slurm.submit(self.script.text, [*self._arguments, *size])] = slurm.Queued()
            self._pause = 1
        # A short stage between two long ones should not cost the jobs their place.
        self._surplus_polls = self._surplus_polls + 1 if len(serving) > wanted else 0
        if self._surplus_polls >= _IDLE_POLLS:
            idle = sorted((job for job in serving if not workers.get(job)), key=workers.__contains__)
            for job in idle[: len(serving) - wanted]:
                slurm.cancel(job)
                del jobs[job]


def _workers_by_job(dask_scheduler: Scheduler) -> dict[str, int]:
    """For each job that has workers, the count of their tasks."""
    tasks: dict[str, int] = {}
    for worker in dask_scheduler.workers.values():
        job = str(worker.name).partition("-")[0]
        tasks[job] = tasks.get(job, 0) + len(worker.processing)
    return tasks


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """An impatient second Ctrl-C must not stop the cleaning up after the first."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
