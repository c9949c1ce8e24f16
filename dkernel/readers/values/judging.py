"""Which columns are loads, and of what kind, judged by their values."""

import re
from dataclasses import dataclass

import numpy as np

from dkernel.errors import InputError, listing
from dkernel.readers import units, words
from dkernel.readers.containers.sources import stem, undated
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import WARNING, Context
from dkernel.readers.layout.columns import Layout
from dkernel.readers.layout.headings import NARROW
from dkernel.readers.layout.keys import Keys
from dkernel.readers.options import ReadOptions
from dkernel.readers.values import registers
from dkernel.readers.values.rows import Rows
from dkernel.timegrid import DAY

_SAMPLE_SERIES, _SAMPLE_COLUMNS, _SAMPLE_CELLS = 128, 2000, 2**19
_PHASE = re.compile(r"(?<![a-z])(?:l|ph(?:ase)?)[ _]?[123](?!\d)|phase[ _]?[abc]\b", re.IGNORECASE)


@dataclass
class Verdict:
    """What a table's columns of values are.

    Attributes
    ----------
    kept : list of int
        The positions of those that are read, among the layout's.
    is_summed : bool
        Whether they are the parts of one meter.
    registers : ndarray
        For each series of the `Rows`, whether it is a running total.
    """

    kept: list[int]
    is_summed: bool
    registers: np.ndarray


