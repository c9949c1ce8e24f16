"""The reasons to hold a file back: it is still being written, looks cut short, or floods the store with new ids."""

import os
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from dkernel.errors import listing
from dkernel.readers.containers import nem12, text
from dkernel.store.writer import Writer
from dkernel.timegrid import DAY
from dkernel.workflows.ingest.command import similar_ids

_QUIET_SECONDS = 0.5
_TAIL_BYTES = 2**20
_FEWEST_NEW, _SHARE_NEW, _SHARE_SIMILAR = 3, 0.2, 0.05


class Held(Exception):
    """A file may be wrong, and a person should decide. The message says why."""


class StillArriving(Exception):
    """A file is still being written."""


def being_written(files: Iterable[Path]) -> set[Path]:
    """Those of the files that a process on this machine has open for writing."""
    real, found = {str(path.resolve()): path for path in files}, set[Path]()
    for process in psutil.process_iter(["open_files"]):
        found |= {
            real[file.path] for file in process.info["open_files"] or () if file.path in real and file.mode != "r"
        }
    return found


@dataclass
class Vetting:
    """The checks of one night's files.

    Attributes
    ----------
    n_known : int
        The meters that the store had before them.
    registered : set of str
        The ids that have attributes, and so are expected.
    n_new : int
        The unexpected ids that the night has taken in so far.
    """

    n_known: int
    registered: set[str]
    n_new: int = 0

    def check_ids(self, writer: Writer) -> None:
        """Hold a file whose new ids are many, or respelt: each would be counted beside the meter that it is."""
        new = [meter for meter in writer.new_meters if meter not in self.registered]
        similar, count = similar_ids(writer), self.n_new + len(new)
        if similar and (len(similar) >= _SHARE_SIMILAR * self.n_known or len(similar) == len(writer.given)):
            meter, known = next(iter(similar.items()))
            raise Held(
                f"{len(similar):,} of its ids are new, but differ from known ones only in their spelling, such as "
                f"{meter!r} from {known!r}. They would be counted twice. Correct them in the export."
            )
        if new and self.n_known and count >= max(_FEWEST_NEW, _SHARE_NEW * self.n_known):
            raise Held(
                f"It has {len(new):,} ids that the store's {self.n_known:,} meters do not, such as {listing(new, 3)}. "
                "If they are known meters under other ids, they would be counted twice."
            )
        self.n_new = count


def check_quiet(path: Path, before: os.stat_result) -> None:
    """Raise if the file has changed since it was `before`. One that is new gets a moment to do so."""
    time.sleep(min(max(before.st_mtime + _QUIET_SECONDS - time.time(), 0), _QUIET_SECONDS))
    now = path.stat()
    if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
        raise StillArriving


def check_last_line(path: Path) -> bool:
    """Hold a text file whose last line is broken off. Returns whether that line lacks its line end."""
    with path.open("rb") as file:
        start = file.read(512)
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        tail = file.read()
    if not tail or text.marked_encoding(start) not in (None, "utf-8-sig") or re.search(rb"[\0-\x08]|^BZh|^PAR1", start):
        return False  # Packed formats notice by themselves.
    if tail.endswith(b"\0" * 8):
        raise Held("It ends in empty bytes, as a transfer that broke off leaves it. Fetch it again.")
    if tail.endswith((b"\n", b"\r", b"\x1a")):
        return False
    *earlier, last = tail.decode("latin-1").splitlines()[-200:]
    separator = max(",;\t|", key=earlier[-1].count) if earlier else ","
    *rows, cells = (line.split(separator) for line in (*earlier[1:], last))
    # A footer such as "Total" or "900" is short too, but does not begin as the rows above it do.
    is_row = bool(rows) and (last[:2] == earlier[-1][:2] or (last[:1].isdigit() and not nem12.is_nem12(start)))
    is_short = is_row and len(cells) < min(map(len, rows[-20:]))
    if is_short or (is_row and len(rows) >= 10 and len(cells[-1]) < min(min(len(row[-1]) for row in rows), 3)):
        raise Held(f"It looks cut short: its last line breaks off at {last[-40:]!r}. Fetch it again.")
    return True


def check_coverage(writer: Writer, notes: list[str], is_unterminated: bool) -> None:
    """Hold loads that stop early in a file with no last line end, or in NEM12 with no closing record."""
    if nem12.UNCLOSED_NOTE in notes:
        raise Held("It looks cut short: it lacks NEM12's closing 900 record. Fetch it again.")
    if not is_unterminated or writer.span is None:
        return
    start, stop = writer.grid.wall(np.array(writer.span)) % DAY
    is_part_day = start == 0 != stop and 8 * (writer.span[1] - writer.span[0]) > writer.grid.slots
    if is_part_day or 0 < writer.latest_stop < writer.span[1]:
        when = writer.grid.time(writer.latest_stop or writer.span[1]).isoformat()
        raise Held(f"It looks cut short: it has no last line end, and its readings stop at {when}. Fetch it again.")
