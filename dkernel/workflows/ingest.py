"""`dkernel ingest`: users' files into a store."""

from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from dkernel.errors import InputError, suggest
from dkernel.readers.options import Readings, ReadOptions
from dkernel.readers.series import read_attributes, read_series
from dkernel.store.writer import Writer, updating
from dkernel.timegrid import DAY, HOUR, Grid, Span, check_timezone

_SHORTEST_STEP = 300


@dataclass(frozen=True)
class IngestResult:
    """What an ingest did.

    Attributes
    ----------
    added, corrected, unchanged : int
        Values that were new, that replaced a different one, and that the store had already.
    notes : dict
        For each file, what was understood and what was skipped.
    """

    added: int
    corrected: int
    unchanged: int
    notes: dict[str, list[str]]


def ingest(
    files: str | PathLike[str] | Iterable[str | PathLike[str]],
    store: str | PathLike[str],
    *,
    role: Literal["load", "covariates", "meters"] = "load",
    timezone: str | None = None,
    stamps: Literal["start", "end"] = "start",
    time_column: str | None = None,
    meter_column: str | None = None,
    value_column: str | None = None,
    dayfirst: bool | None = None,
    unit: str | None = None,
    step: str | None = None,
    fill: Literal["linear", "hold"] | None = None,
) -> IngestResult:
    """Add files to a store, creating it if need be: all of them, or none.

    A value replaces the stored one for the same meter and time, and an empty cell changes nothing,
    so an ingest is safe to repeat. The arguments are the flags of ``dkernel ingest``; `role` is
    its ``--as``.
    """
    paths = [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]
    if not paths:
        raise InputError("There is nothing to ingest. Give at least one file.")
    _check_choice("--as", role, ("load", "covariates", "meters"))
    _check_choice("--stamps", stamps, ("start", "end"))
    _check_choice("--fill", fill or "linear", ("linear", "hold"))
    zone, seconds = timezone and check_timezone(timezone), Span.parse(step).seconds if step else None
    options = ReadOptions(zone, stamps, time_column, meter_column, value_column, dayfirst, seconds)
    notes = {}
    with updating(Path(store).absolute()) as writer:
        for path in paths:
            try:
                notes[str(path)] = _add_file(writer, path, role, options, unit, fill)
            except InputError as error:
                raise InputError(f"{path}: {error} The store is unchanged.") from None
    return IngestResult(writer.changes.added, writer.changes.corrected, writer.changes.unchanged, notes)


def _add_file(
    writer: Writer, path: Path, role: str, options: ReadOptions, unit: str | None, fill: str | None
) -> list[str]:
    if role == "meters":
        table = read_attributes(path, options)
        writer.add_attributes(table)
        return [f"{len(table):,} meters with the attributes {', '.join(table.columns)}"]
    readings = read_series(path, options, writer.manifest.timezone or "UTC")
    if writer.manifest.grid is None:
        writer.manifest.timezone = options.timezone or readings.timezone or writer.manifest.timezone
    step = (
        _add_loads(writer, readings, options, unit)
        if role == "load"
        else _add_covariates(writer, readings, options, fill)
    )
    first, last = (
        pd.Timestamp(seconds, unit="s", tz=writer.manifest.timezone or "UTC").isoformat()
        for seconds in (readings.seconds.min(), readings.seconds.max())
    )
    counts = f"{len(readings.values):,} values of {len(readings.names):,} series"
    return [*readings.notes, f"{counts} at {Span(step)} steps, from {first} to {last}"]


def _add_loads(writer: Writer, readings: Readings, options: ReadOptions, unit: str | None) -> int:
    manifest = writer.manifest
    if unit and manifest.unit and unit.lower() != manifest.unit.lower():
        raise InputError(f"It is in {unit} but the store is in {manifest.unit}. Convert it, or use another store.")
    manifest.unit = manifest.unit or unit
    if manifest.grid is None:
        writer.set_grid(_new_grid(readings, options.step or readings.step, manifest.timezone or "UTC"))
    grid = writer.grid
    # A few scattered corrections have no step of their own.
    own_step = options.step or (readings.step if len(readings.values) > 8 * len(readings.names) else None)
    if own_step and own_step != grid.step and (options.step or own_step <= HOUR):
        raise InputError(
            f"Its step is {Span(own_step)} but the store's is {Span(grid.step)}. Resample it, or use another "
            f"store. If it only has gaps, give --step {Span(grid.step)}."
        )
    if options.stamps == "end":
        readings.seconds -= grid.step
    ticks, rest = np.divmod(readings.seconds - grid.phase, grid.step)
    if rest.any():
        when = pd.Timestamp(readings.seconds[rest.argmax()], unit="s", tz=grid.timezone).isoformat()
        raise InputError(
            f"{np.count_nonzero(rest):,} stamps, such as {when}, are off the {Span(grid.step)} grid. "
            "Correct or remove those rows."
        )
    writer.add_loads(writer.rows(readings.names)[readings.series], ticks, readings.values)
    return grid.step


def _new_grid(readings: Readings, step: int | None, timezone: str) -> Grid:
    if step is None:
        raise InputError("One time stamp does not show the step. Give it with --step, such as --step 30min.")
    if not _SHORTEST_STEP <= step <= HOUR or DAY % step:
        raise InputError(
            f"Its step is {Span(step)}, and a store's must divide a day and lie between 5min and 1h. "
            "Resample it, or give --step if the file only has gaps."
        )
    return Grid(step, timezone, phase=int(np.bincount(readings.seconds % step).argmax()))


def _add_covariates(writer: Writer, readings: Readings, options: ReadOptions, fill: str | None) -> int:
    step = options.step or readings.step or writer.manifest.step or HOUR
    if options.stamps == "end":
        readings.seconds -= step
    for index in np.unique(readings.series):
        rows = readings.series == index
        writer.add_covariate(readings.names[index], readings.seconds[rows], readings.values[rows], step, fill)
    return step


def _check_choice(flag: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{flag} cannot be {value!r}. {suggest(value, choices)}")
