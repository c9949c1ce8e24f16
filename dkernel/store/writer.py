"""Changing a store: new tiles are written beside the old, and one manifest swap publishes them all."""

import uuid
from collections.abc import Callable, Container, Iterator, KeysView, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.store.covariates.writer import CovariateWriter
from dkernel.store.files.arrays import encode_json, is_group, write_group
from dkernel.store.files.atomic import discard, draft_name
from dkernel.store.history import Transaction, transaction
from dkernel.store.manifest import TILE_METERS, Covariate
from dkernel.store.overlay import Changes, Layer, TileUpdate, put, update_tiles
from dkernel.store.reader import Store
from dkernel.store.staging import Staged, joined
from dkernel.store.tiles import tile_width
from dkernel.timegrid import Grid

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""``[task(item) for item in items]``, wherever it likes. A task may run twice."""

_RESERVED_NAMES = ("load", "meter", "time")
_WRITING_THREADS = 4
_TILES_PER_TASK, _FEWEST_TASKS = 8, 64


def _in_threads(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    pool = ThreadPoolExecutor(_WRITING_THREADS)
    try:
        return list(pool.map(task, items))
    finally:
        pool.shutdown(cancel_futures=True)


class Writer:
    """Changes to a store, which nobody sees until `updating` publishes them.

    Loads are first staged in the folder `scratch`, and reach their tiles at the next `flush`. So a file a meter does
    not rewrite each tile 256 times, and other processes can do both the staging and the writing.

    Attributes
    ----------
    mapper : callable
        What runs the tasks that write tiles: threads, unless it is set.
    changes : Changes
        Loads count once they are flushed.
    staged_bytes : int
        The size of those that are not.
    given : dict
        The row of each meter that loads were given for, in the order in which they came.
    span : tuple of int or None
        The ticks of the first of those loads and just after the last.
    latest_stop : int
        The tick just after the loads of the last of those meters.
    """

    def __init__(self, path: Path, pending: Transaction, scratch: Path) -> None:
        self.path, self.scratch = path, scratch
        self.mapper: Mapper = _in_threads
        self.pending = pending
        self.manifest = pending.manifest
        self.changes = Changes()
        self._rows = {meter: row for row, meter in enumerate(self.view().meters)}
        self._n_known = self._n_stored = len(self._rows)
        self.given: dict[str, int] = {}
        self.span: tuple[int, int] | None = None
        self.latest_stop = 0
        self.staged_bytes = 0
        self._waiting: list[tuple[np.ndarray, Staged, bool, Changes]] = []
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

    @property
    def new_meters(self) -> list[str]:
        """The ids that the store did not have."""
        return [meter for meter, row in self.given.items() if row >= self._n_known]

    def were_stored(self, meters: Sequence[str]) -> bool:
        """Whether the store had all of these ids."""
        return all(self._rows.get(meter, self._n_known) < self._n_known for meter in meters)

    def stage(self, n_series: int) -> Staged:
        """A place for the loads of so many series, which changes nothing until it is given to `add_loads`."""
        return Staged(self.scratch / uuid.uuid4().hex, n_series)

    def add_loads(self, meters: Sequence[str], staged: Staged, *, only_gaps: bool = False) -> Changes:
        """Lay staged loads over those of `meters`. Returns their tally, which the next `flush` fills in.

        New meters get the next rows. NaN changes nothing. With `only_gaps`, as for estimates, no stored reading is
        replaced.
        """
        numbers = [self._rows.setdefault(meter, len(self._rows)) for meter in meters]
        self.given.update(zip(meters, numbers, strict=True))
        rows, manifest, tally = np.array(numbers, np.int64), self.manifest, Changes()
        if staged.span:
            self.span = joined(self.span, staged.span)
            stored = (manifest.first, manifest.stop) if manifest.stop > manifest.first else None
            manifest.first, manifest.stop = joined(stored, staged.span)
            if rows[-1] == next(reversed(self.given.values())):
                self.latest_stop = max(self.latest_stop, staged.last_stop)
            self._waiting.append((rows, staged, only_gaps, tally))
            self.staged_bytes += staged.n_bytes
        return tally

    def flush(self) -> None:
        """Write whatever is staged or held in memory, and name it in the manifest."""
        self.flush_loads()
        self._covariates.flush()
        if len(self._rows) > self._n_stored:
            self._n_stored = len(self._rows)
            self.manifest.meters = self.put("meters", "ids", encode_json(list(self._rows)))

    def flush_loads(self) -> None:
        """Write the tiles that the staged loads change."""
        if not self._waiting:
            return
        self._make_group("load")
        updates = self._updates()
        size = min(_TILES_PER_TASK, -(-len(updates) // _FEWEST_TASKS))
        batches = [updates[first : first + size] for first in range(0, len(updates), size)]
        for written, tallies in self.mapper(partial(update_tiles, self.path, tile_width(self.grid)), batches):
            self.manifest.tiles |= written
            for number, tally in tallies.items():
                own = self._waiting[number][-1]
                own += tally
                self.changes += tally
        for _, staged, _, _ in self._waiting:
            staged.discard()
        self._waiting, self.staged_bytes = [], 0

    def _updates(self) -> list[TileUpdate]:
        updates: dict[str, TileUpdate] = {}
        for number, (rows, staged, only_gaps, _) in enumerate(self._waiting):
            order = np.argsort(rows // TILE_METERS, kind="stable")
            blocks, starts = np.unique(rows[order] // TILE_METERS, return_index=True)
            for block, series in zip(blocks.tolist(), np.split(order, starts[1:]), strict=True):
                for period, places in staged.places.items():
                    if len(filled := series[places[series, 2] > 0]):
                        key = f"{block}.{period}"
                        update = updates.setdefault(key, TileUpdate(key, self.manifest.tiles.get(key)))
                        layer = Layer(number, staged.path, rows[filled] % TILE_METERS, places[filled], only_gaps)
                        update.layers.append(layer)
        return list(updates.values())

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
        self._make_group(folder)
        return put(self.path, f"{folder}/{label}", values, rows)

    def _make_group(self, folder: str) -> None:
        if not is_group(self.path / folder):
            write_group(self.path / folder)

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
    with transaction(path, command, dry_run=dry_run) as pending:
        # The store's disk has room for the data and all workers reach it; neither holds for a temporary folder.
        (scratch := draft_name(path / "staging")).mkdir()
        try:
            yield (writer := Writer(path, pending, scratch))
            writer.flush()
        finally:
            discard(scratch)
        tally = f"{writer.changes.added:,} added, {writer.changes.corrected:,} corrected"
        pending.summary = pending.summary or ": ".join(filter(None, [subject, tally]))
