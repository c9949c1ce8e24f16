"""The commands that explain a fleet: response, profiles and report."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
