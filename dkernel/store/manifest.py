"""The record of what a store holds. Replacing it is the one step that changes a store."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from dkernel.errors import InputError
from dkernel.store.files.arrays import Damaged, is_group, read_group, write_group
from dkernel.timegrid import Grid

FORMAT = "dkernel store"
FORMAT_VERSION = 2
_CHECKED_FROM = 2
# All that `xarray.open_zarr` shows of a store is the attributes of its root.
_COMMENT = 'Open with xarray.open_dataset(path, engine="dkernel"); `dkernel export` writes Zarr for other readers.'
HISTORY = "history"
"""The group that holds the changes. Its attributes are a spare copy of the manifest."""

# A tile is the unit that is rewritten, and a chunk the unit that is read. Both are part of the format.
TILE_METERS = 256
TILE_DAYS = 32
CHUNK_METERS = 16
TILE_SITES = 32

# Every store has these. One that lacks a field added since gets its default.
_REQUIRED = ("timezone", "step", "phase", "unit", "first", "stop", "meters", "attributes", "tiles", "covariates")
_BOOKKEEPING = ("layouts", "change", "oldest_change", "edited")


@dataclass
class Covariate:
    """A covariate as it was observed and forecast.

    Attributes
    ----------
    step : int
        The usual seconds between observations.
    fill : {"linear", "hold"}
        How the times between observations are filled.
    tiles : dict
        The array that holds each period of `TILE_DAYS` days, of the observations that have no site.
    sites : list of str
        A site's number is its place here. One that was removed leaves an empty name.
    site_tiles, issue_tiles : dict
        The array that holds each ``"block.period"`` of sites and time, of observations and of issued forecasts.
        Forecasts that have no site are those of site −1.
    """

    step: int
    fill: str = "linear"
    tiles: dict[str, str] = field(default_factory=dict)
    sites: list[str] = field(default_factory=list)
    site_tiles: dict[str, str] = field(default_factory=dict)
    issue_tiles: dict[str, str] = field(default_factory=dict)

    @property
    def site_names(self) -> list[str]:
        """The sites that it still has."""
        return list(filter(None, self.sites))

    @property
    def tables(self) -> tuple[dict[str, str], ...]:
        """Its three dicts of arrays."""
        return self.tiles, self.site_tiles, self.issue_tiles


@dataclass
class Manifest:
    """The attributes of a store's root group.

    Attributes
    ----------
    first, stop : int
        The ticks of the earliest reading and just after the latest.
    meters : str or None
        The array with the meter ids, in the order of the tiles' rows.
    attributes : str or None
        The array with the meter attributes.
    tiles : dict
        The array that holds each ``"block.period"`` of meters and time.
    places : dict
        The latitude and longitude of each site that has them.
    layouts : dict
        The flags that read each layout of file.
    change, oldest_change : int
        The numbers of the latest change, and of the earliest that can still be undone.
    edited : str or None
        A token that changes whenever something is undone, removed or renamed.
    """

    timezone: str | None = None
    step: int | None = None
    phase: int = 0
    unit: str | None = None
    first: int = 0
    stop: int = 0
    meters: str | None = None
    attributes: str | None = None
    tiles: dict[str, str] = field(default_factory=dict)
    covariates: dict[str, Covariate] = field(default_factory=dict)
    places: dict[str, list[float]] = field(default_factory=dict)
    layouts: dict[str, dict[str, Any]] = field(default_factory=dict)
    change: int = 0
    oldest_change: int = 1
    edited: str | None = None

    @classmethod
    def read(cls, store: Path) -> Self:
        """The current manifest of `store`."""
        if not is_group(store) and not is_group(store / HISTORY):
            state = "is not a dkernel store" if store.exists() else "does not exist"
            raise InputError(f"The store {store} {state}. Create one with `dkernel ingest FILE --store PATH`.")
        stored = read_group(store, FORMAT, FORMAT_VERSION, _CHECKED_FROM)
        try:
            return cls.of(stored)
        except (KeyError, TypeError, AttributeError) as error:
            raise Damaged(store / "zarr.json", f"the manifest is incomplete: {error}") from error

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `dataclasses.asdict`."""
        values = {name: stored[name] for name in cls.__dataclass_fields__ if name in stored or name in _REQUIRED}
        values["covariates"] = {name: Covariate(**entry) for name, entry in stored["covariates"].items()}
        return cls(**values)

    def write(self, store: Path) -> None:
        """Publish this manifest."""
        write_group(store, {"comment": _COMMENT, "format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)})

    @property
    def grid(self) -> Grid | None:
        """The grid of the loads; None until there are some."""
        return None if self.step is None else Grid(self.step, self.timezone or "UTC", self.phase)

    def site_names(self) -> list[str]:
        """The sites of all covariates, each once."""
        return list(dict.fromkeys(site for covariate in self.covariates.values() for site in covariate.site_names))

    def content(self) -> dict[str, Any]:
        """The fields that say what the store holds, as plain data."""
        return {name: value for name, value in asdict(self).items() if name not in _BOOKKEEPING}

    def arrays(self) -> set[str]:
        """The path of every array in use, relative to the store."""
        covariates = (
            name for covariate in self.covariates.values() for table in covariate.tables for name in table.values()
        )
        return {*self.tiles.values(), *covariates, *filter(None, (self.meters, self.attributes))}


def split_key(key: str) -> tuple[int, int]:
    """The block and the period of a tile. That of a covariate with no sites is in block −1."""
    block, _, period = key.rpartition(".")
    return int(block or -1), int(period)
