"""A Dask cluster of processes on this machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import dask
from distributed import Client, LocalCluster

from dkernel.cluster.kinds.base import Cluster, SbatchOptions, check_counts, check_memory
from dkernel.cluster.processes import KEEP_MEMORY, ONE_THREAD, start_method, usable_cpus
from dkernel.cluster.runner import Runner
from dkernel.solvers.memory import allowed_bytes


@dataclass(frozen=True, kw_only=True)
class Local(Cluster):
    """``kind = "local"``: one single-threaded process for each worker, listening on loopback only.

    Attributes
    ----------
    workers : int or None
        By default, one for each CPU that this process may use.
    memory_limit : str
        For each worker, such as "4GB"; "auto" shares out the machine's, or in a SLURM job the job's.
    """

    workers: int | None = None
    memory_limit: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(workers=self.workers)
        check_memory(self.memory_limit)

    def _resources(self) -> SbatchOptions:
        return super()._resources() | {"cpus-per-task": self.workers or 1}

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        with self.start() as client:
            yield Runner(client, patience=self.patience)

    @contextmanager
    def start(self) -> Iterator[Client]:
        """A client of a new cluster, which is closed on exit."""
        workers = self.workers or usable_cpus()
        settings = {
            "distributed.nanny.pre-spawn-environ": ONE_THREAD | KEEP_MEMORY,
            "distributed.worker.profile.enabled": False,
            # Tasks leave nothing to spill, so a worker that paused for lack of memory would never go on.
            "distributed.worker.memory.pause": False,
            # Otherwise Dask gives up for good on a worker that is down 15 seconds after a death.
            "distributed.deploy.lost-worker-timeout": "52w",
        }
        if method := start_method():
            settings["distributed.worker.multiprocessing-method"] = method
        with (
            dask.config.set(settings),
            TemporaryDirectory(prefix="dkernel-") as spill,
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                # Dask's own "auto" divides by the CPUs that it sees, however few workers there are.
                memory_limit=allowed_bytes() // workers if self.memory_limit == "auto" else self.memory_limit,
                host="127.0.0.1",
                # Dask serves HTTP even without a dashboard, by default on every interface.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                local_directory=spill,
                silence_logs=logging.ERROR,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            client.run(_ignore_missed_heartbeats)
            yield client


def _ignore_missed_heartbeats() -> None:
    """A worker's last heartbeat may meet a scheduler that is closing, and Dask would log a traceback for it.

    A scheduler that is lost during the work is reported by the `Runner`.
    """
    logging.getLogger("distributed.worker").addFilter(lambda record: "during heartbeat" not in str(record.msg))
