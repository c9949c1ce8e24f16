"""The yardstick that comes with the data: four public fleets, and a LightGBM that forecasts them."""

import os
import sys
import warnings
from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType

from benchmarks.common import data_folder

FLEETS = ("victoria", "cambridge", "london", "swiss")


@cache
def yardstick() -> ModuleType:
    """Its script, as a module that runs the ``dkernel`` of this interpreter."""
    path = data_folder().resolve().parent / "tools" / "yardstick.py"
    if not path.is_file() or not (spec := spec_from_file_location("yardstick", path)):
        raise SystemExit(f"The yardstick is not at {path}; see docs/benchmarks.md.")
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    warnings.filterwarnings("ignore", module="yardstick")
    module = sys.modules["yardstick"] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
