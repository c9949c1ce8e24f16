"""The kinds of model that a job can name. A new kind is one module and one line in `KINDS`."""

from importlib import import_module

from dkernel.errors import InputError, suggest
from dkernel.forecasting.kinds.base import Kind

# Imported when asked for, so that a job pays for no library that its kind does not use.
KINDS = {
    "auto": "auto.Auto",
    "fixed_size": "fixed_size.FixedSize",
    "profile": "simple.Profile",
    "lssvr": "lssvr.Exact",
    "svr": "lssvr.EpsilonSVR",
    "reduced": "lssvr.Reduced",
    "adaptive": "adaptive.Adaptive",
    "narx": "narx.NARX",
    "ar_narx": "narx.ARNARX",
    "pl_narx": "narx.PLNARX",
    "pl_ar_narx": "narx.PLARNARX",
    "arx": "narx.ARX",
    "ar": "narx.AR",
    "persistence": "simple.Persistence",
    "online_svr": "online_svr.Online",
    "quantile": "quantile.Quantile",
    "periodic_arx": "periodic_arx.PeriodicARX",
}


def is_comparison_method(name: str) -> bool:
    """Whether `name` is one of the methods that only a backtest runs."""
    return name not in KINDS and name in _methods()


def kind_class(name: str) -> type[Kind]:
    """The class of the kind called `name`."""
    if is_comparison_method(name):
        raise InputError(
            f"{name} is a comparison method: its models are never saved, so only `dkernel backtest` runs it. "
            'Move it to compare under [backtest], and give [model] a kind such as "auto".'
        )
    if name not in KINDS:
        raise InputError(f"There is no model kind {name!r}. {suggest(name, KINDS | _methods())}")
    module, _, cls = KINDS[name].rpartition(".")
    return getattr(import_module(f"{__name__}.{module}"), cls)


def _methods() -> dict[str, str]:
    from dkernel.forecasting.comparison import METHODS

    return METHODS
