"""Running one stage of a workflow as Dask tasks."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from dkernel.errors import InputError, RunError
from dkernel.timegrid import Span

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, its finished tasks and its total."""

_GLANCE_SECONDS = 1.0


class Supplier(Protocol):
    """Whatever keeps a cluster in workers."""

    def tend(self, tasks: int) -> None:
        """Start and stop workers to suit this many unfinished tasks. Raises RunError if it cannot."""

    def explain(self) -> str:
        """Why there may be no workers, and what to do about it."""


@dataclass(frozen=True)
class Runner:
    """A cluster, where to report progress, and for how many seconds to wait while it has no worker.

    With no client, tasks run in this process.
    """

    client: "Client | None" = None
    progress: Progress | None = None
    patience: int = 600
    supplier: Supplier | None = None
    asked: int = 0

    @property
    def workers(self) -> int:
        """How many tasks can run at once, when all the workers that were `asked` for have come."""
        return max(self.asked, sum(self.client.nthreads().values())) if self.client else 1

    def run(
        self, stage: str, task: Callable[[T], R], items: Sequence[T], *, culprits: Callable[[], int] = int
    ) -> list[R]:
        """``[task(item) for item in items]``, on the cluster with one BLAS thread a task.

        A task may run twice, so it must write its results in one step, and return little.

        Dask gives up on any task that was on a few workers as they died, whether or not it was the
        cause. Such a task gets a second chance, and more while the count of `culprits` grows.
        """
        report = self.progress or (lambda stage, done, total: None)
        if not items:
            return []
        report(stage, 0, len(items))
        if (client := self.client) is None:
            done = []
            for item in items:
                with _thread_pools().limit(limits=1):
                    done.append(task(item))
                report(stage, len(done), len(items))
            return done
        from distributed import Future, KilledWorker

        pending, ended = dict[Future, int](), SimpleQueue[Future]()
        results, losses, watch = dict[int, R](), Counter[tuple[int, int]](), _Watch(self, client)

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
                    results[index], trouble = future.result(timeout=_GLANCE_SECONDS)
                except TimeoutError:
                    ended.put(future)  # Its worker left with the result, so it is running again.
                    continue
                except KilledWorker as error:
                    losses[attempt := (index, culprits())] += 1
                    if losses[attempt] > 1:
                        raise RunError(
                            f"A task of the stage {stage!r} kept killing its worker, most likely by running out of "
                            "memory. Lower batch_size in the job, or give each worker more memory."
                        ) from error
                    submit([index])
                else:
                    if trouble:
                        raise trouble
                    report(stage, len(results), len(items))
                del pending[future]
                future.release()
        except CancelledError as error:
            raise _lost_scheduler() from error
        finally:
            if pending:
                with suppress(Exception):  # The scheduler may be what failed.
                    client.cancel(list(pending))
        return [results[index] for index in range(len(items))]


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
            with _thread_pools().limit(limits=1):
                return self.task(self.item), None
        except (OSError, InputError, RunError) as error:
            return None, error


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()
