"""Electricity load forecasting with kernel methods, for whole fleets of meters.

The public interface is the names in ``__all__`` here and in :mod:`dkernel.kernels`,
:mod:`dkernel.metrics` and :mod:`dkernel.plots`. Every other module is internal and may change between releases.
"""

import lazy_loader

__version__ = "0.1.0"

# __init__.pyi lists the names. Each is imported on first use, so that `dkernel --help` does not wait for Dask.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("kernels", "metrics", "plots")]
