"""Changing a store: new tiles are written beside the old, and one manifest swap publishes them all."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.store.arrays import digest, is_group, read_array, write_array, write_group
from dkernel.store.atomic import clear_drafts, discard, is_draft
from dkernel.store.lock import is_lock, locked
from dkernel.store.manifest import CHUNK_METERS, TILE_DAYS, TILE_METERS, Covariate, Manifest
from dkernel.store.reader import Store
from dkernel.store.tiles import encode_json, tile_width
from dkernel.timegrid import DAY, Grid

_FOLDERS = ("load", "covariates", "meters")
_RESERVED_NAMES = ("load", "meter", "time")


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
    """Changes to a store, which nobody sees until `updating` publishes them."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path = path
        self.manifest = manifest
        self.changes = Changes()
        self._rows = {meter: row for row, meter in enumerate(self._view().meters)}

    @property
    def grid(self) -> Grid:
        """The grid of the loads."""
        return self._view().grid

    def set_grid(self, grid: Grid) -> None:
        """Fix the grid of a store that has no loads yet."""
        self.manifest.step, self.manifest.timezone, self.manifest.phase = grid.step, grid.timezone, grid.phase

    def rows(self, meters: Sequence[str]) -> np.ndarray:
        """The row of each meter. New ones get the next rows."""
        known = len(self._rows)
        rows = np.array([self._rows.setdefault(meter, len(self._rows)) for meter in meters], np.int64)
        if len(self._rows) > known:
            self.manifest.meters = self._put("meters", "ids", encode_json(list(self._rows)))
        return rows

    def add_loads(self, rows: np.ndarray, ticks: np.ndarray, values: np.ndarray) -> None:
        """Set readings, given as one (row, tick, finite value) each. Only their tiles are touched."""
        width = tile_width(self.grid)
        periods = ticks // width
        keys = (rows // TILE_METERS) * (np.ptp(periods) + 1) + (periods - periods.min())
        order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            local = rows[members] % TILE_METERS
            tile = np.full((local.max() + 1, width), np.nan)
            tile[local, ticks[members] % width] = values[members]
            self.add_tile(int(rows[members[0]] // TILE_METERS), int(periods[members[0]]), tile)

    def add_tile(self, block: int, period: int, tile: np.ndarray) -> None:
        """Lay `tile`, of shape (up to TILE_METERS, tile width), over the stored one. NaN changes nothing."""
        key, manifest = f"{block}.{period}", self.manifest
        old = read_array(self.path / manifest.tiles[key])[0] if key in manifest.tiles else tile[:0]
        merged = np.full((max(len(old), len(tile)), tile.shape[1]), np.nan)
        merged[: len(old)] = old
        if not self.changes.count(merged[: len(tile)], tile):
            return
        given = ~np.isnan(tile)
        np.copyto(merged[: len(tile)], tile, where=given)
        first, last = (period * tile.shape[1] + np.flatnonzero(given.any(axis=0))[[0, -1]]).tolist()
        if manifest.tiles:
            first, last = min(first, manifest.first), max(last, manifest.stop - 1)
        manifest.first, manifest.stop = first, last + 1
        manifest.tiles[key] = self._put("load", key, merged, rows=CHUNK_METERS)

    def add_covariate(self, name: str, times: np.ndarray, values: np.ndarray, step: int, fill: str | None) -> None:
        """Set finite observations at distinct `times`, in seconds. `step` counts for a new covariate."""
        self._check_name(name, "covariate", taken=self._view().attributes.columns)
        covariate = self.manifest.covariates.setdefault(name, Covariate(step))
        covariate.fill = fill or covariate.fill
        periods = times // (TILE_DAYS * DAY)
        for period in np.unique(periods).tolist():
            old_times, old_values = self._view().observations(name, period)
            given = periods == period
            union = np.union1d(old_times, times[given])
            old, new = np.full((2, len(union)), np.nan)
            old[np.searchsorted(union, old_times)] = old_values
            new[np.searchsorted(union, times[given])] = values[given]
            if self.changes.count(old, new):
                merged = np.stack([union, np.where(np.isnan(new), old, new)])
                covariate.tiles[str(period)] = self._put("covariates", str(period), merged)

    def add_attributes(self, table: pd.DataFrame) -> None:
        """Set text attributes, indexed by meter id. An empty cell changes nothing."""
        for name in table.columns:
            self._check_name(name, "meter attribute", taken=self.manifest.covariates)
        old, new = self._view().attributes.align(table.astype(object))
        if self.changes.count(old.fillna(np.nan).to_numpy(object), new.fillna(np.nan).to_numpy(object)):
            merged = new.astype(object).where(new.notna(), old)
            columns = {name: [None if pd.isna(v) else v for v in merged[name]] for name in merged}
            content = {"meters": merged.index.tolist(), "columns": columns}
            self.manifest.attributes = self._put("meters", "attributes", encode_json(content))

    def _view(self) -> Store:
        return Store(self.path, self.manifest)

    def _put(self, folder: str, label: str, values: np.ndarray, rows: int | None = None) -> str:
        if not is_group(self.path / folder):
            write_group(self.path / folder)
        name = f"{folder}/{label}.{digest(values)}"
        write_array(self.path / name, values, rows=rows)
        return name

    @staticmethod
    def _check_name(name: str, role: str, taken: Sequence[str] | dict[str, Covariate]) -> None:
        if name in _RESERVED_NAMES or name in taken:
            raise InputError(f"A {role} cannot be called {name!r}: the store uses that name. Rename the column.")


@contextmanager
def updating(path: Path) -> Iterator[Writer]:
    """Change the store at `path`, creating it if need be: all of the changes, or none."""
    is_new, had_folder = not is_group(path), path.exists()
    if is_new and had_folder and (path.is_file() or not all(is_lock(p) or is_draft(p) for p in path.iterdir())):
        raise InputError(f"{path} exists and is not a dkernel store. Give --store a new or an empty folder.")
    try:
        with locked(path, "ingest"):
            if is_new := not is_group(path):
                Manifest().write(path)  # From here on, a killed run leaves a valid, empty store.
            before = Manifest.read(path)
            try:
                writer = Writer(path, deepcopy(before))
                yield writer
                if writer.manifest != before:
                    writer.manifest.write(path)
            finally:
                _sweep(path, remove_if_empty=is_new)
    finally:
        if not had_folder:
            with suppress(OSError):
                path.rmdir()


def _sweep(path: Path, remove_if_empty: bool) -> None:
    """Delete the arrays that the published manifest does not name."""
    in_use = Manifest.read(path).arrays()
    for folder in (path / name for name in _FOLDERS if (path / name).is_dir()):
        clear_drafts(folder)
        for array in folder.iterdir():
            if f"{folder.name}/{array.name}" not in in_use and array.is_dir():
                discard(array)
    clear_drafts(path)
    if remove_if_empty and not in_use:
        for name in (*_FOLDERS, "zarr.json"):
            discard(path / name)
