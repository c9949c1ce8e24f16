"""The numbers that stand for a missing value, such as −999."""

from collections import Counter

import numpy as np

from dkernel.forecasting.screening.codes import is_code
from dkernel.readers.context import WARNING
from dkernel.wording import counted

_APART = 2.5  # A wind direction of 999 is a code, and a pressure of 999 is not.


class Codes:
    """Turns codes into gaps, where they lie far from the other values of their series.

    A large load may be a true one, so with `is_load` it is only reported. That, and a series of one value, are left to
    screening, which knows the history.
    """

    def __init__(self, is_load: bool) -> None:
        self._is_load = is_load
        self._removed: Counter[float] = Counter()
        self._kept: Counter[float] = Counter()

    def remove(self, values: np.ndarray) -> None:
        """Change the rows of `values` in place."""
        extremes = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        for row in np.flatnonzero((is_code(extremes[0]) | is_code(extremes[1])) & (values.shape[1] > 1)):
            own = values[row]
            found = is_code(own)
            others = own[~found & ~np.isnan(own)]
            low, high = (others.min(), abs(others).max()) if len(others) else (-300, np.inf)
            below, above = found & (own < _APART * min(low, 0)), found & (own > _APART * high) & (high > 0)
            if self._is_load:
                self._kept.update(own[above].tolist())
            gaps = below if self._is_load else below | above
            self._removed.update(own[gaps].tolist())
            own[gaps] = np.nan

    @property
    def removed(self) -> int:
        """The count of the codes that became gaps."""
        return self._removed.total()

    def notes(self) -> list[str]:
        """What was found."""
        return [
            *(
                f"{WARNING}took {counted(count, 'value')} of {code:g} for gaps: it is a code for a missing value"
                for code, count in self._removed.items()
            ),
            *(
                f"{WARNING}{code:g} comes {counted(count, 'time')}, far above the other loads. If it is a code for a "
                f"missing value, give --missing {code:g}"
                for code, count in self._kept.items()
            ),
        ]
