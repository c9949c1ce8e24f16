"""From the arguments that choose a cluster to a `Runner` on it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

from distributed import Client

from dkernel.cluster.allocation import Allocation
from dkernel.cluster.base import Cluster
from dkernel.cluster.existing import Existing
from dkernel.cluster.jobqueue import JobQueue
from dkernel.cluster.local import Local
from dkernel.cluster.runner import Progress, Runner
from dkernel.errors import InputError, suggest
from dkernel.job.parsing import build, read_toml

ClusterFile = str | PathLike[str]

CLUSTER_KINDS: dict[str, type[Cluster]] = {
    "local": Local,
    "scheduler": Existing,
    "slurm": JobQueue,
    "allocation": Allocation,
}
_PATH_KEYS = ("scheduler_file", "tls_ca_file", "tls_cert", "tls_key", "shared_temp_directory", "log_directory")
# Options that newcomers write at the top of the file, and the tables that take them.
_TABLE_OF = {
    **dict.fromkeys(("partition", "account", "qos", "time", "mem"), "sbatch"),
    **dict.fromkeys(("cores", "memory", "queue", "walltime"), "jobqueue"),
}


@contextmanager
def running(
    client: Client | Runner | None, cluster: ClusterFile | None, workers: int | None, progress: Progress | None
) -> Iterator[Runner]:
    """The caller's runner, one on the caller's client, or one on a cluster that lives as long as the context."""
    if isinstance(client, Runner):
        yield client
        return
    spec = choose_cluster(client, cluster, workers)
    if client is not None:
        yield Runner(client, progress)
        return
    with _unwinding_on_signals(), spec.runner() as runner:
        yield replace(runner, progress=progress)


def choose_cluster(client: Client | None, cluster: ClusterFile | None, workers: int | None) -> Cluster:
    """Check the arguments, and return the cluster to start if there is no client."""
    if sum(choice is not None for choice in (client, cluster, workers)) > 1:
        raise InputError("Choose the cluster in one way only: --cluster, --workers or, in Python, a client.")
    return build(Local, {"workers": workers}) if cluster is None else load_cluster(Path(cluster))


def load_cluster(path: Path) -> Cluster:
    """Read and check a cluster file. Its relative paths count from its own folder."""
    values = read_toml(path, "cluster file")
    kind = str(values.pop("kind", "local"))
    try:
        if kind not in CLUSTER_KINDS:
            raise InputError(f"There is no cluster kind {kind!r}. {suggest(kind, CLUSTER_KINDS)}")
        _check_placement(values, kind)
        return build(CLUSTER_KINDS[kind], _anchored(values, path.absolute().parent))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _check_placement(values: dict[str, Any], kind: str) -> None:
    """Say where a key belongs, if it is that of another kind or of a table."""
    keys = {name: {field.name for field in fields(cls)} for name, cls in CLUSTER_KINDS.items()}
    for key in sorted(values.keys() - keys[kind]):
        if _TABLE_OF.get(key) in keys[kind]:
            raise InputError(f"Unknown key {key!r}. It belongs under [{_TABLE_OF[key]}].")
        if owner := next((name for name in keys if key in keys[name]), None):
            raise InputError(f'Unknown key {key!r} for a cluster of kind "{kind}". It goes with kind = "{owner}".')


def _anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    tables = {key: _anchored(value, folder) for key, value in table.items() if isinstance(value, dict)}
    paths = {key: str(folder / Path(table[key]).expanduser()) for key in _PATH_KEYS if isinstance(table.get(key), str)}
    return table | tables | paths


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
