"""What was stored from a table, for the user."""

from typing import Any

import numpy as np
import pandas as pd

from dkernel.timegrid import Span
from dkernel.wording import counted

_SERIES_SHOWN, _ROWS_SHOWN = 3, 3


class FirstRows:
    """The first values of the first few series, as they are stored. `kind` heads their names."""

    def __init__(self, kind: str, zone: str) -> None:
        self._kind, self._zone = kind, zone
        self._rows: dict[tuple[str, str | None], list[dict[str, Any]]] = {}

    def add(
        self,
        name: str,
        seconds: np.ndarray,
        values: np.ndarray,
        site: str | None = None,
        issued: np.ndarray | None = None,
    ) -> None:
        """Take what is still wanted from a stretch of a series."""
        if len(self._rows) < _SERIES_SHOWN or (name, site) in self._rows:
            rows = self._rows.setdefault((name, site), [])
            for at in np.flatnonzero(~np.isnan(values))[: _ROWS_SHOWN - len(rows)]:
                made = {} if issued is None or np.isnan(issued[at]) else {"issued": self._time(issued[at])}
                where = {} if site is None else {"site": site}
                rows.append({self._kind: name, **where, **made, "time": self._time(seconds[at]), "value": values[at]})

    def table(self) -> pd.DataFrame:
        """A row for each value."""
        return pd.DataFrame([row for rows in self._rows.values() for row in rows])

    def _time(self, seconds: float) -> pd.Timestamp:
        return pd.Timestamp(int(seconds), unit="s", tz=self._zone)


def describe_span(names: list[str], count: int, step: int, first: int, last: int, zone: str, unit: str | None) -> str:
    """The last of a table's notes."""
    start, end = (pd.Timestamp(seconds, unit="s", tz=zone).isoformat() for seconds in (first, last))
    series = repr(names[0]) if len({*names}) == 1 else f"{len({*names}):,} series"
    return (
        f"{counted(count, 'value')} of {series}"
        + f" in {unit}" * bool(unit)
        + f" at {Span(step)} steps, from {start} to {end}"
    )
