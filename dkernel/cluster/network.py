"""The address at which other nodes can reach this one."""

import socket
from contextlib import suppress
from ipaddress import ip_address

from dkernel.cluster import slurm
from dkernel.errors import InputError, RunError

_MOST_LOOKUPS = 5


def address_towards(host: str) -> str:
    """This machine's address on the network that leads to `host`."""
    # Connecting a datagram socket sends nothing; it only chooses the route.
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((host, 9))
        return probe.getsockname()[0]


def own_address() -> str:
    """The address of this host's name; or, if other nodes could not reach that, the one that leads to them.

    Left to itself, Dask would listen on every interface and probe a public address.
    """
    name, named = socket.gethostname(), None
    with suppress(OSError), socket.socket() as probe:
        probe.bind((socket.gethostbyname(name), 0))
        named = probe.getsockname()[0]
    if named and not ip_address(named).is_loopback:
        return named
    routes, trouble = [], ""
    try:
        others = [address for host, address in slurm.nodes().items() if host.split(".")[0] != name.split(".")[0]]
    except RunError as error:
        raise no_address(f"its name, {name}, gives {named or 'none'}, and SLURM said: {error}") from None
    for other in others[:_MOST_LOOKUPS]:
        try:
            routes.append(address_towards(other))
        except OSError as error:
            trouble = f"{other}: {error.strerror}"
            continue
        if not ip_address(routes[-1]).is_loopback:
            return routes[-1]
    if trouble:
        raise no_address(f"its name, {name}, gives {named or 'none'}, and there is no route to {trouble}")
    return named or "127.0.0.1"  # Every node is this machine.


def no_address(reason: object) -> InputError:
    """The error for a machine that other nodes cannot be sent to."""
    return InputError(
        f"No address was found at which the nodes can reach this machine ({reason}). Set interface in the "
        'cluster file to the network that they share, such as "ib0".'
    )
