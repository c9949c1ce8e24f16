"""A scheduler in this process for workers on other nodes, behind TLS."""

import logging
import shlex
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from distributed import Client, LocalCluster, Security
from distributed.comm import get_address_host
from distributed.utils import get_ip_interface

from dkernel.cluster.certificates import new_certificate
from dkernel.cluster.network import no_address, own_address
from dkernel.cluster.processes import KEEP_MEMORY
from dkernel.timegrid import DAY

WORKER_ENVIRONMENT = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    **KEEP_MEMORY,
}
_LOOPBACK = "127.0.0.1:0"
_ABANDONED_SECONDS = 30 * DAY


@dataclass
class Hub:
    """A running scheduler.

    Attributes
    ----------
    folder : Path
        Only its owner can enter it. It goes with the scheduler, but for the workers' logs if `keeps_logs`.
    worker_arguments : list of str
        What ``dask worker`` needs to be let in, and to serve HTTP on loopback only.
    """

    client: Client
    address: str
    folder: Path
    worker_arguments: list[str]
    keeps_logs: bool = False

    def node_check(self, python: str, *, route: bool, workers: int | None = None) -> str:
        """A shell line that checks a node, and leaves further arguments of its workers in ``$node``.

        With `route` they listen only on the network that leads to the scheduler. So many `workers` share the memory.
        """
        arguments = [str(self.folder)]
        arguments += [f"--scheduler={get_address_host(self.address)}"] if route else []
        arguments += [f"--workers={workers}"] if workers else []
        return f"node=$({python} -m dkernel.cluster.node {shlex.join(arguments)}) || exit 1"

    def keep_logs(self) -> str:
        """Keep the workers' logs after the run. Returns a sentence that says where, or nothing if there are none."""
        self.keeps_logs = any(self.folder.glob("*.log"))
        return f"The workers' logs are kept in {self.folder}." if self.keeps_logs else ""


@contextmanager
def hub(directory: str, interface: str | None, options: Mapping[str, Any] | None = None) -> Iterator[Hub]:
    """Start a scheduler with new certificates, kept under `directory`, which the workers must see."""
    parent, options = Path(directory).expanduser().absolute(), dict(options or {})
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    for left in parent.glob("dkernel-cluster-*"):
        with suppress(OSError):
            if left.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                shutil.rmtree(left)
    interface = options.pop("interface", interface)
    host = options.pop("host", None) or _address(interface)
    options.setdefault("dashboard", "dashboard_address" in options)
    certificate, key = new_certificate()
    credentials = {"ca_file": certificate, "cert": certificate, "key": key}
    roles = {
        f"tls_{role}_{part}": credentials[part]
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    folder, started = Path(mkdtemp(prefix="dkernel-cluster-", dir=parent)), None
    try:
        arguments = ["--protocol", "tls", "--no-dashboard", "--dashboard-address", _LOOPBACK]
        for part, text in credentials.items():
            path = folder / f"{part}.pem"
            path.touch(mode=0o600)
            path.write_text(text, encoding="ascii")
            arguments += [f"--tls-{part.replace('_', '-')}", str(path)]
        with (
            LocalCluster(
                n_workers=0,
                host=host,
                scheduler_port=options.pop("port", 0),
                protocol="tls://",
                security=Security(require_encryption=True, tls_ca_file=certificate, **roles),
                dashboard_address=options.pop("dashboard_address", _LOOPBACK),
                scheduler_kwargs=options,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield (started := Hub(client, cluster.scheduler_address, folder, arguments))
    finally:
        for part in credentials:
            (folder / f"{part}.pem").unlink(missing_ok=True)
        if not (started and started.keeps_logs):
            shutil.rmtree(folder, ignore_errors=True)


def last_words(folder: Path) -> str:
    """A sentence with the end of the newest workers' log in `folder`, or nothing."""
    for log in sorted(folder.glob("*.log"), key=lambda path: -path.stat().st_mtime):
        if lines := log.read_text(encoding="utf-8", errors="replace").strip().splitlines():
            return f"The workers' log ends: {' | '.join(lines[-3:])[-500:]}."
    return ""


def _address(interface: str | None) -> str:
    if not interface:
        return own_address()
    try:
        return get_ip_interface(interface)
    except ValueError as error:
        raise no_address(error) from None
