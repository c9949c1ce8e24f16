"""Text that holds several tables, one below the other."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from dkernel.readers import cells, words
from dkernel.readers.containers import header, text
from dkernel.readers.containers.sources import Source
from dkernel.readers.time import stamps

_MOST_BYTES = 2**25  # Larger files are written by machines, as one table.
_BLANK = re.compile(r"\n(?:[ \t,;\r]*\n)+")
_FEWEST_ROWS = 3  # Account lines may have dates too.


@dataclass
class _Section:
    headings: list[str]
    meter: str | None
    text: str
    rows: int


def sections(source: Source, encoding: str | None) -> Iterator[Source]:
    """Each table, numbered from 1, if there are several; else `source`.

    A table starts after an empty line, with other headings or for another meter than the one before it.
    What stands above the first table is repeated above the others.
    """
    start = source.start(_MOST_BYTES + 1)
    may_have_several = len(start) <= _MOST_BYTES and re.search(rb"\n[\0 \t,;\r]*\n[^\n]*\n.|\r\r", start)
    notes: list[str] = []
    content = b"".join(text.blocks(source, encoding, _MOST_BYTES, notes)).decode() if may_have_several else ""
    preamble, found = _split(content)
    if len(found) < 2:
        yield source
        return
    longest = max(found, key=lambda section: section.rows)
    for number, section in enumerate(found, 1):
        own = preamble * (number == 1 or section.meter is None) + section.text
        part = source.holding(b"\xef\xbb\xbf" + own.encode(), notes=notes, label=f"{source.label}, table {number}")
        yield replace(part, parts=(*source.parts, str(number)), is_minor=section.headings != longest.headings)


def _split(content: str) -> tuple[str, list[_Section]]:
    separator = header.find_separator(content[: 2**17])
    found: list[_Section] = []
    preamble = pending = ""
    for paragraph in _BLANK.split(content):
        pending += paragraph + "\n\n"
        lines = paragraph.count("\n") + 1
        try:
            rows = header.split_rows(pending[-len(paragraph) - 2**12 :][: 2**14], separator, 2000)[0]
            own = header.split_rows(paragraph[: 2**13], separator, 2000)[0]
        except csv.Error:  # The table's reader will say so.
            return "", []
        dated = sum(len(row) > 1 and any(map(_is_time, row[:8])) for row in own[:60])
        if not dated or (not found and dated < _FEWEST_ROWS):
            continue
        head = header.find_header(rows)
        meter = words.stated_id(header.facts(head.above))
        is_headed = len(head.names) > 1 and not any(cells.marks(name) or _is_time(name) for name in head.names)
        if not found:
            preamble = pending[: -len(paragraph) - 2] * (head.start == 0 or head.start > len(rows) - len(own))
            found.append(_Section(head.names, meter, pending.removeprefix(preamble), lines))
        elif is_headed and (head.names != found[-1].headings or meter not in (None, found[-1].meter)):
            found.append(_Section(head.names, meter, pending, lines))
        else:
            found[-1].text += pending
            found[-1].rows += lines
        pending = ""
    return preamble, found


def _is_time(cell: str) -> bool:
    return stamps.is_stamp(cell) or (len(cell) >= 8 and stamps.is_numeric_stamp(cell))
