"""The scenario paths of ``[forecast.scenarios]``, and those that stand in for missing covariates."""

from collections.abc import Iterator, Sequence

import numpy as np

from dkernel.engine.fleet import Fleet
from dkernel.errors import InputError, listing
from dkernel.forecasting.screening.imputation import imputed_paths
from dkernel.readers.values.scenarios import Scenarios, read_scenarios
from dkernel.store.covariates.resampling import onto_grid
from dkernel.timegrid import HOUR, YEAR_DAYS, Grid

Paths = dict[str, np.ndarray]
"""For each uncertain covariate, its values from an origin on: shape (n_scenarios, n_steps)."""

_SEAM_HOURS = 6
_IMPUTED_FROM_DAYS = 740
_SEASON_DAYS, _LASTING = 30, 0.15  # the share of one month's departure that the next one keeps


def uncertain_covariates(fleet: Fleet) -> tuple[str, ...]:
    """The covariates that follow scenarios; none if the job has no scenarios."""
    settings, names = fleet.job.forecast.scenarios, fleet.job.data.covariates
    if not settings.years and settings.file is None:
        return ()
    if not names or set(settings.covariates) - set(names):
        missing = listing(set(settings.covariates) - set(names)) if settings.covariates else "the weather"
        raise InputError(f"forecast.scenarios varies covariates that the model sees. Add {missing} to data.covariates.")
    return settings.covariates or names


def scenario_paths(fleet: Fleet, origins: list[int], stop: int) -> list[Paths]:
    """The scenarios of each origin, up to the tick `stop` at the latest."""
    grid, settings, names = fleet.grid, fleet.job.forecast.scenarios, uncertain_covariates(fleet)
    own = None if settings.file is None else read_scenarios(settings.file, names, grid)
    ends, result = grid.after(np.array(origins), fleet.job.forecast.horizon).clip(max=stop), []
    for origin, end in zip(origins, ends, strict=True):
        seam = min(int(grid.after(origin, settings.after)[0]), end)
        known = {name: fleet.covariates.read(name, origin, seam) for name in names}
        if seam == end:
            result.append({name: values[None] for name, values in known.items()})
            continue
        later = _past_years(fleet, names, seam, end) if own is None else _given_paths(own, grid, seam, end)
        result.append({name: np.hstack([np.tile(known[name], (len(later[name]), 1)), later[name]]) for name in names})
    return result


def _past_years(fleet: Fleet, names: tuple[str, ...], first: int, stop: int) -> Paths:
    """The same dates of earlier years, and the days around them, wherever the store has them whole."""
    grid, settings = fleet.grid, fleet.job.forecast.scenarios
    shift, before = grid.steps(settings.shift) // grid.slots, _SEASON_DAYS * grid.slots
    days = np.rint(np.arange(1, settings.years + 1) * YEAR_DAYS).astype(int)[:, None] + np.arange(-shift, shift + 1)
    ticks = np.arange(first - before, stop) - days.reshape(-1, 1) * grid.slots
    history = {name: fleet.covariates.read(name, ticks.min(), first) for name in names}
    candidates = {name: values[ticks - ticks.min()] for name, values in history.items()}
    whole = ~np.isnan([path[:, before:] for path in candidates.values()]).any(axis=(0, 2))
    if not whole.any():
        raise InputError(
            f"forecast.scenarios needs {listing(names)} from {grid.time(first):%-d %B} to {grid.time(stop):%-d %B} of "
            f"at least one of the {settings.years} years before {grid.time(first):%Y}, and the store has none whole. "
            f"Add past years with `dkernel ingest FILE --store {fleet.store.path} --as covariates`."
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


def _given_paths(own: Scenarios, grid: Grid, first: int, stop: int) -> Paths:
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


def missing_covariates(fleet: Fleet, origins: Sequence[int], end: int, *, screened: bool = False) -> str | None:
    """Which covariate the forecasts from `origins` up to the tick `end` lack, in the store or once it is `screened`."""
    grid, uncertain, ticks = fleet.grid, uncertain_covariates(fleet), np.arange(origins[0], end)
    seams = grid.after(np.array(origins), fleet.job.forecast.scenarios.after)
    before_seam = ticks < seams[np.searchsorted(origins, ticks, "right") - 1]
    for name in fleet.job.data.covariates:
        lacking = np.isnan((fleet.covariates.read if screened else fleet.store.covariate)(name, origins[0], end))
        if len(missing := np.flatnonzero(lacking & before_seam if name in uncertain else lacking)):
            first, last = (grid.time(origins[0] + position).isoformat() for position in missing[[0, -1]])
            return (
                f"The covariate {name!r} has no {'plausible ' * screened}value at {first}; {len(missing):,} of the "
                f"steps to forecast lack it, up to {last}. Add its forecast with "
                f"`dkernel ingest FILE --store {fleet.store.path} --as covariates`."
            )
    return None


def origin_scenarios(fleet: Fleet, origins: list[int], stop: int) -> Iterator[tuple[int, Paths, bool]]:
    """Each origin that needs scenarios, its paths, and whether any stand in for missing or rejected values."""
    grid, names, first = fleet.grid, fleet.job.data.covariates, origins[0] - _IMPUTED_FROM_DAYS * fleet.grid.slots
    stated = scenario_paths(fleet, origins, stop) if uncertain_covariates(fleet) else [{} for _ in origins]
    values = {name: fleet.covariates.read(name, first, stop) for name in names}
    ends = grid.after(np.array(origins), fleet.job.forecast.horizon).clip(max=stop)
    for origin, end, paths in zip(origins, ends.tolist(), stated, strict=True):
        imputed = {}
        for name in names:
            own = paths.get(name, values[name][None, origin - first : end - first])
            if np.isnan(own).any():
                history = np.append(values[name][: origin - first], own[0])
                if not len(filled := imputed_paths(history, origin - first, grid.slots)):
                    raise InputError(missing_covariates(fleet, [origin], end, screened=True))
                own, filled = _cycled([own, filled])
                imputed[name] = np.where(np.isnan(own), filled, own)
        if paths := paths | imputed:
            yield origin, dict(zip(paths, _cycled(list(paths.values())), strict=True)), bool(imputed)


def _cycled(tables: list[np.ndarray]) -> list[np.ndarray]:
    """Each table's rows, repeated until it has as many as the longest."""
    return [table[np.arange(max(map(len, tables))) % len(table)] for table in tables]
