"""The examples that need no SLURM. test_slurm_examples.py runs the others."""

import shutil

import pytest

from tests.docs.examples import JOB, needs_slurm, run_page, save_toml, shell_lines
from tests.docs.manual import PAGES, blocks, page_name


def languages(page):
    return {block.language for block in blocks(page)}


def runnable():
    """The pages with something to run. Those that run a command or a job start many processes, and are slow."""
    for page in PAGES:
        scripts = [block.text for block in blocks(page) if block.language == "python"]
        if any(map(shell_lines, blocks(page))) or any(".toml" in script for script in scripts):
            yield pytest.param(page, marks=pytest.mark.slow)
        elif scripts:
            yield page


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_every_block_is_in_a_language_that_is_run_or_is_text(page):
    assert languages(page) <= {"sh", "toml", "python", "text"}


@pytest.mark.parametrize("page", [page for page in PAGES if "toml" in languages(page)], ids=page_name)
def test_the_job_and_cluster_files_of_a_page_load(page, tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    assert all(save_toml(block, tmp_path) for block in blocks(page) if block.language == "toml")


@pytest.mark.parametrize("page", list(runnable()), ids=page_name)
def test_the_examples_of_a_page_run_in_order(page, folder):
    lines = [line for block in blocks(page) for line in shell_lines(block)]
    if any("--store fleet.zarr" in line and "--as" not in line for line in lines):
        shutil.rmtree(folder / "fleet.zarr")  # The page makes its own.
    run_page(page, folder, lambda line: not needs_slurm(line))


def test_an_example_that_fails_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Text\n\n```sh\nmake test\ntouch ran\nfalse\ntouch too-far\n```\n")
    with pytest.raises(AssertionError, match=r"page\.md:3"):
        run_page(page, tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"page.md", "ran"}
