"""The scenario paths of ``[forecast.scenarios]``, and those that stand in for missing covariates."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np

from dkernel.errors import InputError, listing
from dkernel.forecasting.screening.imputation import imputed_paths
from dkernel.job.forecast import Scenarios
from dkernel.readers.values.scenarios import Scenarios as Given
from dkernel.readers.values.scenarios import read_scenarios
from dkernel.store.covariates.resampling import onto_grid
from dkernel.timegrid import HOUR, YEAR_DAYS, Grid

Read = Callable[[str, int, int], np.ndarray]
"""A series' covariate of some name at the ticks ``first:stop``."""

Paths = dict[str, np.ndarray]
"""For each uncertain covariate, its values from an origin on: shape (n_scenarios, n_steps)."""

_SEAM_HOURS = 6
_IMPUTED_FROM_DAYS = 740
_SEASON_DAYS, _LASTING = 30, 0.15  # the share of one month's departure that the next one keeps


def uncertain_covariates(settings: Scenarios, names: tuple[str, ...]) -> tuple[str, ...]:
    """Those of the job's covariates `names` that follow scenarios; none if it has no scenarios."""
    if not settings.years and settings.file is None:
        return ()
    if not names or set(settings.covariates) - set(names):
        missing = listing(set(settings.covariates) - set(names)) if settings.covariates else "the weather"
        raise InputError(f"forecast.scenarios varies covariates that the model sees. Add {missing} to data.covariates.")
    return settings.covariates or names


def scenario_paths(settings: Scenarios, grid: Grid, names: tuple[str, ...], read: Read, origin: int, end: int) -> Paths:
    """The scenarios of the uncertain covariates `names`, at the ticks ``origin:end``."""
    seam = min(int(grid.after(origin, settings.after)[0]), end)
    known = {name: read(name, origin, seam) for name in names}
    if seam == end or not names:
        return {name: values[None] for name, values in known.items()}
    if settings.file is None:
        later = _past_years(settings, grid, names, read, seam, end)
    else:
        later = _given_paths(_read_file(settings.file, _modified(settings.file), names, grid), grid, seam, end)
    return {name: np.hstack([np.tile(known[name], (len(later[name]), 1)), later[name]]) for name in names}


def imputed(paths: np.ndarray, history: Callable[[int], np.ndarray], slots: int) -> np.ndarray | None:
    """`paths` of one covariate with their gaps filled, or None if its past has nothing to fill them with.

    `history` gives so many of its values before the origin.
    """
    values = np.append(past := history(_IMPUTED_FROM_DAYS * slots), paths[0])
    if not len(filled := imputed_paths(values, len(past), slots)):
        return None
    paths, filled = cycled([paths, filled])
    return np.where(np.isnan(paths), filled, paths)


def cycled(tables: list[np.ndarray]) -> list[np.ndarray]:
    """Each table's rows, repeated until it has as many as the longest."""
    return [table[np.arange(max(map(len, tables))) % len(table)] for table in tables]


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


@lru_cache(maxsize=1)
def _read_file(path: Path, modified: int | None, names: tuple[str, ...], grid: Grid) -> Given:
    return read_scenarios(path, names, grid)


def _past_years(settings: Scenarios, grid: Grid, names: tuple[str, ...], read: Read, first: int, stop: int) -> Paths:
    """The same dates of earlier years, and the days around them, wherever the store has them whole."""
    shift, before = grid.steps(settings.shift) // grid.slots, _SEASON_DAYS * grid.slots
    days = np.rint(np.arange(1, settings.years + 1) * YEAR_DAYS).astype(int)[:, None] + np.arange(-shift, shift + 1)
    ticks = np.arange(first - before, stop) - days.reshape(-1, 1) * grid.slots
    history = {name: read(name, ticks.min(), first) for name in names}
    candidates = {name: values[ticks - ticks.min()] for name, values in history.items()}
    whole = ~np.isnan([path[:, before:] for path in candidates.values()]).any(axis=(0, 2))
    if not whole.any():
        raise InputError(
            f"forecast.scenarios needs {listing(names)} from {grid.time(first):%-d %B} to {grid.time(stop):%-d %B} of "
            f"at least one of the {settings.years} years before {grid.time(first):%Y}, and the store has none whole. "
            "Add past years with `dkernel ingest FILE --store PATH --as covariates`."
        )
    paths = {name: path[whole, before:] for name, path in candidates.items()}
    if settings.blend.seconds:
        # Weather persists: a path starts from today's, and takes on its own year's as that fades.
        fading = 0.5 ** (np.arange(stop - first) * grid.step / settings.blend.seconds)
        for name, path in candidates.items():
            departures = history[name][-before:] - path[whole, :before]
            latest = _known_mean(departures[:, -max(_SEAM_HOURS * HOUR // grid.step, 1) :])
            paths[name] += latest * fading + _LASTING * _known_mean(departures) * (1 - fading)
    return paths


def _known_mean(rows: np.ndarray) -> np.ndarray:
    return (np.nansum(rows, axis=1) / np.maximum(np.isfinite(rows).sum(axis=1), 1))[:, None]


def _given_paths(own: Given, grid: Grid, first: int, stop: int) -> Paths:
    starts, paths = grid.seconds(np.arange(first, stop)), {}
    for name, scenarios in own.items():
        candidates = []
        for scenario, (times, values) in scenarios.items():
            step = int(np.median(np.diff(times))) if len(times) > 1 else grid.step
            candidates.append(onto_grid(times, values, starts, step=grid.step, own_step=step, fill="linear"))
            if np.isnan(candidates[-1]).any():
                when = grid.time(first + int(np.isnan(candidates[-1]).argmax())).isoformat()
                raise InputError(f"The scenario {scenario!r} has no {name!r} at {when}. Make it cover the horizon.")
        paths[name] = np.stack(candidates)
    return paths
