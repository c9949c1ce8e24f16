"""Running the examples of a page, in order, in a folder of generated files."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dkernel import load_job
from dkernel.engine.cluster_file import load_cluster
from dkernel.forecasting.synthetic import generate_fleet
from tests.docs.manual import blocks
from tests.helpers import ROOT, make_store

# The lines of `sh` blocks that are not run, and why. Blocks of `text` are output or a synopsis.
NOT_RUN = {
    r"(uv )?pip install ": "it needs a package index; tests/cli installs the wheel",
    r"dkernel demo": "tests/cli runs it, from the wheel",
    r"make |\.ci/run": "it would run these tests again",
    r"(\w+=\S+ )*python -m benchmarks": "it needs the public data sets, and minutes",
    r"scancel |crontab ": "it would change the schedules of whoever runs the tests",
}

JOB = """store = "fleet.zarr"
output = "run"
[data]
covariates = ["temperature"]
total = true
[backtest]
start = 2024-02-26
"""


def generate_files(folder):
    """What the manual takes a reader to have: 4 meters up to 2024-03-04, and the day after in the latest files."""
    fleet = generate_fleet(4, "2024-01-08", "2024-03-05")
    rng = np.random.default_rng(0)
    weather = fleet.weather.assign(price=rng.uniform(0.05, 0.5, len(fleet.weather)).round(3))
    past = fleet.loads[:"2024-03-03"]
    make_store(folder, past, weather, fleet.meters)
    for name, loads in {"loads.csv": past, "latest-loads.csv": fleet.loads["2024-03-04":]}.items():
        loads.tz_localize(None).rename_axis(columns="meter").stack().rename("kWh").to_csv(folder / name)
    weather[:"2024-03-04"].to_csv(folder / "weather.csv")
    weather["2024-03-05":].to_csv(folder / "latest-weather.csv")
    fleet.meters.to_excel(folder / "customers.xlsx")
    (folder / "exports").mkdir()
    for month, loads in past.groupby(past.index.month):
        loads.tz_localize(None).to_csv(folder / "exports" / f"2024-{month:02d}.csv")

    ends = pd.date_range("2025-02-10 00:05", "2025-02-22 06:00", freq="5min", name="time")
    demand = 7000 + 1000 * np.sin(np.arange(len(ends)) * np.pi / 144) + rng.normal(0, 50, len(ends))
    market = pd.DataFrame({"TOTALDEMAND": demand, "RRP": rng.gamma(4, 20, len(ends))}, ends)
    market.to_parquet(folder / "nsw_2025.parquet")

    (folder / "job.toml").write_text(JOB)
    shutil.copytree(ROOT / "cluster_configs", folder / "cluster_configs")
    shutil.copy(folder / "cluster_configs" / "slurm-single-node.toml", folder / "slurm.toml")
    (folder / "jobs").mkdir()
    for job in (ROOT / "jobs").glob("*.toml"):
        shutil.copy(job, folder / "jobs")
    shutil.copytree(folder / "fleet.zarr", folder / "jobs" / "fleet.zarr")


def shell_lines(block):
    lines = block.text.replace("\\\n", " ").splitlines() if block.language == "sh" else []
    return [line for line in lines if not any(re.match(pattern, line) for pattern in NOT_RUN)]


def needs_slurm(line):
    """Any cluster file in an example is taken to be one of SLURM's, unless it is called local.toml."""
    words = line.partition(" #")[0]
    return "--dry-run" not in words and bool(re.search(r"^(sbatch|squeue) |--cluster (?!\S*local\.toml)", words))


def save_toml(block, folder):
    """Save a block under the name in its first line, or else as tables of job.toml. It must load."""
    values, named = tomllib.loads(block.text), re.match(r"# (\S+\.toml)", block.text)
    path = folder / (named[1] if named else "job.toml")
    if named:
        path.write_text(block.text, "utf-8")
    else:
        values = tomllib.loads(path.read_text("utf-8")) | values
        path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in values.items()), "utf-8")
    return (load_job if "store" in values else load_cluster)(path)


def run_page(page, folder, wanted=lambda line: True, scripts=True):
    """Run the `wanted` lines of a page's `sh` blocks, and its Python `scripts`, and save its TOML files."""
    for block in blocks(page):
        if block.language == "toml":
            save_toml(block, folder)
        elif block.language == "python" and scripts:
            (folder / "example.py").write_text(block.text, "utf-8")
            _run([sys.executable, "example.py"], folder, block)
        elif lines := list(filter(wanted, shell_lines(block))):
            command = f'dkernel() {{ {shlex.quote(sys.executable)} -m dkernel "$@"; }}'
            _run(["bash", "-euo", "pipefail", "-c", "\n".join([command, "set -x", *lines])], folder, block)


def _run(command, folder, block):
    paths = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, cwd=folder, env=os.environ | paths, capture_output=True, text=True, timeout=900)
    last_words = done.stderr.strip().rpartition("\n")[2]
    lacks_library = done.returncode and re.search(r"pip install|No module named '(?!dkernel)", last_words)
    if lacks_library and not os.environ.get("DKERNEL_EXTRAS"):
        pytest.skip(f"{block.where} needs an optional library: {last_words}")
    assert done.returncode == 0, f"{block.where}\n{done.stdout}\n{done.stderr}"


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return value.isoformat() if hasattr(value, "isoformat") else json.dumps(value)
