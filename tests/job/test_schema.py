import dataclasses

import pytest

from dkernel import InputError, load_job
from dkernel.engine.cluster_file import load_cluster
from dkernel.forecasting.kinds import KINDS, kind_class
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
        ("[tune]\npopulation = 1_000_000_000", "tune.population can be at most 1,000"),
        ("[tune]\ngenerations = 1_000_000_000", "tune.generations can be at most 1,000"),
        ("[tune]\npopulation = 900\ngenerations = 900", "tune.population times tune.generations"),
        ("[tune.space]\nn_landmarks = { low = 8, high = 1e6 }", "tune.space.n_landmarks can be at most"),
        ('[model]\nkind = "online_svr"\ninputs = "lags"\nlags = 1_000_000', "model.lags can be at most"),
        ('[model]\nkind = "quantile"\nn_landmarks = "1000000"', "model.n_landmarks can be at most"),
        ('[model]\nkind = "lssvr"\nn_folds = 1_000_000', "model.n_folds can be at most"),
        ('[model]\nkind = "adaptive"\nbase = { kind = "reduced", n_support = 1e6 }', "model.base.n_support can be"),
        ('[backtest]\ncompare = [{ kind = "lstm", hidden_size = 100_000 }]', "compare.hidden_size can be at most"),
        ('[backtest]\nevery = "9999999w"', "backtest.every: can be at most"),
    ],
)
def test_a_bad_job_gets_one_line_that_names_the_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as error:
        load_job(make_job(tmp_path, text))
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("kind", KINDS)
def test_no_whole_number_of_a_kind_may_be_a_trillion(tmp_path, kind):
    for field in dataclasses.fields(kind_class(kind)):
        if field.type in (int, int | None):
            with pytest.raises(InputError, match=field.name):
                load_job(make_job(tmp_path, f'[model]\nkind = "{kind}"\n{field.name} = {10**12}'))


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


def test_a_dict_is_a_job_file_in_the_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.toml").write_text('store = "a.zarr"\noutput = "run"\n[forecast]\nhorizon = "2d"\n')
    keys = {"store": "a.zarr", "output": "run", "forecast": {"horizon": "2d"}}
    assert load_job(keys) == load_job("job.toml")
    with pytest.raises(InputError, match=r"^Unknown key 'horizon'. It belongs under \[forecast\]"):
        load_job(keys | {"horizon": "1d"})
