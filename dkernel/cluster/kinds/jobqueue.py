"""Workers as SLURM jobs of their own, written by dask-jobqueue."""

import inspect
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import dask

from dkernel.cluster import slurm
from dkernel.cluster.hub import WORKER_ENVIRONMENT, hub
from dkernel.cluster.kinds.base import Cluster, check_counts
from dkernel.cluster.kinds.pool import JobPool
from dkernel.cluster.runner import Runner
from dkernel.cluster.script import ENVIRONMENT, Script
from dkernel.errors import suggest

_SCHEDULER_OPTIONS = ("scheduler_options", "shared_temp_directory")
_OUR_OPTIONS = ("self", "scheduler", "name", "security", "protocol", "base_class_kwargs")
_LONGEST_MARGIN = 300


@dataclass(frozen=True, kw_only=True)
class JobQueue(Cluster):
    """``kind = "slurm"``: the scheduler runs here, and asks SLURM for workers.

    Attributes
    ----------
    jobs : int
        The count of worker jobs; with `min_jobs`, the most.
    min_jobs : int or None
        Adapt: keep between this many jobs and `jobs`, as the unfinished tasks need.
    jobqueue : dict
        Arguments of ``dask_jobqueue.SLURMCluster``.
    """

    timeout: str = "1h"
    jobs: int = 1
    min_jobs: int | None = None
    jobqueue: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(jobs=self.jobs)
        if not 0 <= (self.min_jobs or 0) <= self.jobs:
            raise ValueError(f"min_jobs must lie between 0 and jobs, {self.jobs}, got {self.min_jobs}.")
        signatures = (inspect.signature(cls.__init__) for cls in _job_class().__mro__[:2])
        known = {name for signature in signatures for name in signature.parameters}.difference(_OUR_OPTIONS)
        for name in self.jobqueue.keys() - known.union(_SCHEDULER_OPTIONS):
            if name in (*_OUR_OPTIONS, "n_workers"):
                raise ValueError(f"jobqueue.{name} is set by dkernel. Remove it.")
            raise ValueError(f"Unknown key 'jobqueue.{name}'. {suggest(name, sorted(known))}")
        for name in ("cores", "memory"):
            if self._option(name) is None:
                raise ValueError(f'jobqueue.{name} is missing. Give each job\'s, as in cores = 8 and memory = "16GB".')
        try:
            self.job("tls://scheduler:8786", [])
        except (TypeError, ValueError, ZeroDivisionError) as error:
            raise ValueError(f"dask-jobqueue does not accept [jobqueue]: {error}") from None

    @property
    def lifetime(self) -> tuple[int, int] | None:
        """The seconds after which a job's successor is submitted, and after which its workers leave."""
        if not (walltime := slurm.seconds(self._option("walltime"))):
            return None
        margin = min(walltime // 6, _LONGEST_MARGIN)
        return walltime - 2 * margin, walltime - margin

    def job(self, address: str, worker_arguments: list[str], check: str = "") -> Any:
        """The ``SLURMJob`` for the scheduler at `address`, which first runs a `Hub.node_check`."""
        arguments = [shlex.join(worker_arguments), "$node"]
        if self.lifetime:
            arguments.append(f"--lifetime {self.lifetime[1]}s")
        exports = [f"export {name}={value}" for name, value in WORKER_ENVIRONMENT.items()]
        # dask-jobqueue joins its arguments with spaces, and quotes none of them.
        options = {name: value for name, value in self.jobqueue.items() if name not in _SCHEDULER_OPTIONS} | {
            "python": self._python,
            "processes": self._option("processes") or self._option("cores"),
            "worker_extra_args": [*arguments, *self._lines("worker_extra_args")],
            "job_script_prologue": [*self.prologue, *self._lines("job_script_prologue"), *ENVIRONMENT, *exports, check],
        }
        return _job_class()(address, name='"$SLURM_JOB_ID"', **options)

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        directory = self._option("shared_temp_directory") or "~/.cache/dkernel"
        with hub(directory, self._option("interface"), self._option("scheduler_options")) as started:
            check = started.node_check(self._python, route=not self._option("interface"))
            job = self.job(started.address, started.worker_arguments, check)
            logs = () if job.log_directory else (f"--output={slurm.log_pattern(started.folder, 'workers')}",)
            fewest = self.jobs if self.min_jobs is None else self.min_jobs
            pool = JobPool(started, Script(job.job_script(), logs), fewest, self.jobs, job.worker_processes)
            pool.name = self.jobqueue.get("job_name", pool.name)
            if self.lifetime:
                pool.relief = self.lifetime[0]
            with pool.open():
                yield Runner(started.client, patience=self.patience, supplier=pool, asked=pool.most * pool.workers_each)

    @property
    def _python(self) -> str:
        return self._option("python") or shlex.quote(sys.executable)

    def _option(self, name: str) -> Any:
        """An option from the file, or else from the site's Dask configuration."""
        return self.jobqueue.get(name, dask.config.get(f"jobqueue.slurm.{name.replace('_', '-')}", None))

    def _lines(self, name: str) -> list[str]:
        value = self._option(name) or []
        return [value] if isinstance(value, str) else value


@cache
def _job_class() -> Any:
    handler = signal.getsignal(signal.SIGINT)
    from dask_jobqueue.slurm import SLURMJob

    # The import has replaced the handler of Ctrl-C by one that exits as if all were well.
    if signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return SLURMJob
