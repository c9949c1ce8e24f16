import pytest

from dkernel import InputError, load_job

JOB = (
    '# für Zürich\r\nstore = "data\\Zürich.zarr"\r\noutput = {}  # "quoted"\r\n'
    '[data]\r\ncovariates = ["a#b", "c\\\\d"]\r\n'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("output", [r'"runs\new"', r'"runs\\new"', r"'runs\new'", '"runs/new"'])
def test_a_job_saved_on_windows_means_the_same(tmp_path, encoding, output):
    (tmp_path / "job.toml").write_bytes(JOB.format(output).encode(encoding))
    job = load_job(tmp_path / "job.toml")
    assert (job.store, job.output) == (tmp_path / "data" / "Zürich.zarr", tmp_path / "runs" / "new")
    assert job.data.covariates == ("a#b", "c\\d")


def test_another_code_page_matters_only_outside_comments(tmp_path):
    (tmp_path / "job.toml").write_bytes('# Задание\nstore = "s"\noutput = "run"'.encode("cp1251"))
    assert load_job(tmp_path / "job.toml").store.name == "s"
    (tmp_path / "job.toml").write_bytes('store = "Склад"\noutput = "run"'.encode("cp1251"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load_job(tmp_path / "job.toml")


def test_a_path_on_a_windows_drive_is_named(tmp_path):
    (tmp_path / "job.toml").write_text(r'store = "C:\Users\me\fleet.zarr"')
    with pytest.raises(InputError, match="on a Windows drive"):
        load_job(tmp_path / "job.toml")
