"""The kinds of model that a job can name. A new kind is one module and one line in `KINDS`."""

from pkgutil import resolve_name

from dkernel.errors import InputError, suggest
from dkernel.forecasting.kinds.base import Kind

# Imported when asked for, so that a job pays for no library that its kind does not use.
KINDS = {
    "auto": "auto.kind:Auto",
    "fixed_size": "lssvr:FixedSize",
    "profile": "simple:Profile",
    "lssvr": "lssvr:Exact",
    "svr": "lssvr:EpsilonSVR",
    "reduced": "lssvr:Reduced",
    "adaptive": "adaptive:Adaptive",
    "narx": "narx:NARX",
    "ar_narx": "narx:ARNARX",
    "pl_narx": "narx:PLNARX",
    "pl_ar_narx": "narx:PLARNARX",
    "arx": "narx:ARX",
    "ar": "narx:AR",
    "persistence": "simple:Persistence",
    "online_svr": "online_svr.kind:Online",
    "quantile": "quantile:Quantile",
    "periodic_arx": "periodic_arx:PeriodicARX",
}


def kind_class(name: str) -> type[Kind]:
    """The class of the kind called `name`."""
    if name not in KINDS and name in comparison_methods():
        raise InputError(
            f"{name} is a comparison method: its models are never saved, so only `dkernel backtest` runs it. "
            'Move it to compare under [backtest], and give [model] a kind such as "auto".'
        )
    if name not in KINDS:
        raise InputError(f"There is no model kind {name!r}. {suggest(name, [*KINDS, *comparison_methods()])}")
    return resolve_name(f"{__name__}.{KINDS[name]}")


def comparison_methods() -> list[str]:
    """The names that run in backtests only. A job with a kind of our own does not import the comparison."""
    from dkernel.forecasting.comparison import METHODS

    return list(METHODS)
