"""The one step between the store and every kind: implausible readings become gaps."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dkernel.engine.readings.end import sampled_chunks
from dkernel.engine.readings.lives import Lives, spans_for
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.fit_series import FEWEST_DAYS
from dkernel.forecasting.screening.findings import Finding, Rules, Screening, blanked
from dkernel.forecasting.screening.fleet import FeedFaults
from dkernel.forecasting.screening.levels import FAMILIAR_DAYS
from dkernel.forecasting.screening.loads import WARM_UP_DAYS, earlier_views, screen_loads
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice
from dkernel.timegrid import Grid

logger = logging.getLogger(__name__)

_CELLS_AT_ONCE = 2**16  # readings, which with what is derived from them stay in the cache


@dataclass(frozen=True)
class ScreenedLoad:
    """One meter over a window.

    Attributes
    ----------
    values : ndarray
        As screening leaves them at the end of the window.
    stored : ndarray
        As they came, but for excluded periods.
    findings : list of Finding
        From some months before the cutoffs on, however short the window is.
    earlier : list of (list of int, ndarray)
        The cutoffs, as ticks, at which screening had left other values, and those values.
    arrivals : ndarray
        The ticks of its readings, from some weeks before the window on, whether or not they count.
    """

    values: np.ndarray
    stored: np.ndarray
    findings: list[Finding]
    earlier: list[tuple[list[int], np.ndarray]]
    arrivals: np.ndarray

    def is_silent(self, start: Any, stop: Any) -> Any:
        """Whether no reading came at the ticks ``start:stop``, which may be arrays."""
        return np.searchsorted(self.arrivals, start) == np.searchsorted(self.arrivals, stop)


@dataclass(frozen=True)
class Screen:
    """Settings for screening the meters of a store, whose readings start at the tick `first`. Tasks receive it."""

    grid: Grid
    first: int
    lives: Lives
    rules: Rules | None
    feed: FeedFaults = field(default_factory=FeedFaults)

    def for_training(
        self, loads: LoadSlice, first: int, stop: int, tally: Counter[str] | None = None, only: list[int] | None = None
    ) -> np.ndarray:
        """The readings to learn from at ticks ``first:stop``, of all the meters or `only` those at these positions.

        `tally` gains the meters that have each kind of fault.
        """
        start = self._start(first, stop)
        values = self.lives.read(loads, start, stop)
        rows, values = (loads.rows, values) if only is None else ([loads.rows[i] for i in only], values[only])
        screened = self._screen(rows, values, start, [self.rules or Rules()] * len(values))
        for load, series in zip(values, screened, strict=True):
            # A meter that is believed to be off is forecast so, but that teaches nothing about its load.
            flat = [(f.start, f.stop) for f in series.findings if f.kind == "flat line" and not f.is_gap]
            lively = blanked(series.screened, start, flat) if flat else series.screened
            has_enough = not flat or np.count_nonzero(~np.isnan(lively)) >= FEWEST_DAYS * self.grid.slots
            load[:] = lively if has_enough else series.screened
            if tally is not None:
                tally.update({found.kind for found in series.findings if found.is_gap and found.stop > first})
        return _from(values, start, first)

    def read(
        self, loads: LoadSlice, first: int, stop: int, cutoffs: np.ndarray, levels: Iterable[float], reach: int = 0
    ) -> Iterator[ScreenedLoad]:
        """Each meter's readings at ticks ``first:stop``, as they stood at each of the sorted `cutoffs` too.

        `levels` has each meter's `Rules.trained_level`. Its arrivals go back `reach` steps before the cutoffs.
        """
        start = self._start(min(first, cutoffs[0] - reach), cutoffs[0])
        values = self.lives.read(loads, start, stop)
        curated = [spans_for(self.lives.excluded, row) for row in loads.rows]
        # The model may have been fitted on what is now excluded.
        rules = [
            replace(self.rules or Rules(), trained_level=np.nan if spans else level)
            for spans, level in zip(curated, levels, strict=False)
        ]
        finals = self._screen(loads.rows, values, start, rules)
        for row, load, spans, own, final in zip(loads.rows, values, curated, rules, finals, strict=True):
            screen_until = partial(self._screen_until, row, load, start, own)
            earlier = earlier_views(final, screen_until, cutoffs, max(first, start), self.feed.unsettled)
            yield ScreenedLoad(
                _from(final.screened, start, first),
                _from(blanked(load, start, spans) if spans else load, start, first),
                final.findings,
                [(at, _from(then, max(first, start), first, stop)) for at, then in earlier],
                start + np.flatnonzero(~np.isnan(load)),
            )

    def with_feed(self, store: Store, first: int, stop: int, cutoffs: np.ndarray) -> Self:
        """This screen with the fleet-wide faults of ``first:stop``, which a sample of the meters shows."""
        if self.rules is None or self.rules.is_spiky or stop <= self.first:
            return self
        start, sample = self._start(first, stop), list[np.ndarray]()
        for loads in sampled_chunks(store):
            for row, load in zip(loads.rows, self.lives.read(loads, start, stop), strict=True):
                sample.append(blanked(load, start, spans_for(self.lives.excluded, row)).astype(np.float32))
        return replace(self, feed=FeedFaults.of(np.array(sample), start, self.grid, self.rules.excused, cutoffs))

    def _start(self, first: int, cutoff: int) -> int:
        """Where to start reading, so that no verdict that matters depends on it."""
        slots = self.grid.slots
        start = min(first - WARM_UP_DAYS * slots, cutoff - (FAMILIAR_DAYS + RECENT_DAYS) * slots)
        # Two empty days show that the series begins here.
        return min(max(start, self.first - 2 * slots), cutoff - slots)

    def _screen(
        self, rows: Sequence[int], values: np.ndarray, first: int, rules: list[Rules], cutoff: int | None = None
    ) -> Iterator[Screening]:
        size = max(_CELLS_AT_ONCE // max(values.shape[1], 1), 1)
        for part in (slice(start, start + size) for start in range(0, len(rows), size)):
            loads = [
                blanked(load, first, spans) if (spans := spans_for(self.lives.excluded, row)) else load
                for row, load in zip(rows[part], values[part], strict=True)
            ]
            if self.rules is None:
                yield from (Screening(load, first, self.grid) for load in loads)
                continue
            batch = screen_loads(loads, first, self.grid, rules[part], self.feed.at(cutoff))
            for row, load, series in zip(rows[part], loads, batch, strict=True):
                for start, stop in spans_for(self.lives.accepted, row):
                    kept = slice(max(start - first, 0), max(stop - first, 0))
                    series.screened[kept] = load[kept]
                    series.findings = [rest for found in series.findings for rest in found.outside(start, stop)]
                yield series

    def _screen_until(self, row: int, load: np.ndarray, first: int, rules: Rules, cutoff: int) -> Screening:
        return next(self._screen([row], load[None, : max(cutoff - first, 0)], first, [rules], cutoff))


def log_screened(tally: Mapping[str, int]) -> None:
    """Say how many meters had each kind of fault, from the tally of `Screen.for_training`."""
    if tally:
        counts = ", ".join(f"{kind} in {count:,}" for kind, count in sorted(tally.items()))
        logger.warning("Screening left out readings of some meters: %s. `dkernel inspect` lists them.", counts)


def _from(values: np.ndarray, start: int, first: int, stop: int | None = None) -> np.ndarray:
    """Values that start at the tick `start`, from the tick `first` on instead, and padded up to `stop`."""
    values = values[..., max(first - start, 0) :]
    before = max(start - first, 0)
    after = 0 if stop is None else stop - first - before - values.shape[-1]
    if not (before or after):
        return values
    return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (before, after)], constant_values=np.nan)
