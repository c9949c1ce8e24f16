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


def yardstick() -> ModuleType:
    """Its script, as a module that runs the ``dkernel`` of this interpreter."""
    return tool("yardstick")


@cache
def tool(name: str) -> ModuleType:
    """A script that comes with the data."""
    path = data_folder().resolve().parent / "tools" / f"{name}.py"
    if not path.is_file() or not (spec := spec_from_file_location(name, path)):
        raise SystemExit(f"The {name} is not at {path}; see docs/benchmarks.md.")
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    warnings.filterwarnings("ignore", module=name)
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
