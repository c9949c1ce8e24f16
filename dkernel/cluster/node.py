"""What a node checks before it starts workers. Run as a program, it prints further arguments of ``dask worker``."""

import socket
import sys
from argparse import ArgumentParser
from pathlib import Path

from dkernel.cluster.certificates import check_clock
from dkernel.cluster.network import address_towards
from dkernel.errors import RunError
from dkernel.filesystem import NFS_SECONDS, appears
from dkernel.solvers.memory import allowed_bytes


def worker_arguments(folder: Path, scheduler: str | None, workers: int | None) -> list[str]:
    """Check the certificate in `folder`. Listen towards the host `scheduler`, and share the memory among `workers`."""
    if not all(appears(folder / name, NFS_SECONDS) for name in ("cert.pem", "key.pem", "ca_file.pem")):
        raise RunError(f"It cannot see {folder}. Set shared_temp_directory to a folder that every node sees")
    check_clock(folder / "cert.pem")
    arguments = [f"--host={address_towards(scheduler)}"] if scheduler else []
    if workers:
        arguments.append(f"--memory-limit={allowed_bytes() // workers}")
    return arguments


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scheduler")
    parser.add_argument("--workers", type=int)
    try:
        print(*worker_arguments(**vars(parser.parse_args())))
    except (RunError, OSError) as error:
        sys.exit(f"{socket.gethostname()} cannot start workers. {error}")
