"""The optional libraries: loading them, and keeping them quiet."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import NamedTuple

from dkernel.errors import InputError

_TALKATIVE = ("cmdstanpy", "prophet", "prophet.models", "prophet.plot")


class Library(NamedTuple):
    """An optional dependency: the module that adapters use, its name for pip, and the extra that has it."""

    module: str
    package: str
    extra: str

    def load(self, user: str) -> str:
        """Import it and return its version, or say how to install it. `user` is what needs it."""
        try:
            with quiet():
                import_module(self.module)
        except (ImportError, OSError) as error:
            raise InputError(
                f"{user} needs {self.package}, which cannot be imported ({error}). Install it with "
                f"`pip install {self.package}`, or the extra {self.extra!r} with `pip install '.[{self.extra}]'` in "
                "dkernel's source folder."
            ) from None
        return str(getattr(import_module(self.module.partition(".")[0]), "__version__", ""))


LIGHTGBM = Library("lightgbm", "lightgbm", "trees")
XGBOOST = Library("xgboost", "xgboost", "trees")
QUANTILE_FOREST = Library("quantile_forest", "quantile-forest", "trees")
STATSFORECAST = Library("statsforecast.models", "statsforecast", "series")
STATSMODELS = Library("statsmodels.api", "statsmodels", "series")
PROPHET = Library("prophet", "prophet", "series")
TORCH = Library("torch", "torch", "neural")


@contextmanager
def quiet() -> Iterator[None]:
    """Without the warnings and the logs that libraries would repeat for every meter."""
    loggers = {logger: logger.disabled for logger in map(logging.getLogger, _TALKATIVE)}
    try:
        for logger in loggers:
            logger.disabled = True
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, was_disabled in loggers.items():
            logger.disabled = was_disabled
