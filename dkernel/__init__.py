"""Electricity load forecasting with kernel methods, for whole fleets of meters.

The public interface is the names in ``__all__`` here and in :mod:`dkernel.kernels`,
:mod:`dkernel.metrics` and :mod:`dkernel.plots`. Every other module is internal and may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dkernel.errors import InputError as InputError
    from dkernel.errors import RunError as RunError
    from dkernel.models.adaptive import AdaptiveRegressor as AdaptiveRegressor
    from dkernel.models.fixed_size import FixedSizeLSSVR as FixedSizeLSSVR
    from dkernel.models.lssvr import LSSVR as LSSVR
    from dkernel.models.narx import NARX as NARX
    from dkernel.models.online_svr import OnlineSVR as OnlineSVR
    from dkernel.models.quantile import KernelQuantileRegressor as KernelQuantileRegressor
    from dkernel.models.reduced import ReducedLSSVR as ReducedLSSVR
    from dkernel.models.svr import SVR as SVR
    from dkernel.models.toy import make_toy_load as make_toy_load
    from dkernel.store.dataset import open_store as open_store
    from dkernel.tuning.gram_search import GramSearchCV as GramSearchCV
    from dkernel.workflows.backtest import backtest as backtest
    from dkernel.workflows.demo import demo as demo
    from dkernel.workflows.export import export as export
    from dkernel.workflows.forecast import forecast as forecast
    from dkernel.workflows.ingest import ingest as ingest
    from dkernel.workflows.inspect import inspect as inspect
    from dkernel.workflows.job import load_job as load_job
    from dkernel.workflows.nightly import nightly as nightly
    from dkernel.workflows.profiles import profiles as profiles
    from dkernel.workflows.report import report as report
    from dkernel.workflows.response import response as response
    from dkernel.workflows.rollback import rollback as rollback
    from dkernel.workflows.status import status as status
    from dkernel.workflows.submit import submit as submit
    from dkernel.workflows.train import train as train
    from dkernel.workflows.tune import tune as tune

__version__ = "0.1.0"

# Imported on first use, so that `dkernel --help` does not wait for scikit-learn and Dask.
_HOMES = {
    "AdaptiveRegressor": "models.adaptive",
    "FixedSizeLSSVR": "models.fixed_size",
    "GramSearchCV": "tuning.gram_search",
    "InputError": "errors",
    "KernelQuantileRegressor": "models.quantile",
    "LSSVR": "models.lssvr",
    "NARX": "models.narx",
    "OnlineSVR": "models.online_svr",
    "ReducedLSSVR": "models.reduced",
    "RunError": "errors",
    "SVR": "models.svr",
    "backtest": "workflows.backtest",
    "demo": "workflows.demo",
    "export": "workflows.export",
    "forecast": "workflows.forecast",
    "ingest": "workflows.ingest",
    "inspect": "workflows.inspect",
    "load_job": "workflows.job",
    "make_toy_load": "models.toy",
    "nightly": "workflows.nightly",
    "open_store": "store.dataset",
    "profiles": "workflows.profiles",
    "report": "workflows.report",
    "response": "workflows.response",
    "rollback": "workflows.rollback",
    "status": "workflows.status",
    "submit": "workflows.submit",
    "train": "workflows.train",
    "tune": "workflows.tune",
}
_MODULES = ("kernels", "metrics", "plots")

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"dkernel.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dkernel' has no attribute {name!r}")
    return getattr(import_module(f"dkernel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_MODULES, "__version__"]
