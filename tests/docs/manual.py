"""Reading the manual: its pages, their fenced blocks, headings and tables."""

import re
from typing import NamedTuple

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

_FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


class Block(NamedTuple):
    language: str
    text: str
    where: str


class Table(NamedTuple):
    headings: tuple[str, ...]  # those that it stands under, outermost first
    header: list[str]
    rows: list[list[str]]


def page_name(page):
    return page.name


def blocks(page):
    text = page.read_text("utf-8")
    for match in _FENCED.finditer(text):
        line = text.count("\n", 0, match.start()) + 1
        yield Block(match[2], re.sub(rf"(?m)^{match[1]}", "", match[3]), f"{page.name}:{line}")


def prose(page):
    return _FENCED.sub("", page.read_text("utf-8"))


def code(text):
    """What stands in backticks."""
    return re.findall(r"`([^`]+)`", text)


def anchors(page):
    """The anchors of a page's headings, as GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def tables(page):
    headings = ()
    for marks, title, table in re.findall(r"(?m)^(#+) (.*)|((?:^\|.*\n)+)", prose(page)):
        if marks:
            headings = (*headings[: len(marks) - 1], title)
        else:
            header, _, *rows = ([c.strip() for c in re.split(r"(?<!\\)\|", line)[1:-1]] for line in table.splitlines())
            yield Table(headings, header, rows)
