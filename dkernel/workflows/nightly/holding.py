"""The reasons to hold a file back: it is still being written, looks cut short or misdated, or has many new ids."""

import os
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import psutil

from dkernel.engine.readings.end import readings_end
from dkernel.engine.readings.lives import ends_of
from dkernel.errors import listing
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.job.schema import Job
from dkernel.readers.containers import nem12, text
from dkernel.store.files.arrays import is_group
from dkernel.store.reader import Store
from dkernel.store.writer import Writer
from dkernel.timegrid import DAY, Grid
from dkernel.workflows.ingest.command import similar_ids

_QUIET_SECONDS = 0.5
_CURRENT_DAYS = 3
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
    end : int or None
        The tick at which the fleet's readings end, with the files that have passed so far.
    n_new : int
        The unexpected ids that the night has taken in so far.
    """

    n_known: int
    registered: set[str]
    end: int | None = None
    n_new: int = 0

    @classmethod
    def of(cls, job: Job) -> Self:
        """Before any file of the night."""
        if not is_group(job.store):
            return cls(0, set())
        store = Store(job.store)
        end = readings_end(store, ends_of(job.data, store)).tick if store.meters else None
        return cls(len(store.meters), set(store.attributes.index), end)

    def check(self, writer: Writer, notes: list[str], is_unterminated: bool) -> None:
        """Raise `Held` if the file that `writer` has read is doubtful."""
        if nem12.UNCLOSED_NOTE in notes:
            raise Held("It looks cut short: it lacks NEM12's closing 900 record. Fetch it again.")
        if writer.span is not None:
            if is_unterminated:
                self._check_coverage(writer, *writer.span)
            self._check_dates(writer.grid, *writer.span)
        self._check_ids(writer)
        if writer.span is not None and self.end is not None:
            self.end = max(self.end, writer.span[1])

    def _check_coverage(self, writer: Writer, first: int, stop: int) -> None:
        """Hold loads that stop early for the last meter, or in mid-day where the fleet's last ones did not."""
        grid = writer.grid
        begins, ends, usual = grid.wall(np.array([first, stop, self.end or first])) % DAY
        is_part_day = begins == 0 and ends not in (0, grid.step, usual) and 8 * (stop - first) > grid.slots
        if is_part_day or 0 < writer.latest_stop < stop:
            when = grid.time(writer.latest_stop or stop).isoformat()
            raise Held(f"It looks cut short: it has no last line end, and its readings stop at {when}. Fetch it again.")

    def _check_dates(self, grid: Grid, first: int, stop: int) -> None:
        """Hold loads that start long after the fleet's end, unless they are today's, as after an outage."""
        is_current = -DAY <= time.time() - grid.seconds(stop) <= _CURRENT_DAYS * DAY
        if self.end is not None and first > self.end + RECENT_DAYS * grid.slots and not is_current:
            raise Held(
                f"Its readings start at {grid.time(first).isoformat()}, long after the fleet's end at "
                f"{grid.time(self.end).isoformat()}, and would move the origin there. Check its dates."
            )

    def _check_ids(self, writer: Writer) -> None:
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
    # A footer such as "Total", "24 rows" or "900" is short too, but does not begin as the rows above it do.
    is_row = bool(rows) and (last[:2] == earlier[-1][:2] or (last[:1].isdigit() and not nem12.is_nem12(start)))
    is_row = is_row and not re.match(r"\d+ [a-z]{4}", last)
    if is_row and (len(cells) < min(map(len, rows[-20:])) or re.fullmatch(r"-|-?\d+\.", cells[-1])):
        raise Held(f"It looks cut short: its last line breaks off at {last[-40:]!r}. Fetch it again.")
    return True
