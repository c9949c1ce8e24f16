"""Changing a store: new tiles are written beside the old, and one manifest swap publishes them all."""

from collections.abc import Container, Iterator, KeysView, Mapping, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.store.arrays import Damaged, digest, encode_json, is_group, read_array, write_array, write_group
from dkernel.store.atomic import discard
from dkernel.store.covariates.writer import CovariateWriter
from dkernel.store.history import Transaction, transaction
from dkernel.store.manifest import CHUNK_METERS, TILE_METERS, Covariate
from dkernel.store.reader import Store
from dkernel.timegrid import Grid

_RESERVED_NAMES = ("load", "meter", "time")
_HELD_BYTES = 2**28  # Changed tiles wait in memory, so that a file a meter does not rewrite each one 256 times.
_WRITING_THREADS = 4


@dataclass
class Changes:
    """How many of the given values were new, replaced a different one, or were there already."""

    added: int = 0
    corrected: int = 0
    unchanged: int = 0

    def count(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Tally `new` against `old`, both with NaN for no value, and say whether anything differs."""
        given = pd.notna(new)
        added, unchanged = np.count_nonzero(given & pd.isna(old)), np.count_nonzero(given & (old == new))
        corrected = np.count_nonzero(given) - added - unchanged
        self.added += int(added)
        self.corrected += int(corrected)
        self.unchanged += int(unchanged)
        return bool(added or corrected)


class Writer:
    """Changes to a store, which nobody sees until `updating` publishes them.

    Attributes
    ----------
    given : dict
        The row of each meter that loads were given for, in the order in which they came.
    span : tuple of int or None
        The ticks of the first of those loads and just after the last.
    latest_stop : int
        The tick just after the loads of the last of those meters.
    """

    def __init__(self, path: Path, pending: Transaction, pool: Executor) -> None:
        self.path = path
        self.pending = pending
        self.manifest = pending.manifest
        self.changes = Changes()
        self._rows = {meter: row for row, meter in enumerate(self.view().meters)}
        self._n_known = self._n_stored = len(self._rows)
        self.given: dict[str, int] = {}
        self.span: tuple[int, int] | None = None
        self.latest_stop = 0
        self._changed: dict[str, np.ndarray] = {}
        self._writing: dict[str, Future[str]] = {}
        self._pool = pool
        self._covariates = CovariateWriter(path, self.manifest, partial(self.put, "covariates"), self.changes.count)

    @property
    def grid(self) -> Grid:
        """The grid of the loads."""
        return self.view().grid

    def set_grid(self, grid: Grid) -> None:
        """Fix the grid of a store that has no loads yet."""
        self.manifest.step, self.manifest.timezone, self.manifest.phase = grid.step, grid.timezone, grid.phase

    @property
    def meters(self) -> KeysView[str]:
        """The ids so far."""
        return self._rows.keys()

    def rows(self, meters: Sequence[str]) -> np.ndarray:
        """The row of each meter. New ones get the next rows."""
        rows = [self._rows.setdefault(meter, len(self._rows)) for meter in meters]
        self.given.update(zip(meters, rows, strict=True))
        return np.array(rows, np.int64)

    @property
    def new_meters(self) -> list[str]:
        """The ids that the store did not have."""
        return [meter for meter, row in self.given.items() if row >= self._n_known]

    def add_rows(self, rows: np.ndarray, period: int, values: np.ndarray, *, only_gaps: bool = False) -> int:
        """Lay `values`, of shape (rows, tile width), over a period and count them.

        NaN changes nothing. With `only_gaps`, as for estimates, no stored reading is replaced.
        """
        blocks, count = rows // TILE_METERS, 0
        self._note_span(rows, period * values.shape[1], values)
        for block in np.unique(blocks).tolist():
            chosen = slice(None) if blocks[0] == block and (blocks == block).all() else blocks == block
            count += self._overlay(f"{block}.{period}", rows[chosen] % TILE_METERS, period, values[chosen], only_gaps)
        if sum(tile.nbytes for tile in self._changed.values()) > _HELD_BYTES:
            self._send(list(self._changed))
        return count

    def flush(self) -> None:
        """Write whatever is held in memory, and name it in the manifest."""
        self._send(list(self._changed))
        self._await(list(self._writing))
        self._covariates.flush()
        if len(self._rows) > self._n_stored:
            self._n_stored = len(self._rows)
            self.manifest.meters = self.put("meters", "ids", encode_json(list(self._rows)))

    def _note_span(self, rows: np.ndarray, first: int, values: np.ndarray) -> None:
        if len(ticks := first + np.flatnonzero(~np.isnan(np.fmax.reduce(values, axis=0)))):
            start, stop = self.span or (int(ticks[0]), 0)
            self.span = min(start, int(ticks[0])), max(stop, int(ticks[-1]) + 1)
        if rows[-1] == next(reversed(self.given.values()), None) and len(own := np.flatnonzero(~np.isnan(values[-1]))):
            self.latest_stop = max(self.latest_stop, first + int(own[-1]) + 1)

    def _overlay(self, key: str, rows: np.ndarray, period: int, values: np.ndarray, only_gaps: bool) -> int:
        given, manifest = ~np.isnan(values), self.manifest
        if not (count := int(np.count_nonzero(given))):
            return 0
        self._await([key] if key in self._writing else [])
        tile = self._changed.get(key)
        if tile is None and key in manifest.tiles:
            tile = read_array(self.path / manifest.tiles[key])[0]
        if tile is None and np.array_equal(rows, np.arange(len(rows))):
            self.changes.added += count
            tile = values.copy()
        else:
            tile = values[:0] if tile is None else tile
            if (missing := rows.max() + 1 - len(tile)) > 0:
                tile = np.vstack([tile, np.full((missing, tile.shape[1]), np.nan)])
            old = tile[rows]
            values = np.where(given & ~np.isnan(old), old, values) if only_gaps else values
            if not self.changes.count(old, values):
                return count
            tile[rows] = np.where(given, values, old)
        first, last = (period * tile.shape[1] + np.flatnonzero(given.any(axis=0))[[0, -1]]).tolist()
        if manifest.stop > manifest.first:
            first, last = min(first, manifest.first), max(last, manifest.stop - 1)
        manifest.first, manifest.stop, self._changed[key] = first, last + 1, tile
        if len(rows) == TILE_METERS:  # No further meter can come for this tile.
            self._send([key])
        return count

    def _send(self, keys: Sequence[str]) -> None:
        """Start to write these changed tiles, while the caller prepares the next."""
        if keys and not is_group(self.path / "load"):
            write_group(self.path / "load")
        for key in keys:
            self._writing[key] = self._pool.submit(self.put, "load", key, self._changed.pop(key), CHUNK_METERS)
            self._await(list(self._writing)[: -4 * _WRITING_THREADS])

    def _await(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.manifest.tiles[key] = self._writing.pop(key).result()

    def add_covariate(
        self,
        name: str,
        times: np.ndarray,
        values: np.ndarray,
        step: int,
        fill: str | None,
        *,
        site: str | None = None,
        issued: np.ndarray | None = None,
    ) -> None:
        """Set finite values at `times`, in seconds: observations, or forecasts that were `issued` at those seconds.

        `step` counts for a new covariate.
        """
        if name not in self.manifest.covariates:
            self.check_name(name, "covariate", taken=self.view().attributes.columns)
        covariate = self.manifest.covariates.setdefault(name, Covariate(step))
        covariate.fill = fill or covariate.fill
        rows = [times, values] if issued is None else [np.broadcast_to(issued, times.shape), times, values]
        self._covariates.add(name, np.array(rows, np.float64), site)

    def place_sites(self, places: Mapping[str, tuple[float, float]]) -> None:
        """Set the latitude and the longitude of some sites."""
        self.manifest.places |= {site: list(map(float, place)) for site, place in places.items()}

    def add_attributes(self, table: pd.DataFrame) -> None:
        """Set text attributes, indexed by meter id. An empty cell changes nothing."""
        for name in table.columns:
            self.check_name(name, "meter attribute", taken=self.manifest.covariates)
        old, new = self.view().attributes.align(table.astype(object))
        if self.changes.count(old.fillna(np.nan).to_numpy(object), new.fillna(np.nan).to_numpy(object)):
            self.set_attributes(new.astype(object).where(new.notna(), old))

    def set_attributes(self, table: pd.DataFrame) -> None:
        """Replace all of the attributes."""
        columns = {name: [None if pd.isna(v) else v for v in table[name]] for name in table}
        content = encode_json({"meters": table.index.tolist(), "columns": columns})
        self.manifest.attributes = self.put("meters", "attributes", content) if table.size else None

    def view(self) -> Store:
        """The store with the changes that have been flushed."""
        return Store(self.path, self.manifest)

    def put(self, folder: str, label: str, values: np.ndarray, rows: int | None = None) -> str:
        """Store an array under a name for its content, and return that."""
        if not is_group(self.path / folder):
            write_group(self.path / folder)
        name = f"{folder}/{label}.{digest(values)}"
        if not _is_whole(self.path / name):
            discard(self.path / name)
            write_array(self.path / name, values, rows=rows)
        return name

    @staticmethod
    def check_name(name: str, role: str, taken: Container[str]) -> None:
        """Refuse a name that `open_store` could not give to a covariate or an attribute."""
        if name in _RESERVED_NAMES or name in taken:
            raise InputError(f"A {role} cannot be called {name!r}: the store uses that name. Rename the column.")


@contextmanager
def updating(path: Path, command: str = "ingest", subject: str = "", *, dry_run: bool = False) -> Iterator[Writer]:
    """Change the store at `path`, creating it if need be: all of the changes, or none.

    The log shows the `command` and its `subject`, such as the files' names. A dry run publishes nothing.
    """
    with transaction(path, command, dry_run=dry_run) as pending, ThreadPoolExecutor(_WRITING_THREADS) as pool:
        yield (writer := Writer(path, pending, pool))
        writer.flush()
        tally = f"{writer.changes.added:,} added, {writer.changes.corrected:,} corrected"
        pending.summary = pending.summary or ": ".join(filter(None, [subject, tally]))


def _is_whole(array: Path) -> bool:
    """The history may hold this content already. If that copy is damaged, writing it again is the cure."""
    try:
        return array.exists() and read_array(array, verify=True) is not None
    except Damaged:
        return False
