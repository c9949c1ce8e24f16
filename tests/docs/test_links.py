import re

import pytest

from tests.docs.manual import PAGES, anchors, code, page_name, prose, tables
from tests.helpers import ROOT

SETTINGS = [*(ROOT / "jobs").glob("*.toml"), *(ROOT / "cluster_configs").glob("*.toml")]


def links(page):
    """The file and the anchor of each link within the repository."""
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`[^`]+`", "", prose(page))):
        yield (page.parent / path).resolve() if path else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_to_files_and_headings_that_exist(page):
    assert not [(to.name, at) for to, at in links(page) if not to.exists() or (at and at not in anchors(to))]


def test_the_readme_links_to_every_page():
    assert set(PAGES[1:]) <= {path for path, _ in links(PAGES[0])}


def test_the_files_and_benchmarks_that_are_named_exist():
    named = {name for path in SETTINGS for name in re.findall(r"docs/[\w-]+\.md", path.read_text("utf-8"))}
    for page in PAGES:
        named |= {
            f"benchmarks/{name}.py" for name in re.findall(r"-m\s+benchmarks\.([a-z_0-9]+)", page.read_text("utf-8"))
        }
        in_repository = r"(benchmarks|cluster_configs|dkernel|docs|jobs|tests)/[\w./-]*"
        named |= {span for span in code(prose(page)) if re.fullmatch(in_repository, span)}
    assert named
    assert not [name for name in named if not (ROOT / name).exists()]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_each_row_of_a_table_has_the_cells_of_its_header(page):
    assert not [row for table in tables(page) for row in table.rows if len(row) != len(table.header)]