class Judge:
    """Judges a table of loads by the start of its first series.

    `instants` has the time of each stamp.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        rows: Rows,
        instants: np.ndarray,
        keys: Keys,
        options: ReadOptions,
        context: Context,
    ) -> None:
        self._table, self._layout, self._options, self._learnt = table, layout, options, context.learnt
        self._names = [table.names[column] for column in layout.columns]
        self._is_meter = [layout.meter is None and name in context.meters for name in self._names]
        self._filled = rows.filled.reshape(-1, len(self._names))
        real = np.flatnonzero(self._filled.any(axis=1) & keys.is_real)
        self._keys = real[: max(_SAMPLE_SERIES // len(self._names), 1)]
        self._has_all, self._owners = len(self._keys) == len(real), keys.owners
        self._seconds, self._sample = self._take_sample(rows, instants)

    def verdict(self, kept: list[int]) -> Verdict:
        """Choose among the columns at the positions `kept`."""
        is_register = self._find_registers(kept)
        sampled = is_register[self._keys, : self._sample.shape[1]]
        if sampled.any():
            self._sample[sampled] = np.diff(self._sample[sampled], prepend=np.nan)
        is_summed = bool(self._options.sum_columns)
        if not self._options.value_column and len(kept) > 1 and kept[-1] < _SAMPLE_COLUMNS:
            kept = self._without_repeats(kept, np.asarray(sampled.any(axis=0)))
            kept = self._without_total(kept)
        if self._options.sum_columns is None and len(kept) <= NARROW and kept[-1] < _SAMPLE_COLUMNS:
            is_summed = self._are_parts(kept)
        if self._layout.needs_one and len(kept) > 1 and not is_summed:
            raise InputError(
                f"The value may be in any of {self._titles(kept)}. Name it with --value-column; if they are the "
                "parts of one meter, give --sum-columns, and if each is a meter, --value-column '*'."
            )
        is_register[:, np.setdiff1d(np.arange(len(self._names)), kept)] = False
        if self._options.register is None:
            self._learnt.registers = [
                self._names[i] for i in kept if 2 * is_register[:, i].sum() > self._filled[:, i].sum()
            ]
        return Verdict(kept, is_summed, is_register.ravel())

    def _take_sample(self, rows: Rows, instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times, and the values as (keys, columns, times)."""
        width = min(len(self._names), _SAMPLE_COLUMNS)
        place = np.full(self._filled.shape, -1)
        place[self._keys, :width] = np.arange(len(self._keys) * width).reshape(-1, width)
        series, stamps, values = rows.where(series=place.ravel() >= 0, enough=200 * len(self._keys) * width)
        seen = np.bincount(stamps, minlength=len(instants)) > 0
        seconds = np.unique(instants[seen & ~np.isnan(instants)])[: min(_SAMPLE_CELLS // max(place.max(), 1), 5000)]
        columns = np.searchsorted(seconds, instants)[stamps]
        given = (columns < len(seconds)) & ~np.isnan(values)
        sample = np.full((len(self._keys), width, len(seconds)), np.nan)
        sample.reshape(len(self._keys) * width, len(seconds))[place.ravel()[series[given]], columns[given]] = values[
            given
        ]
        return seconds, sample

    def _find_registers(self, kept: list[int]) -> np.ndarray:
        """As (keys, columns). A series that cannot tell follows the others, then earlier files, then its heading."""
        stated, sampled = self._options.register, [i for i in kept if i < _SAMPLE_COLUMNS]
        found = np.full(self._filled.shape, np.nan)
        if stated is False or not self._sample.size:
            return np.full(found.shape, bool(stated))
        falls = (np.diff(self._sample) < 0).sum(axis=2)
        for row, key in enumerate(self._keys):
            for i in sampled:
                is_load = falls[row, i] > 2 + len(self._seconds) / 10
                verdict = False if is_load else registers.is_register(self._seconds, self._sample[row, i])
                found[key, i] = np.nan if verdict is None else verdict
        if stated:
            self._check_stated_registers(found, sampled)
            return np.ones(found.shape, bool)
        is_wide = len(found) == 1
        of_all = found[0, kept][~np.isnan(found[0, kept])]
        gain = registers.typical_gain(self._sample[found[self._keys, : self._sample.shape[1]] == 1])
        self._learnt.gain = gain or self._learnt.gain
        doubts: dict[bool, list[str]] = {True: [], False: []}
        for i in kept:
            peers = of_all if is_wide else found[~np.isnan(found[:, i]), i]
            follows = np.isnan(found[:, i]) | (not self._has_all)  # Or a meter's fate would depend on its row.
            is_said = not len(peers) and words.mentions(self._names[i], words.CUMULATIVE)
            is_likely = peers.mean() > 0.5 if len(peers) else is_said or self._names[i] in self._learnt.registers
            found[follows, i] = is_likely
            if is_said or i >= _SAMPLE_COLUMNS or not self._has_all or (len(peers) and not is_likely):
                continue
            for row in np.flatnonzero(follows[self._keys] & self._filled[self._keys, i]).tolist():
                key, values = self._keys[row], self._sample[row, i]
                if self._was_register(key, i, is_alone=len(kept) == 1):
                    found[key, i] = True
                elif not is_likely:
                    self._doubt_rises(row, i)
                elif registers.is_constant(values) or not len(peers):
                    is_other = not len(peers) and self._options.meter is not None
                    found[key, i] = verdict = not is_other and registers.stands_high(values, self._learnt.gain)
                    if not verdict or registers.is_constant(values):
                        doubts[verdict].append(self._owners[key] or self._names[i])
        self._doubt_levels(doubts[True], doubts[False])
        return found == 1

    def _was_register(self, key: int, position: int, is_alone: bool) -> bool:
        """Whether earlier files had running totals for this very meter, and not only under this heading."""
        heading, last, path = self._names[position], self._learnt.last, self._table.source.path
        owner = (self._options.meter or "").replace("{file}", stem(path)) or self._owners[key]
        if not is_alone:
            return heading in self._learnt.registers and (not owner or owner in last or f"{owner}:{heading}" in last)
        if not owner and words.is_generic(heading):
            return any(name in last for name in (words.stated_id(self._table.facts), undated(path), heading or "load"))
        return (owner or heading) in last

    def _doubt_levels(self, zeroed: list[str], kept: list[str]) -> None:
        if zeroed:
            self._table.notes.append(
                f"{WARNING}{listing(zeroed)} stands still, and is taken for a running total like the others, so its "
                "load is zero. If it is a constant load, ingest it on its own with --no-register"
            )
        if kept:
            self._table.notes.append(
                f"{WARNING}{listing(kept)} is kept as a load, though others of this layout are running totals. "
                "If it is one too, give --register"
            )

    def _doubt_rises(self, row: int, position: int) -> None:
        if position < NARROW and registers.may_be_register(self._sample[row, position]):
            self._table.notes.append(
                f"{WARNING}{self._titles([position])} only rises. If it is a running total, give --register"
            )

    def _check_stated_registers(self, found: np.ndarray, sampled: list[int]) -> None:
        values = self._sample[:, sampled]
        change = abs(np.diff(values))
        if (found == 0).sum() > (found == 1).sum() and np.nanmean(abs(values)) < 20 * np.nansum(change) / change.size:
            raise InputError(
                "--register says that it holds running totals, but its values rise and fall as loads do. "
                "Give --no-register."
            )

    def _without_repeats(self, kept: list[int], is_register: np.ndarray) -> list[int]:
        """Leave out a column that says the same as another: its running total, or its energy as power."""
        if len(kept) > NARROW:
            return kept
        is_power = [
            units.is_energy(units.unit_in(f"{self._names[i]} {self._table.units[self._layout.columns[i]]}")) is False
            for i in kept
        ]
        rank = {i: 2 if is_register[i] else int(power) for i, power in zip(kept, is_power, strict=True)}
        for i in [i for i in kept if rank[i] and not self._is_meter[i]]:
            shifts = (0, -1) if is_register[i] else (0,)
            for other in (other for other in kept if rank[other] < rank[i]):
                if any(
                    _agree(np.roll(self._column(i), shift), self._column(other), proportional=True) for shift in shifts
                ):
                    self._table.notes.append(f"{self._titles([i])} says the same as {self._titles([other])}")
                    kept = [one for one in kept if one != i]
                    break
        return kept

    def _without_total(self, kept: list[int]) -> list[int]:
        """Leave out the column that is the sum of the others, unless those are the parts of its one meter."""
        values = np.nan_to_num([self._column(i) for i in kept])
        total = int(values.sum(axis=1).argmax())
        parts, name = np.delete(values, total, axis=0), self._names[kept[total]]
        others = [i for i in kept if i != kept[total]]
        given = parts.any(axis=0)
        if name not in self._learnt.totals:
            shares = parts[:, given] / np.where(values[total, given], values[total, given], 1)
            # Meters that are multiples of one another, or small whole numbers, add up by chance.
            if len(np.unique(shares.round(6), axis=1).T) < 8 or np.ptp(shares, axis=1).max() < 1e-3:
                return kept
        if len(others) < 2 or self._is_meter[kept[total]] or not _agree(values[total], parts.sum(axis=0)):
            return kept
        self._learnt.totals = [name]
        if self._layout.meter is not None or self._are_phases(others):
            self._table.notes.append(f"ignored {self._titles(others)}, which add up to {self._titles([kept[total]])}")
            return [kept[total]]
        self._table.notes.append(
            f"{WARNING}left out {self._titles([kept[total]])}, which is the sum of the other columns and would count "
            "twice in a group. To keep it as a meter, give --value-column '*'"
        )
        return others

    def _are_parts(self, kept: list[int]) -> bool:
        """Whether the columns are one meter's phases or tariffs."""
        names = [self._names[i] for i in kept]
        if any(self._is_meter[i] for i in kept) or any(words.meter_rank(n, holds_text=True) is not None for n in names):
            return False
        if {*names} <= {*self._learnt.summed}:
            return True
        if len(kept) > 1 and (self._are_phases(kept) or self._take_turns(kept)):
            self._learnt.summed = names
            return True
        return False

    def _take_turns(self, kept: list[int]) -> bool:
        names = [self._names[i] for i in kept]
        active = np.nan_to_num([self._column(i) for i in kept]) != 0
        count = active.sum(axis=0)
        if count.any() and np.mean(count[count > 0] > 1) > 0.15:
            return False
        alone = np.flatnonzero(count == 1)
        switches = self._seconds[alone[1:][np.diff(active[:, alone].argmax(axis=0)) != 0] % len(self._seconds)] % DAY
        commonest = np.sort(np.unique(switches, return_counts=True)[1])[-4 * len(kept) :]
        by_clock = len(switches) >= 2 and commonest.sum() >= 0.9 * len(switches) and np.mean(count > 0) > 0.5
        are_tariffs = all(map(words.is_tariff, names))
        if are_tariffs and all(map(words.is_value, names)):  # One of them may rest for all of a short file.
            return len(alone) > 3
        are_numbered = len({re.sub(r"\d", "", name) for name in names}) == 1
        # Homes that stand empty in turn change over a few times, and tariffs on most days.
        by_clock = by_clock and (are_tariffs or len(switches) >= np.ptp(self._seconds) / DAY / 2)
        share_a_word = bool(set.intersection(*({*words.tokens(name)} for name in names)))
        return bool(by_clock and (are_tariffs or are_numbered or share_a_word or max(map(len, names)) <= 3))

    def _are_phases(self, positions: list[int]) -> bool:
        names = [self._names[i] for i in positions]
        stems = {_PHASE.sub("", name) for name in names}
        return (
            len(names) == 3 and all(map(_PHASE.search, names)) and len(stems) == 1 and any(map(words.is_value, names))
        )

    def _column(self, position: int) -> np.ndarray:
        return self._sample[:, position].ravel()

    def _titles(self, positions: list[int]) -> str:
        return listing(self._table.title(self._layout.columns[i]) for i in positions)


def _agree(one: np.ndarray, other: np.ndarray, proportional: bool = False) -> bool:
    """Whether two series are the same but for rounding and a few slips, or if `proportional` but for their unit."""
    both = ~np.isnan(one + other) & ((one != 0) | (other != 0))
    if not both.any():
        return False
    scale = np.median(one[both]) / (np.median(other[both]) or 1) if proportional else 1
    return bool(np.mean(np.isclose(one[both], scale * other[both], rtol=0.05 if proportional else 0.005)) >= 0.9)
