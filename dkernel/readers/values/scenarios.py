"""A user's own scenarios: a table of ``scenario``, ``time`` and a column for each covariate."""

from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.errors import InputError, listing
from dkernel.timegrid import Grid

Scenarios = dict[str, dict[str, np.ndarray]]
"""By covariate and scenario, sorted seconds and values: shape (2, n)."""


def read_scenarios(path: Path, names: tuple[str, ...], grid: Grid) -> Scenarios:
    """The paths of the covariates `names` in a CSV or Parquet file. Times without an offset are local to `grid`."""
    layout = f"It needs the columns scenario, time (ISO 8601) and {listing(names)}."
    try:
        table = (
            pd.read_parquet(path) if path.suffix.lower() == ".parquet" else pd.read_csv(path, dtype={"scenario": str})
        )
        table = table if "time" in table else table.reset_index()
        seconds, values = _seconds(table["time"], grid), table[list(names)].to_numpy(float)
        groups = table.groupby("scenario", dropna=False).indices
    except (OSError, ValueError, TypeError, KeyError) as error:
        reason = f"missing column {error}" if isinstance(error, KeyError) else str(error).splitlines()[0]
        raise InputError(f"The scenarios in {path} cannot be read: {reason}. {layout}") from None
    if not groups:
        raise InputError(f"The file {path} has no scenarios. {layout}")
    own: Scenarios = {name: {} for name in names}
    for scenario, rows in groups.items():
        if len(np.unique(seconds[rows])) < len(rows):
            raise InputError(f"The scenario {scenario!r} in {path} has a time twice. Keep one row for each.")
        rows = rows[np.argsort(seconds[rows])]
        for name, column in zip(names, values[rows].T, strict=True):
            own[name][str(scenario)] = np.stack([seconds[rows], column])[:, np.isfinite(column)]
    return own


def _seconds(times: pd.Series, grid: Grid) -> np.ndarray:
    text = times.astype(str)
    stamps = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", utc=True)).tz_localize(None)
    if stamps.hasnans:
        raise ValueError("a time is empty")
    seconds = stamps.to_numpy("datetime64[s]").astype(np.int64)
    is_local = ~text.str.contains(r":\d\d(?:\.\d+)?\s*(?:Z|[-+]\d\d(?::?\d\d)?)$").to_numpy(bool)
    local = stamps.tz_localize(grid.timezone, ambiguous=np.ones(len(stamps), bool), nonexistent="shift_backward")
    return np.where(is_local, local.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64), seconds)
