"""Reading a cluster file."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from dkernel.cluster.kinds.allocation import Allocation
from dkernel.cluster.kinds.base import Cluster
from dkernel.cluster.kinds.existing import Existing
from dkernel.cluster.kinds.jobqueue import JobQueue
from dkernel.cluster.kinds.local import Local
from dkernel.errors import InputError, suggest
from dkernel.job.parsing import build, read_toml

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
