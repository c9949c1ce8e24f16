"""A meter's load from its parts, such as tariffs or phases, of which any may be a register."""

from copy import copy
from typing import Self

import numpy as np

from dkernel.readers.layout.naming import Names
from dkernel.readers.values import registers
from dkernel.wording import counted


class Parts:
    """Takes the differences of registers, and adds up each meter's parts.

    Parameters
    ----------
    names : Names
    is_register : ndarray
        For each series of the `Rows`.
    looks_back : bool
        Whether a difference goes to the row of its later reading, and not of its earlier one.
    last : dict
        See `Learnt.last`. It is brought up to date.

    Attributes
    ----------
    count : int
        The most parts that a meter has.
    """

    def __init__(
        self, names: Names, is_register: np.ndarray, looks_back: bool, last: dict[str, list[float | None]]
    ) -> None:
        self.count = int(names.parts.max()) + 1
        self._looks_back, self._last, self._jumps = looks_back, last, 0
        chosen = is_register & (names.index >= 0)
        self._is_register = np.zeros((self.count, len(names.names)), bool)
        self._is_register[names.parts[chosen], names.index[chosen]] = True

    def trial(self) -> Self:
        """A copy that remembers nothing."""
        other = copy(self)
        other._last = {}
        return other

    def loads(
        self, parts: list[np.ndarray], band: range, names: list[str], seconds: np.ndarray, step: int
    ) -> np.ndarray:
        """The loads of a band of meters, from each of its `parts` as (meters, seconds), which are overwritten."""
        is_register = self._is_register[:, band.start : band.stop]
        for row in np.flatnonzero(~is_register.any(axis=0)).tolist() if self._last else ():
            self._last.pop(names[band.start + row], None)
        if is_register.any():
            before = np.full((len(band), len(parts)), np.nan)
            for row in np.flatnonzero(is_register.any(axis=0)).tolist():
                before[row] = self._carry_on(names[band.start + row], seconds, step, np.array([p[row] for p in parts]))
            for rows, part, first in zip(is_register, parts, before.T, strict=True):
                totals = np.column_stack([first[rows], part[rows]])
                gains, jumps = registers.differences(np.append(seconds[0] - step, seconds), totals, step)
                part[rows] = (gains if self._looks_back else np.roll(gains, -1, axis=1))[:, 1:]
                self._jumps += jumps
        if len(parts) == 1:
            return parts[0]
        # A tariff that is not in force may be empty, but a register that was not read leaves the sum unknown.
        gaps = np.isnan(parts)
        is_needed = np.asarray(is_register & ~gaps.all(axis=2))
        is_unknown = gaps.all(axis=0) | (gaps & is_needed[:, :, None]).any(axis=0)
        return np.where(is_unknown, np.nan, np.nansum(parts, axis=0).round(10))

    def notes(self) -> list[str]:
        """What was done to the registers."""
        if not (meters := int(self._is_register.any(axis=0).sum())):
            return []
        return [
            f"took the differences of running totals, for {counted(meters, 'meter')} (--no-register keeps them)"
            + f"; resets and rollovers: {self._jumps:,}" * bool(self._jumps)
        ]

    def _carry_on(self, name: str, seconds: np.ndarray, step: int, readings: np.ndarray) -> np.ndarray:
        """Remember a meter's last `readings`, and return those of an earlier file from just before its first."""
        last = np.array(self._last.get(name, [-np.inf]), float)
        known = np.flatnonzero(~np.isnan(readings).all(axis=0))
        if len(known) and seconds[known[-1]] >= last[0]:
            latest = readings[:, known[-1]].tolist()
            self._last[name] = [int(seconds[known[-1]]), *(value if value == value else None for value in latest)]
        follows = len(last) == len(readings) + 1 and last[0] == seconds[0] - step
        return last[1:] if follows else np.full(len(readings), np.nan)
