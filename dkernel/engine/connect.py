"""From the arguments that choose a cluster to a `Runner`. Dask is imported only for work that gains from it."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from dkernel.cluster.forked import ForkedWorkers
from dkernel.cluster.processes import start_method, usable_cpus
from dkernel.cluster.runner import Progress, Runner
from dkernel.errors import InputError
from dkernel.job.parsing import build

if TYPE_CHECKING:
    from distributed import Client

    from dkernel.cluster.kinds.base import Cluster

ClusterFile = str | PathLike[str]

# Workers take up to a second to start, and two of them halve the rest. Dask takes a second more.
_SMALL_SECONDS = 2.0
_SHORT_SECONDS = 60.0  # for each CPU


@contextmanager
def running(
    client: "Client | Runner | None",
    cluster: ClusterFile | None,
    workers: int | None,
    progress: Progress | None,
    seconds: float = math.inf,
) -> Iterator[Runner]:
    """The caller's runner, one on the caller's client, or one on a cluster that lives as long as the context.

    If the caller has chosen none of them, an estimate of the work in `seconds` of one CPU's time decides. Small work
    runs in this process, where a task that kills its process ends the command. Short work from the command line
    runs on plain processes, which have no memory limit. So work that may need much memory, or that must outlive
    any task as a night must, gives no estimate.
    """
    if isinstance(client, Runner):
        yield client
        return
    if client is None and cluster is None and workers is None:
        if seconds <= _SMALL_SECONDS:
            with _unwinding_on_signals():
                yield Runner(progress=progress)
            return
        if seconds <= _SHORT_SECONDS * usable_cpus() and start_method():
            with _unwinding_on_signals(), (forked := ForkedWorkers(usable_cpus())).open():
                yield Runner(progress=progress, forked=forked)
            return
    spec = choose_cluster(client, cluster, workers)
    if client is not None:
        yield Runner(client, progress)
        return
    with _unwinding_on_signals(), spec.runner() as runner:
        yield replace(runner, progress=progress)


def choose_cluster(client: "Client | None", cluster: ClusterFile | None, workers: int | None) -> "Cluster":
    """Check the arguments, and return the cluster to start if there is no client."""
    if sum(choice is not None for choice in (client, cluster, workers)) > 1:
        raise InputError("Choose the cluster in one way only: --cluster, --workers or, in Python, a client.")
    if cluster is None:
        from dkernel.cluster.kinds.local import Local

        return build(Local, {"workers": workers})
    from dkernel.engine.cluster_file import load_cluster

    return load_cluster(Path(cluster))


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """End as on Ctrl-C when cancelled or hung up on, so that jobs are cancelled and locks released."""

    def leave(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)
        raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    fatal = [n for n in (signal.SIGTERM, signal.SIGHUP) if is_main and signal.getsignal(n) is signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
