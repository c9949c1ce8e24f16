"""Running one stage of a workflow as Dask tasks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from distributed import Client, KilledWorker, as_completed
from threadpoolctl import ThreadpoolController

from dkernel.errors import RunError

T = TypeVar("T")
R = TypeVar("R")

Progress = Callable[[str, int, int], None]
"""Called with a stage's name, its finished tasks and its total."""


@dataclass(frozen=True)
class Runner:
    """A cluster, and where to report progress."""

    client: Client
    progress: Progress | None = None

    def run(self, stage: str, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """``[task(item) for item in items]``, on the cluster with one BLAS thread a task.

        A task may run twice, so it must write its results in one step, and return little.
        """
        report = self.progress or (lambda stage, done, total: None)
        if not items:
            return []
        report(stage, 0, len(items))
        futures = self.client.map(_Call.run, [_Call(task, item) for item in items], pure=False)
        results = {}
        try:
            for future, result in as_completed(futures, with_results=True, loop=self.client.loop):
                results[future.key] = result
                report(stage, len(results), len(items))
        except KilledWorker as error:
            raise RunError(
                f"A task of the stage {stage!r} kept killing its worker, most likely by running out of memory. "
                "Lower batch_size in the job, or give each worker more memory."
            ) from error
        finally:
            self.client.cancel([future for future in futures if not future.done()])
        return [results[future.key] for future in futures]


@dataclass(frozen=True)
class _Call:
    task: Callable[[Any], Any]
    item: Any

    def run(self) -> Any:
        with _thread_pools().limit(limits=1):
            return self.task(self.item)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()
