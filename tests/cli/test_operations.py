import pytest
from typer.testing import CliRunner

from dkernel import InputError, submit
from dkernel.cli.app import app
from dkernel.cluster.processes import start_method
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import ROOT, make_job, make_store, run_cli

CLUSTER = ROOT / "cluster_configs" / "slurm-single-node.toml"


def dry_run(job, *flags):
    return CliRunner().invoke(app, ["submit", "forecast", str(job), "--cluster", str(CLUSTER), "--dry-run", *flags])


def test_submit_checks_the_commands_own_flags_before_it_queues(tmp_path):
    job = make_job(tmp_path)
    assert f"forecast {job} --output f.csv --cluster" in dry_run(job, "--", "--output", "f.csv").output
    mistyped = dry_run(job, "--", "--outpt", "f.csv")
    assert mistyped.exit_code == 2
    assert "--outpt" in mistyped.output
    assert "#SBATCH" not in mistyped.output
    assert start_method() is None  # No workers were prepared.


@pytest.mark.parametrize("flags", [["--workers", "4"], ["--cluster=other.toml"]])
def test_submit_refuses_a_second_choice_of_workers(tmp_path, flags):
    with pytest.raises(InputError, match="The cluster file chooses"):
        submit("train", make_job(tmp_path), cluster=CLUSTER, arguments=flags, dry_run=True)


def test_only_the_daily_flag_makes_a_job_book_its_next_run(tmp_path):
    (tmp_path / "late.toml").write_text('[sbatch]\nbegin = "23:00"\ndependency = "singleton"')
    job, cluster = make_job(tmp_path), tmp_path / "late.toml"
    assert "sbatch" not in submit("train", job, cluster=cluster, dry_run=True).script
    assert "sbatch" in submit("train", job, cluster=cluster, daily="23:00", dry_run=True).script


def test_the_list_of_commands_cuts_no_summary_short():
    assert "..." not in CliRunner().invoke(app, ["--help"], terminal_width=78).output.partition("Commands:")[2]


@pytest.mark.slow
def test_train_exits_1_when_too_many_meters_fail_and_still_publishes_their_fallbacks(tmp_path):
    make_store(tmp_path, generate_fleet(2, "2024-05-01", "2024-05-25").loads)
    overflowing = '[model]\nkind = "fixed_size"\nkernel = { name = "Polynomial", degree = 2000 }\nn_landmarks = 16'
    job = make_job(tmp_path, overflowing)
    done = run_cli("train", job, "--workers", 1)
    assert done.returncode == 1
    assert "Published version v0001" in done.stdout
    assert done.stderr.splitlines()[-1].startswith("dkernel: 2 of 2 meters failed in version v0001")
    assert "Series that failed in the current version: 2" in run_cli("status", job).stdout
