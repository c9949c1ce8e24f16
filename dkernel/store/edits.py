"""Removing and renaming what a store holds. Each rewrites only the tiles that it touches."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from dkernel.store.files.arrays import encode_json, read_array
from dkernel.store.manifest import CHUNK_METERS, TILE_DAYS, TILE_METERS, TILE_SITES, split_key
from dkernel.store.tiles import tile_width
from dkernel.store.writer import Writer
from dkernel.timegrid import DAY, Grid, Span

ALWAYS = (-(2**40), 2**40)
"""A span of ticks or seconds that holds every time."""


def remove_meters(writer: Writer, meters: Collection[str]) -> int:
    """Remove meters with their readings and attributes, and count the readings.

    The last meters move into the rows that fall free, so the rows between stay in their tiles.
    """
    store = writer.view()
    ids, rows = list(store.meters), sorted(store.rows[meter] for meter in meters if meter in store.rows)
    count, n_left = 0, len(ids) - len(rows)
    movers = sorted(set(range(n_left, len(ids))).difference(rows))
    moves = dict(zip(movers, rows, strict=False))
    for period in {split_key(key)[1] for key in writer.manifest.tiles}:
        tiles = {block: _tile(writer, block, period) for block in {row // TILE_METERS for row in (*rows, *movers)}}
        flat = {row: tiles[row // TILE_METERS][row % TILE_METERS] for row in (*rows, *movers)}
        count += sum(int(np.count_nonzero(~np.isnan(flat[row]))) for row in rows)
        for old, new in moves.items():
            flat[new][:] = flat[old]
        for block, tile in tiles.items():
            _set_tile(writer, block, period, tile[: max(n_left - block * TILE_METERS, 0)])
    for old, new in moves.items():
        ids[new] = ids[old]
    if rows:
        _set_ids(writer, ids[:n_left])
    if store.attributes.index.isin(meters).any():
        writer.set_attributes(store.attributes.drop(index=list(meters), errors="ignore"))
    fit_bounds(writer)
    return count


def remove_readings(writer: Writer, meters: Collection[str], start: int, stop: int) -> int:
    """Turn the readings at the ticks ``start:stop`` into gaps, and count them. No `meters` stands for all."""
    store, count, rows = writer.view(), 0, defaultdict(list)
    for row in (store.rows[meter] for meter in meters if meter in store.rows):
        rows[row // TILE_METERS].append(row % TILE_METERS)
    width = tile_width(store.grid)
    for block, period in map(split_key, list(writer.manifest.tiles)):
        if start // width <= period <= (stop - 1) // width and (block in rows or not meters):
            tile = _tile(writer, block, period)
            cells = rows.get(block, slice(None)), slice(max(start - period * width, 0), stop - period * width)
            if found := int(np.count_nonzero(~np.isnan(tile[cells]))):
                count, tile[cells] = count + found, np.nan
                _set_tile(writer, block, period, tile)
    fit_bounds(writer)
    return count


def copy_readings(writer: Writer, source: str, target: str) -> None:
    """Fill the gaps of the meter `target` with the readings of `source`."""
    store = writer.view()
    (block, row), staged = divmod(store.rows[source], TILE_METERS), writer.stage(1)
    for own, period in map(split_key, list(writer.manifest.tiles)):
        if own == block:
            staged.add(0, period, _tile(writer, block, period)[[row]])
    writer.add_loads([target], staged, only_gaps=True)
    writer.flush()


def rename_meters(writer: Writer, names: Mapping[str, str]) -> None:
    """Give meters new ids, which must not be in use."""
    store = writer.view()
    if not store.rows.keys().isdisjoint(names):
        _set_ids(writer, [names.get(meter, meter) for meter in store.meters])
    if store.attributes.index.isin(list(names)).any():
        table = store.attributes.rename(index=names)
        writer.set_attributes(table.groupby(level=0, sort=False).first() if table.index.has_duplicates else table)


def remove_values(
    writer: Writer, name: str, sites: Collection[str], span: tuple[int, int], *, only_issues: bool = False
) -> int:
    """Remove a covariate's values in a `span` of seconds, and count them. No `sites` stands for all.

    With `only_issues`, observations stay, and the span is one of issue times.
    """
    covariate = writer.manifest.covariates[name]
    numbers = [number for number, site in enumerate(covariate.sites) if site in sites]
    blocks, length = {number // TILE_SITES for number in numbers}, TILE_DAYS * DAY

    def is_touched(key: str) -> bool:
        block, period = split_key(key)
        is_in_span = only_issues or span[0] // length <= period <= (span[1] - 1) // length
        return is_in_span and (block in blocks or not sites)

    def is_kept(table: np.ndarray) -> np.ndarray:
        times = table[1 if only_issues else -2]
        return (times < span[0]) | (times >= span[1]) | (~np.isin(table[0], numbers) if sites else False)

    tables = [covariate.issue_tiles] if only_issues else covariate.tables
    count = sum(_filter(writer, tiles, list(filter(is_touched, tiles)), is_kept) for tiles in tables)
    for number in numbers if span == ALWAYS and not only_issues else ():
        covariate.sites[number] = ""  # The others keep their numbers.
    if not covariate.site_tiles and all(split_key(key)[0] < 0 for key in covariate.issue_tiles):
        covariate.sites = []
    drop_if_empty(writer, name)
    return count


def thin_issues(writer: Writer, name: str, every: Span, span: tuple[int, int], at: int = 0) -> int:
    """Of the forecasts issued in a `span` of seconds, keep for each site and time the last of each stretch of `every`.

    Stretches end `at` so many seconds after local midnight, so a forecast made then sees what it saw before.
    Returns the count removed.
    """
    seconds = Grid(1, writer.manifest.timezone or "UTC")

    def is_kept(table: np.ndarray) -> np.ndarray:
        site, issued, time, _ = table
        stretch = -((at - seconds.wall(issued)) // every.seconds)
        is_old = (issued >= span[0]) & (issued < span[1])
        order = np.lexsort((issued, time, site))
        keys, kept = np.stack([site, time, stretch, is_old])[:, order], ~is_old
        kept[order] |= np.append((keys[:, 1:] != keys[:, :-1]).any(axis=0), True)
        return kept

    tiles = writer.manifest.covariates[name].issue_tiles
    return _filter(writer, tiles, list(tiles), is_kept)


def drop_arrays(writer: Writer, names: Collection[str]) -> None:
    """Take these arrays out of the manifest unread, so that what they held becomes gaps."""
    manifest = writer.manifest
    for tiles in (manifest.tiles, *(tiles for covariate in manifest.covariates.values() for tiles in covariate.tables)):
        for key in [key for key, name in tiles.items() if name in names]:
            del tiles[key]
    if manifest.attributes in names:
        manifest.attributes = None
    fit_bounds(writer)


def drop_if_empty(writer: Writer, name: str) -> None:
    """Forget a covariate that has no values left."""
    if not any(writer.manifest.covariates[name].tables):
        del writer.manifest.covariates[name]


def fit_bounds(writer: Writer) -> None:
    """Set where the readings start and stop. A store with no meters left has no grid either."""
    manifest = writer.manifest
    if not (periods := {split_key(key)[1] for key in manifest.tiles}):
        manifest.first = manifest.stop = 0
        if manifest.meters is None:
            manifest.step, manifest.phase, manifest.unit = None, 0, None
        return
    first = _extreme(writer, min(periods), min, manifest.first)
    manifest.first, manifest.stop = first, _extreme(writer, max(periods), max, manifest.stop - 1) + 1


def _extreme(writer: Writer, period: int, pick: Callable[[Iterable[int]], int], bound: int) -> int:
    """The first or the last tick with a reading in a period. None lies beyond `bound`, so the search ends there."""
    found = list[int]()
    for block, own in map(split_key, writer.manifest.tiles):
        if own == period and bound not in found:
            tile = _tile(writer, block, period)
            found += (period * tile.shape[1] + np.flatnonzero(~np.isnan(tile).all(axis=0))[[0, -1]]).tolist()
    return pick(found)


def _tile(writer: Writer, block: int, period: int) -> np.ndarray:
    """A tile with all of its rows."""
    tile = np.full((TILE_METERS, tile_width(writer.grid)), np.nan)
    if name := writer.manifest.tiles.get(f"{block}.{period}"):
        stored = read_array(writer.path / name)[0]
        tile[: len(stored)] = stored
    return tile


def _set_tile(writer: Writer, block: int, period: int, tile: np.ndarray) -> None:
    key, rows = f"{block}.{period}", np.flatnonzero(~np.isnan(tile).all(axis=1))
    if len(rows):
        writer.manifest.tiles[key] = writer.put("load", key, tile[: rows[-1] + 1], CHUNK_METERS)
    else:
        writer.manifest.tiles.pop(key, None)


def _set_ids(writer: Writer, ids: list[str]) -> None:
    writer.manifest.meters = writer.put("meters", "ids", encode_json(ids)) if ids else None


def _filter(writer: Writer, tiles: dict[str, str], keys: list[str], is_kept: Callable[[np.ndarray], np.ndarray]) -> int:
    """Keep some columns of these tiles of a covariate, and count the others."""
    count = 0
    for key in keys:
        table = read_array(writer.path / tiles[key])[0]
        kept = is_kept(table)
        count += int(np.count_nonzero(~kept))
        if not kept.any():
            del tiles[key]
        elif not kept.all():
            tiles[key] = writer.put("covariates", key, table[:, kept])
    return count
