"""Where the time of a run's tasks goes, by sampling the stacks of its workers, and the products that they do."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
from distributed import Client, Worker

from dkernel.cluster.kinds.local import Local
from dkernel.solvers.nystroem import Basis, Expansion

# The innermost frame of ours decides what a sample counts as.
PARTS = {
    "kernel blocks and Gram matrices": ("kernels/", "solvers/nystroem"),
    "small linear algebra": ("solvers/",),
    "features": ("forecasting/features", "forecasting/kinds/direct", "forecasting/plan"),
    "reading and writing": ("store/",),
    "other": ("",),
}


def profile(run: Callable[[Client], object]) -> tuple[dict[str, float], float, float]:
    """Each of `PARTS` as a share of the tasks' time; the operations of all kernel blocks, and their seconds."""
    with Local().start() as client:
        client.run(_start_sampling)
        client.run(_start_counting)
        run(client)
        samples = sum(client.run(lambda dask_worker: dask_worker.samples).values(), Counter())
        operations, seconds = sum(client.run(lambda dask_worker: dask_worker.products).values())
    return {part: samples[part] / samples.total() for part in PARTS}, operations, seconds


def _start_sampling(dask_worker: Worker) -> None:
    counts = dask_worker.samples = Counter()

    def sample() -> None:
        while True:
            time.sleep(0.005)
            for thread in list(dask_worker.active_threads):
                frame = sys._current_frames().get(thread)
                while frame is not None and not frame.f_globals.get("__name__", "").startswith("dkernel."):
                    frame = frame.f_back
                if frame is not None:
                    module = frame.f_globals["__name__"].removeprefix("dkernel.").replace(".", "/")
                    counts[next(part for part, paths in PARTS.items() if module.startswith(paths))] += 1

    threading.Thread(target=sample, daemon=True).start()


def _start_counting(dask_worker: Worker) -> None:
    """Only the products that the method needs count: one for the distances, and half a square for a Gram matrix."""
    totals = dask_worker.products = np.zeros(2)

    def counted(function: Callable, per_row: int, X: np.ndarray, *rest: object) -> np.ndarray:
        start, result = time.perf_counter(), function(X, *rest)
        totals[:] += len(X) * per_row, time.perf_counter() - start
        return result

    gram, prepared = Basis.gram, Expansion.prepared
    Basis.gram = lambda basis, *rows: counted(partial(gram, basis), 2 * basis.landmarks.size + basis.size**2, *rows)
    Expansion.prepared = lambda model: partial(counted, prepared(model), 2 * model.centres.size)
