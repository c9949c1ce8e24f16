import subprocess
import sys

import pandas as pd
import pytest

from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import ROOT, make_job, run_cli


def succeed(*args, cwd):
    done = run_cli(*args, cwd=cwd)
    assert done.returncode == 0, done.stderr
    return done


def test_the_main_job_runs_from_files_to_forecasts_on_worker_processes(tmp_path):
    fleet = generate_fleet(3, "2024-05-01", "2024-05-25")
    fleet.loads.to_csv(tmp_path / "loads.csv")
    job = make_job(tmp_path, "[data]\ntotal = true\n")
    succeed("ingest", "loads.csv", "--store", "fleet.zarr", "--timezone", "Europe/London", cwd=tmp_path)
    assert "3 meters" in succeed("inspect", "fleet.zarr", cwd=tmp_path).stdout
    assert "3,456 readings" in succeed("export", "fleet.zarr", "--output", "long.csv", cwd=tmp_path).stdout

    trained = succeed("train", job, "--cluster", ROOT / "cluster_configs" / "local.toml", cwd=tmp_path)
    assert "v0001" in trained.stdout
    assert "fit meters: 3/3" in trained.stderr
    succeed("forecast", job, "--output", "f.csv", "--workers", 2, cwd=tmp_path)
    table = pd.read_csv(tmp_path / "f.csv", dtype={"meter": str})
    assert table.groupby("meter").size().to_dict() == dict.fromkeys(["0001", "0002", "0003", "total"], 48)
    assert table["time"][0] == "2024-05-25T00:00:00+01:00"
    printed = succeed("backtest", job, "--workers", 2, cwd=tmp_path).stdout
    assert all(word in printed for word in ("MAE", "RMSE", "MASE", "MAPE", "persistence", "last week", "7-day mean"))


@pytest.mark.parametrize("args", [["train", "none.toml"], ["inspect", "."], ["ingest", "none.csv", "--store", "s"]])
def test_bad_input_exits_2_with_one_line(tmp_path, args):
    done = run_cli(*args, cwd=tmp_path)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)


def test_help_imports_no_heavy_library():
    code = "import sys, dkernel.cli.app; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"numpy", "pandas", "distributed", "pydantic"} & set(modules)


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    uv = [sys.executable, "-m", "uv"]
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    wheel, python = next(tmp_path.glob("*.whl")), tmp_path / "env" / "bin" / "python"
    if subprocess.run([*uv, "pip", "install", "-q", "--python", python, wheel]).returncode:
        subprocess.run([python, "-m", "pip", "install", "-q", wheel], check=True)
    done = subprocess.run([python.with_name("dkernel"), "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "generated" in done.stdout
    assert pd.read_csv(tmp_path / "dkernel-demo" / "forecast.csv")["forecast"].notna().all()
