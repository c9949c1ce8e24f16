import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from dkernel.forecasting.synthetic import generate_fleet
from dkernel.kernels.fused.dispatch import kernel_path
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


def installed(source, folder, env=None):
    """The interpreter of a new environment with `source` in it."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    python = folder / "bin" / "python"
    if subprocess.run(
        [sys.executable, "-m", "uv", "pip", "install", "-q", "--python", python, source], env=env
    ).returncode:
        subprocess.run([python, "-m", "pip", "install", "-q", source], env=env, check=True)
    return python


def copy_of_the_source(folder):
    """Without anything that has been built."""
    shutil.copytree(ROOT / "dkernel", folder / "dkernel", ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    return folder


def version_of(python):
    return subprocess.run([python.with_name("dkernel"), "--version"], capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_it_installs_from_a_git_url_with_no_compiler_and_says_that_it_uses_numpy(tmp_path):
    source = copy_of_the_source(tmp_path / "source")
    for words in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "-m", "."],
    ):
        subprocess.run(["git", *words], cwd=source, check=True, capture_output=True)
    python = installed(f"git+{source.as_uri()}", tmp_path / "env", os.environ | {"CC": str(tmp_path / "no-compiler")})
    assert "NumPy: installed without a C compiler" in version_of(python)
    fit = "import dkernel; print(dkernel.FixedSizeLSSVR(C=1e6).fit([[0.0], [1.0]], [0, 2]).predict([[1.0]]).round(2))"
    assert subprocess.run([python, "-c", fit], cwd=tmp_path, capture_output=True, text=True).stdout == "[2.]\n"


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path]  # By way of the source archive.
    subprocess.run([*build, copy_of_the_source(tmp_path / "source")], check=True, capture_output=True)
    python = installed(next(tmp_path.glob("*.whl")), tmp_path / "env")
    assert kernel_path() in version_of(python)
    done = subprocess.run([python.with_name("dkernel"), "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "generated" in done.stdout
    assert pd.read_csv(tmp_path / "dkernel-demo" / "forecast.csv")["forecast"].notna().all()
