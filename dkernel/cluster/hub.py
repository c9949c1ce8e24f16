"""A scheduler in this process for workers on other nodes, behind TLS."""

import logging
import shlex
import shutil
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from distributed import Client, LocalCluster, Security
from distributed.comm import get_address_host
from distributed.utils import get_ip_interface

from dkernel.cluster.processes import KEEP_MEMORY
from dkernel.errors import InputError
from dkernel.timegrid import DAY

WORKER_ENVIRONMENT = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    **KEEP_MEMORY,
}
_LOOPBACK = "127.0.0.1:0"
_ABANDONED_SECONDS = 30 * DAY


@dataclass(frozen=True)
class Hub:
    """A running scheduler.

    Attributes
    ----------
    folder : Path
        Only its owner can enter it, and it goes with the scheduler.
    worker_arguments : list of str
        What ``dask worker`` needs to be let in, and to serve HTTP on loopback only.
    """

    client: Client
    address: str
    folder: Path
    worker_arguments: list[str]


@contextmanager
def hub(directory: str, interface: str | None, options: Mapping[str, Any] | None = None) -> Iterator[Hub]:
    """Start a scheduler with new certificates, kept under `directory`, which the workers must see."""
    parent, options = Path(directory).expanduser().absolute(), dict(options or {})
    parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    for left in parent.glob("dkernel-cluster-*"):
        with suppress(OSError):
            if left.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                shutil.rmtree(left)
    security, interface = Security.temporary(), options.pop("interface", interface)
    options.setdefault("dashboard", "dashboard_address" in options)
    with TemporaryDirectory(prefix="dkernel-cluster-", dir=parent, ignore_cleanup_errors=True) as name:
        arguments = ["--protocol", "tls", "--no-dashboard", "--dashboard-address", _LOOPBACK]
        for role in ("ca_file", "cert", "key"):
            path = Path(name, f"{role}.pem")
            path.touch(mode=0o600)
            path.write_text(security.get_tls_config_for_role("worker")[role], encoding="ascii")
            arguments += [f"--tls-{role.replace('_', '-')}", str(path)]
        with (
            LocalCluster(
                n_workers=0,
                host=options.pop("host", None) or _own_address(interface),
                scheduler_port=options.pop("port", 0),
                protocol="tls://",
                security=security,
                dashboard_address=options.pop("dashboard_address", _LOOPBACK),
                scheduler_kwargs=options,
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield Hub(client, cluster.scheduler_address, Path(name), arguments)


def host_argument(address: str, python: str) -> str:
    """Shell text that makes a worker listen only on the network that leads to the scheduler at `address`."""
    # Connecting a datagram socket sends nothing; it only chooses the route.
    route = "import socket, sys; s = socket.socket(type=socket.SOCK_DGRAM); s.connect((sys.argv[1], 9))"
    route += "; print(s.getsockname()[0])"
    return f'--host "$({python} -c {shlex.quote(route)} {shlex.quote(get_address_host(address))})"'


def last_words(folder: Path) -> str:
    """A sentence with the end of the newest workers' log in `folder`, or nothing."""
    for log in sorted(folder.glob("*.log"), key=lambda path: -path.stat().st_mtime):
        if lines := log.read_text(encoding="utf-8", errors="replace").strip().splitlines():
            return f"The workers' log ends: {' | '.join(lines[-3:])[-500:]}."
    return ""


def _own_address(interface: str | None) -> str:
    """Left to itself, Dask would listen on every interface and probe a public address."""
    try:
        return get_ip_interface(interface) if interface else socket.gethostbyname(socket.gethostname())
    except (ValueError, OSError) as error:
        raise InputError(
            f"This machine's address was not found ({error}). Set interface in the cluster file to the network "
            'that the nodes share, such as "ib0".'
        ) from None
