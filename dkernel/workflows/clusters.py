"""From the arguments that choose a cluster to a `Runner` on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from distributed import Client

from dkernel.cluster.local import Local
from dkernel.cluster.runner import Progress, Runner
from dkernel.errors import InputError, suggest
from dkernel.workflows.settings import build, read_toml

ClusterFile = str | PathLike[str]

_KINDS = {"local": Local}


@contextmanager
def running(
    client: Client | None, cluster: ClusterFile | None, workers: int | None, progress: Progress | None
) -> Iterator[Runner]:
    """A runner on the caller's client, or on a cluster that lives as long as the context."""
    if sum(choice is not None for choice in (client, cluster, workers)) > 1:
        raise InputError("Choose the cluster in one way only: --cluster, --workers or, in Python, a client.")
    if client is not None:
        yield Runner(client, progress)
        return
    spec = build(Local, {"workers": workers}) if cluster is None else load_cluster(Path(cluster))
    with spec.start() as started:
        yield Runner(started, progress)


def load_cluster(path: Path) -> Local:
    """Read and check a cluster file."""
    values = read_toml(path, "cluster file")
    kind = str(values.pop("kind", "local"))
    try:
        if kind not in _KINDS:
            raise InputError(f"There is no cluster kind {kind!r}. {suggest(kind, _KINDS)}")
        return build(_KINDS[kind], values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
