"""Day-ahead accuracy beside LightGBM on four public fleets, by the yardstick that comes with the data."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.common import data_folder

if __name__ == "__main__":
    yardstick = data_folder().resolve().parent / "tools" / "yardstick.py"
    if not yardstick.is_file():
        raise SystemExit(f"The yardstick is not at {yardstick}; see docs/benchmarks.md.")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [sys.executable, "-W", "ignore", str(yardstick), *(sys.argv[1:] or ["--quantiles"])]
    sys.exit(subprocess.run(command, env=os.environ | {"PATH": path}).returncode)
