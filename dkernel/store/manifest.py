"""The record of what a store holds. Replacing it is the one step that changes a store."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from dkernel.errors import InputError
from dkernel.store.arrays import damaged, is_group, read_group, write_group
from dkernel.timegrid import Grid

FORMAT = "dkernel store"
FORMAT_VERSION = 1

# A tile is the unit that is rewritten, and a chunk the unit that is read. Both are part of the format.
TILE_METERS = 256
TILE_DAYS = 32
CHUNK_METERS = 16

# Every store has these. One that lacks a field added since gets its default.
_REQUIRED = ("timezone", "step", "phase", "unit", "first", "stop", "meters", "attributes", "tiles", "covariates")


@dataclass
class Covariate:
    """A covariate as it was observed.

    Attributes
    ----------
    step : int
        The usual seconds between observations.
    fill : {"linear", "hold"}
        How the times between observations are filled.
    tiles : dict
        The array that holds each period of `TILE_DAYS` days.
    """

    step: int
    fill: str = "linear"
    tiles: dict[str, str] = field(default_factory=dict)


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

    @classmethod
    def read(cls, store: Path) -> Self:
        """The current manifest of `store`."""
        if not is_group(store):
            state = "is not a dkernel store" if store.exists() else "does not exist"
            raise InputError(f"The store {store} {state}. Create one with `dkernel ingest FILE --store PATH`.")
        stored = read_group(store, FORMAT, FORMAT_VERSION)
        try:
            values = {name: stored[name] for name in cls.__dataclass_fields__ if name in stored or name in _REQUIRED}
            values["covariates"] = {name: Covariate(**entry) for name, entry in stored["covariates"].items()}
        except (KeyError, TypeError, AttributeError) as error:
            raise damaged(store, f"its manifest is incomplete: {error}") from error
        return cls(**values)

    def write(self, store: Path) -> None:
        """Publish this manifest."""
        write_group(store, {"format": FORMAT, "format_version": FORMAT_VERSION, **asdict(self)})

    @property
    def grid(self) -> Grid | None:
        """The grid of the loads; None until there are some."""
        return None if self.step is None else Grid(self.step, self.timezone or "UTC", self.phase)

    def arrays(self) -> set[str]:
        """The path of every array in use, relative to the store."""
        covariates = (name for covariate in self.covariates.values() for name in covariate.tiles.values())
        return {*self.tiles.values(), *covariates, *filter(None, (self.meters, self.attributes))}
