import pytest

from dkernel import InputError, load_job
from dkernel.engine.connect import load_cluster
from dkernel.job.schema import Job
from tests.helpers import ROOT, make_job


def test_paths_count_from_the_files_folder_and_a_job_survives_json(tmp_path):
    job = load_job(make_job(tmp_path, '[backtest]\nstart = 2024-01-01\nrefit = "7d"\n[forecast]\nhorizon = "24h"'))
    assert job.store == tmp_path / "fleet.zarr"
    assert Job.model_validate(job.model_dump(mode="json")) == job


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[forecast]\nhorizn = "1d"', "Unknown key 'forecast.horizn'. Did you mean 'horizon'"),
        ('horizon = "1d"', r"belongs under \[forecast\]"),
        ('[forecast]\nhorizon = "soon"', "forecast.horizon: 'soon' is not a length of time"),
        ('[forecast]\nhorizon = "0h"', "longer than zero"),
        ('[data]\ncovariates = "temperature"', "data.covariates should be a list"),
        ('[data]\nholidays = "GB-ENGL"', "Did you mean 'GB-ENG'"),
        ('[model]\nkind = "fixed"', "Did you mean 'fixed_size'"),
        ('[model]\nkind = "fixed_size"\nn_landmark = 9', "Did you mean 'n_landmarks'"),
        ('[model]\nkind = "fixed_size"\nC = -1', "C must be above 0"),
        ('[model]\nkind = "fixed_size"\nC = "big"', "model.C should be a valid number"),
        ('[model]\nkind = "fixed_size"\nkernel = "Matren"', "Did you mean 'Matern'"),
        ("[data", "not valid TOML"),
    ],
)
def test_a_bad_job_gets_one_line_that_names_the_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as error:
        load_job(make_job(tmp_path, text))
    assert "\n" not in str(error.value)


def test_a_missing_key_is_named(tmp_path):
    (tmp_path / "job.toml").write_text('store = "s"')
    with pytest.raises(InputError, match="'output' is missing"):
        load_job(tmp_path / "job.toml")


@pytest.mark.parametrize("path", sorted((ROOT / "jobs").glob("*.toml")), ids=lambda path: path.name)
def test_shipped_jobs_load_and_keep_their_outputs_apart(path):
    assert load_job(path).output.name == f"run-{path.stem}"


def test_the_shipped_local_cluster_is_the_default_one():
    cluster = load_cluster(ROOT / "cluster_configs" / "local.toml")
    assert cluster == type(cluster)()
