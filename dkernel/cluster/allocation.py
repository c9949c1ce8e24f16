"""Workers on every node of one SLURM allocation."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dkernel.cluster import slurm
from dkernel.cluster.base import Cluster, SbatchOptions, check_counts, check_memory
from dkernel.cluster.hub import WORKER_ENVIRONMENT, Hub, host_argument, hub, last_words
from dkernel.cluster.local import Local
from dkernel.cluster.pool import JobPool
from dkernel.cluster.processes import ONE_THREAD
from dkernel.cluster.runner import Runner
from dkernel.cluster.script import ENVIRONMENT, batch_script
from dkernel.errors import RunError

_GRACE_SECONDS = 10


@dataclass(frozen=True, kw_only=True)
class Allocation(Cluster):
    """``kind = "allocation"``: one SLURM job, with a worker on each of its CPUs.

    Inside a job, as under `dkernel submit`, that job is used. Elsewhere one is asked for.

    Attributes
    ----------
    cpus : int
        On each node.
    memory_limit : str
        For each worker, such as "4GB"; "auto" shares out what the job may use.
    interface : str or None
        The network that the nodes share, such as "ib0". By default, that of this host's name.
    shared_temp_directory : str
        Where the temporary certificates go. Every node must see it.
    """

    timeout: str = "1h"
    nodes: int = 1
    cpus: int = 2
    memory_limit: str = "auto"
    interface: str | None = None
    shared_temp_directory: str = "~/.cache/dkernel"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(nodes=self.nodes, cpus=self.cpus)
        check_memory(self.memory_limit)
        for name in self.sbatch:
            if name.replace("_", "-") in (*self._resources(), "ntasks"):
                raise ValueError(f"sbatch.{name} follows from nodes and cpus. Set those instead.")

    def _resources(self) -> SbatchOptions:
        return {"nodes": self.nodes, "ntasks-per-node": 1, "cpus-per-task": self.cpus}

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        # Under salloc this process has a job but is not on its node.
        nodes, on_node = int(os.environ.get("SLURM_JOB_NUM_NODES", 0)), "SLURMD_NODENAME" in os.environ
        cpus = min(self.cpus, int(os.environ.get("SLURM_CPUS_ON_NODE", self.cpus)))
        if nodes == 1 and on_node:
            with Local(workers=cpus, memory_limit=self.memory_limit, timeout=self.timeout).runner() as runner:
                yield runner
            return
        with hub(self.shared_temp_directory, self.interface) as started:
            supplier = _Step(started, self._srun(started, nodes, cpus)) if nodes else self._pool(started)
            with supplier.open():
                yield Runner(
                    started.client, patience=self.patience, supplier=supplier, asked=(nodes or self.nodes) * cpus
                )

    def _srun(self, started: Hub, nodes: int, cpus: int) -> list[str]:
        """The command that starts workers on every node. Those of one node may die without the rest."""
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", started.address, *started.worker_arguments]
        worker += [f"--nworkers={cpus}", "--nthreads=1", f"--memory-limit={self.memory_limit}", "--death-timeout=120"]
        network = host_argument(started.address, shlex.quote(sys.executable))
        network = shlex.quote(f"--interface={self.interface}") if self.interface else network
        step = [f"--nodes={nodes}", f"--ntasks={nodes}", f"--cpus-per-task={cpus}", "--kill-on-bad-exit=0", "--wait=0"]
        settings = [f"{name}={value}" for name, value in (ONE_THREAD | WORKER_ENVIRONMENT).items()]
        named = ["bash", "-c", f'exec "$@" {network} --name "$SLURM_JOB_ID-$SLURM_PROCID"', "worker"]
        return ["srun", *step, "--no-kill", "--export=ALL", "env", *settings, *named, *worker]

    def _pool(self, started: Hub) -> JobPool:
        options = self.job_options | {"output": slurm.log_pattern(started.folder, "workers")}
        lines = [*self.prologue, *ENVIRONMENT, f"exec {shlex.join(self._srun(started, self.nodes, self.cpus))}"]
        return JobPool(started, batch_script(options, lines), 1, 1, self.nodes * self.cpus)


class _Step:
    """Workers as a step of the job that this process already has."""

    def __init__(self, started: Hub, command: list[str]) -> None:
        self.hub, self.command = started, command

    @contextmanager
    def open(self) -> Iterator[None]:
        with (self.hub.folder / "step.log").open("wb") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            yield
        finally:
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_GRACE_SECONDS)
            self.process.kill()

    def tend(self, tasks: int) -> None:
        if self.process.poll() is not None:
            raise RunError(f"The workers have all ended. {self.explain()} Finished batches are kept.")

    def explain(self) -> str:
        cure = f"Check that the job has the cpus that the cluster file names, and can reach {self.hub.address}."
        return f"{last_words(self.hub.folder)} {cure}".strip()
