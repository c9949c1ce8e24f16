"""Workers on every node of one SLURM allocation."""

import logging
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dkernel.cluster import slurm
from dkernel.cluster.hub import WORKER_ENVIRONMENT, Hub, hub, last_words
from dkernel.cluster.kinds.attendance import Attendance
from dkernel.cluster.kinds.base import Cluster, SbatchOptions, check_counts, check_memory
from dkernel.cluster.kinds.local import Local
from dkernel.cluster.kinds.pool import JobPool
from dkernel.cluster.processes import ONE_THREAD
from dkernel.cluster.runner import Runner
from dkernel.cluster.script import ENVIRONMENT, batch_script
from dkernel.errors import RunError

logger = logging.getLogger(__name__)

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
        The network that the nodes share, such as "ib0". By default, that of this host's name,
        or if that is loopback the one that leads to the other nodes.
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
            if name.replace("_", "-") in ("nodes", "ntasks", "ntasks-per-node", "cpus-per-task"):
                raise ValueError(f"sbatch.{name} follows from nodes and cpus. Set those instead.")

    def _resources(self) -> SbatchOptions:
        # Without no-kill, the loss of any node would end the job.
        return {"nodes": self.nodes, "ntasks-per-node": 1, "cpus-per-task": self.cpus, "no-kill": self.nodes > 1}

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        # Under salloc this process has a job but is not on its node.
        nodes, on_node = int(os.environ.get("SLURM_JOB_NUM_NODES", 0)), "SLURMD_NODENAME" in os.environ
        granted = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))  # as in "4(x2),2"
        cpus = min([self.cpus, *map(int, granted)])
        if nodes and nodes * cpus < self.nodes * self.cpus:
            counts = nodes * cpus, self.nodes * self.cpus
            logger.warning("This job has room for only %d of the %d workers that the cluster file asks for.", *counts)
        if nodes == 1 and on_node:
            with Local(workers=cpus, memory_limit=self.memory_limit, timeout=self.timeout).runner() as runner:
                yield runner
            return
        with hub(self.shared_temp_directory, self.interface) as started:
            asked = (nodes or self.nodes) * cpus
            supplier = self._step(started, cpus, asked) if nodes else self._pool(started)
            with supplier.open():
                yield Runner(started.client, patience=self.patience, supplier=supplier, asked=asked)

    def _srun(self, started: Hub, nodes: str, cpus: int) -> str:
        """The shell line that starts workers on so many `nodes`. Those of one node may die without the rest."""
        is_shared = self.memory_limit == "auto"
        check = started.node_check(shlex.quote(sys.executable), route=not self.interface, workers=cpus * is_shared)
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", started.address, *started.worker_arguments]
        worker += [f"--nworkers={cpus}", "--nthreads=1", "--death-timeout=120"]
        worker += [] if is_shared else [f"--memory-limit={self.memory_limit}"]
        worker += [f"--interface={self.interface}"] if self.interface else []
        step = [f"--cpus-per-task={cpus}", "--kill-on-bad-exit=0", "--wait=0", "--no-kill", "--export=ALL"]
        settings = [f"{name}={value}" for name, value in (ONE_THREAD | WORKER_ENVIRONMENT).items()]
        named = ["bash", "-c", f'{check}; exec "$@" $node --name "$SLURM_JOB_ID-$SLURM_PROCID"', "worker"]
        # Inside an interactive srun, which holds the CPUs, a step that may not overlap it waits for ever.
        launch = ["env", *(f"--unset={name}" for name in slurm.OF_A_STEP), "SLURM_OVERLAP=1", "srun"]
        # The count must be exact: a range of nodes for a step can crash the controller of SLURM 22.05.
        size = f"--nodes={nodes} --ntasks={nodes}"
        return f"exec {shlex.join(launch)} {size} {shlex.join([*step, 'env', *settings, *named, *worker])}"

    def _step(self, started: Hub, cpus: int, asked: int) -> "_Step":
        # The environment still counts a node that the job has lost since it began.
        nodes = slurm.describe(os.environ["SLURM_JOB_ID"]).get("NumNodes", "$SLURM_JOB_NUM_NODES")
        return _Step(started, ["bash", "-c", self._srun(started, nodes, cpus)], asked)

    def _pool(self, started: Hub) -> JobPool:
        options = self.job_options | {"output": slurm.log_pattern(started.folder, "workers")}
        lines = [*self.prologue, *ENVIRONMENT, self._srun(started, "$SLURM_JOB_NUM_NODES", self.cpus)]
        return JobPool(started, batch_script(options, lines), 1, 1, self.nodes * self.cpus, nodes=self.nodes)


class _Step:
    """Workers as a step of the job that this process already has."""

    def __init__(self, started: Hub, command: list[str], workers: int) -> None:
        self.hub, self.command = started, command
        self.attendance = Attendance(started, workers, is_replenished=False)

    @contextmanager
    def open(self) -> Iterator[None]:
        with (self.hub.folder / "step.log").open("wb") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            with self.attendance.reported():
                yield
        finally:
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_GRACE_SECONDS)
            self.process.kill()

    def tend(self, tasks: int) -> None:
        self.attendance.count()
        if self.process.poll() is not None:
            raise RunError(f"The workers have all ended. {self.explain()} Finished batches are kept.")

    def explain(self) -> str:
        cure = f"Check that the job has the cpus that the cluster file names, and can reach {self.hub.address}."
        return f"{last_words(self.hub.folder)} {cure}".strip()
