"""Running one stage of a workflow as tasks."""

import time
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dkernel.cluster.forked import ForkedWorkers
from dkernel.errors import InputError, RunError
from dkernel.timegrid import Span

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, its finished tasks and its total."""

_GLANCE_SECONDS = 1.0
_DEATHS_A_CHANCE = 4  # Dask gives up on a task after so many.


class Supplier(Protocol):
    """Whatever keeps a cluster in workers."""

    def tend(self, tasks: int) -> None:
        """Start and stop workers to suit this many unfinished tasks. Raises RunError if it cannot."""

    def explain(self) -> str:
        """Why there may be no workers, and what to do about it."""


@dataclass(frozen=True)
class Runner:
    """A cluster, where to report progress, and for how many seconds to wait while it has no worker.

    With no client, tasks run on the `forked` workers, or else in this process.
    """

    client: "Client | None" = None
    progress: Progress | None = None
    patience: int = 600
    supplier: Supplier | None = None
    asked: int = 0
    forked: ForkedWorkers | None = None

    @property
    def workers(self) -> int:
        """How many tasks can run at once, when all the workers that were `asked` for have come."""
        if self.forked:
            return self.forked.count
        return max(self.asked, sum(self.client.nthreads().values())) if self.client else 1

    def run(
        self, stage: str, task: Callable[[T], R], items: Sequence[T], *, culprits: Callable[[], int] = int
    ) -> list[R]:
        """``[task(item) for item in items]``, on the cluster with one BLAS thread a task.

        A task may run twice, so it must write its results in one step, and return little.

        A task that was on a few workers as they died may not have been the cause. It gets a second
        chance, and more while the count of `culprits` grows.
        """
        report = self.progress or (lambda stage, done, total: None)
        if not items:
            return []
        report(stage, 0, len(items))
        results, losses = dict[int, R](), Counter[tuple[int, int]]()

        def on_loss(index: int, deaths: int = 1) -> None:
            losses[attempt := (index, culprits())] += deaths
            if losses[attempt] > _DEATHS_A_CHANCE:
                raise RunError(
                    f"A task of the stage {stage!r} kept killing its worker, most likely by running out of "
                    "memory. Lower batch_size in the job, or give each worker more memory."
                )

        if self.client:
            coming = self._on_dask(self.client, task, items, partial(on_loss, deaths=_DEATHS_A_CHANCE))
        elif self.forked:
            coming = self.forked.results(partial(_single_threaded, task), items, on_loss)
        else:
            coming = ((index, _single_threaded(task, item)) for index, item in enumerate(items))
        with closing(coming):
            for index, result in coming:
                results[index] = result
                report(stage, len(results), len(items))
        return [results[index] for index in range(len(items))]

    def _on_dask(
        self, client: "Client", task: Callable[[T], R], items: Sequence[T], on_loss: Callable[[int], None]
    ) -> Generator[tuple[int, R], None, None]:
        from distributed import Future, KilledWorker

        pending, ended = dict[Future, int](), SimpleQueue[Future]()
        watch = _Watch(self, client)

        def submit(indices: Sequence[int]) -> None:
            futures = client.map(_Call.run, [_Call(task, items[index]) for index in indices], pure=False)
            pending.update(zip(futures, indices, strict=True))
            for future in futures:
                future.add_done_callback(ended.put)

        try:
            submit(range(len(items)))
            while pending:
                watch.glance(len(pending))
                try:
                    future = ended.get(timeout=_GLANCE_SECONDS)
                except Empty:
                    continue
                index = pending[future]
                try:
                    result, trouble = future.result(timeout=_GLANCE_SECONDS)
                except TimeoutError:
                    ended.put(future)  # Its worker left with the result, so it is running again.
                    continue
                except KilledWorker:
                    on_loss(index)
                    submit([index])
                else:
                    if trouble:
                        raise trouble
                    yield index, result
                del pending[future]
                future.release()
        except CancelledError as error:
            raise _lost_scheduler() from error
        finally:
            if pending:
                with suppress(Exception):  # The scheduler may be what failed.
                    client.cancel(list(pending))


class _Watch:
    """Notices a cluster that has gone without workers for too long."""

    def __init__(self, runner: Runner, client: "Client") -> None:
        self.runner, self.client = runner, client
        self.staffed = time.monotonic()
        self.due = self.staffed + (runner.supplier is None) * _GLANCE_SECONDS

    def glance(self, tasks: int) -> None:
        runner, now = self.runner, time.monotonic()
        if now < self.due:
            return
        self.due = now + _GLANCE_SECONDS
        if runner.supplier:
            runner.supplier.tend(tasks)
        try:
            if self.client.status != "running":
                raise ConnectionError
            if self.client.nthreads():
                self.staffed = now
        except OSError as error:
            raise _lost_scheduler() from error
        if now - self.staffed > runner.patience:
            cure = runner.supplier.explain() if runner.supplier else "Start some workers for its scheduler."
            raise RunError(
                f"The cluster has had no worker for {Span(runner.patience)}; timeout in the cluster file sets "
                f"that wait. {cure} Finished batches are kept for the next run."
            )


def _lost_scheduler() -> RunError:
    return RunError("The Dask scheduler went away or cancelled the tasks. Run again: finished batches are kept.")


@dataclass(frozen=True)
class _Call:
    task: Callable[[Any], Any]
    item: Any

    def run(self) -> tuple[Any, Exception | None]:
        """The result, or an error that is owed one plain message: Dask would log its traceback."""
        try:
            return _single_threaded(self.task, self.item), None
        except (OSError, InputError, RunError) as error:
            return None, error


def _single_threaded(task: Callable[[T], R], item: T) -> R:
    # In the caller's own process too, a task meets NumPy's default handling of errors.
    with _thread_pools().limit(limits=1), np.errstate(all="warn", under="ignore"):
        return task(item)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()
