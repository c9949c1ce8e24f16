"""The base class of the kinds of cluster."""

import re
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from dask.utils import parse_bytes

from dkernel.cluster.runner import Runner
from dkernel.timegrid import Span

SbatchOptions = dict[str, bool | int | str]

_OUR_OPTIONS = ("output", "error", "chdir", "signal", "wrap", "wait", "parsable", "array", "test-only", "clusters")


@dataclass(frozen=True, kw_only=True)
class Cluster(ABC):
    """A kind of cluster. A subclass is a dataclass whose fields are the keys of its file.

    Attributes
    ----------
    timeout : str
        For how long a run waits while it has no worker.
    prologue : tuple of str
        Shell lines that a SLURM job runs first, such as ``module load python``.
    requeues : int
        How often a submitted command may go back into the queue as its wall time nears.
    sbatch : dict
        Long options of ``sbatch``, for the job that `dkernel submit` makes.
    """

    timeout: str = "10min"
    prologue: tuple[str, ...] = ()
    requeues: int = 5
    sbatch: SbatchOptions = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.patience:
            raise ValueError("timeout must be longer than zero.")
        if self.requeues < 0:
            raise ValueError(f"requeues cannot be negative, got {self.requeues}.")
        for name in self.sbatch:
            if not re.fullmatch(r"[a-z][a-z_-]+", name):
                raise ValueError(f"sbatch.{name!r} is not a long option. Write it like partition or mem-per-cpu.")
            if name.replace("_", "-") in _OUR_OPTIONS:
                raise ValueError(f"sbatch.{name} would stop dkernel from following the job. Remove it.")

    @property
    def patience(self) -> int:
        """`timeout` in seconds."""
        return Span.parse(self.timeout).seconds

    @property
    def job_options(self) -> SbatchOptions:
        """What a command on this cluster asks of SLURM when it is submitted."""
        return self._resources() | {name.replace("_", "-"): value for name, value in self.sbatch.items()}

    def _resources(self) -> SbatchOptions:
        return {"nodes": 1, "ntasks": 1}

    @abstractmethod
    def runner(self) -> AbstractContextManager[Runner]:
        """A runner on this cluster. Whatever is started for it ends with the context."""


def check_counts(**counts: int | None) -> None:
    """Refuse a count that is given and below one."""
    for name, count in counts.items():
        if count is not None and count < 1:
            raise ValueError(f"{name} must be at least 1, got {count}.")


def check_memory(limit: str) -> None:
    """Refuse a worker's memory limit that Dask would not understand."""
    try:
        if limit != "auto":
            parse_bytes(limit)
    except ValueError:
        raise ValueError(f'memory_limit must be "auto" or a size such as "4GB", got {limit!r}.') from None
