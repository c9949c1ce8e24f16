"""A Dask scheduler that somebody else runs."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from distributed import Client, Security

from dkernel.cluster.kinds.base import Cluster
from dkernel.cluster.runner import Runner
from dkernel.errors import InputError, RunError

_CONNECT_SECONDS = 20


@dataclass(frozen=True, kw_only=True)
class Existing(Cluster):
    """``kind = "scheduler"``: join a running cluster, and leave it running.

    Attributes
    ----------
    address : str or None
        Such as "tls://head:8786".
    scheduler_file : Path or None
        Or the file that ``dask scheduler --scheduler-file`` wrote.
    tls_ca_file, tls_cert, tls_key : Path or None
        The client's credentials. By default, those of Dask's configuration.
    """

    address: str | None = None
    scheduler_file: Path | None = None
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.address is None) == (self.scheduler_file is None):
            raise ValueError("Give the scheduler's address or its scheduler_file, and not both.")
        if (self.tls_ca_file is None) != (self.tls_cert is None):
            raise ValueError("tls_ca_file and tls_cert go together. Give both.")

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        address = self.address or self._read_address()
        try:
            client = Client(address, security=self._security(), timeout=_CONNECT_SECONDS, set_as_default=False)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"The scheduler {address} cannot be used: {error}. Check the cluster file.") from None
        except OSError as error:
            cause, cure = error.__cause__ or error, "that it runs, and its address and certificates"
            if any(words in str(cause) for words in ("not yet valid", "has expired")):
                cure = "both machines' clocks, and the certificates' dates"
            raise RunError(f"The scheduler {address} did not let us in ({cause}). Check {cure}.") from None
        with client:
            yield Runner(client, patience=self.patience)

    def _read_address(self) -> str:
        try:
            return json.loads(Path(self.scheduler_file or "").read_bytes())["address"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.scheduler_file} holds no scheduler's address. Start the scheduler first."
            ) from None

    def _security(self) -> Security | None:
        files = {"tls_ca_file": self.tls_ca_file, "tls_client_cert": self.tls_cert, "tls_client_key": self.tls_key}
        given = {name: str(path) for name, path in files.items() if path}
        for path in given.values():
            if not Path(path).is_file():
                raise ValueError(f"there is no file {path}")
        return Security(require_encryption=True, **given) if given else None
