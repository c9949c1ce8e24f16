"""The commands that run unattended: nightly, status, rollback and submit."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
