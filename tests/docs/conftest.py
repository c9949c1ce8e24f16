import shutil

import pytest

from tests.docs.examples import generate_files


@pytest.fixture(scope="session")
def generated_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated")
    generate_files(folder)
    return folder


@pytest.fixture
def folder(generated_files, tmp_path):
    """A reader's folder, with the files that the examples name."""
    return shutil.copytree(generated_files, tmp_path / "reader")
