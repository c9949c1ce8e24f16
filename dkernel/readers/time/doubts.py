"""Signs that a table's times were read on the wrong clock."""

import numpy as np

from dkernel.errors import InputError
from dkernel.readers.context import WARNING
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.clocks import Clock, fixed_zone, offset_name, offsets
from dkernel.readers.time.instants import Instants
from dkernel.readers.values.rows import Rows
from dkernel.timegrid import DAY, HOUR
from dkernel.wording import counted


def describe_times(times: Instants, clock: Clock, options: ReadOptions) -> list[str]:
    """How the times were read, and a warning if the table's clock is not that of ``--timezone``."""
    how = f"read as {clock.zone}" if times.is_local else "with their own offsets"
    if clock.offset is not None:
        how = f"read as {offset_name(clock.offset)}"
    how += " (--timezone names another zone)" * (times.is_local and clock.is_assumed)
    parts = (f"times are interval {'ends' if times.ends else 'starts'}", times.note, how, clock.reason)
    notes = [", ".join(filter(None, parts))]
    known = np.flatnonzero(~np.isnan(times.earlier))
    known = known[:: len(known) // 2000 + 1]
    if not options.timezone or options.clock or clock.is_standard or not len(known):
        return notes
    seconds = times.earlier[known]
    expected = offsets(options.timezone, seconds)
    if times.is_local and clock.stated not in (None, clock.zone):
        if np.mean(offsets(str(clock.stated), seconds) != expected) > 0.01:
            notes.append(
                f"{WARNING}its headings say {clock.stated}, but its times were read as {clock.zone}, as --timezone "
                f"says. If the headings are right, give --clock {clock.stated}"
            )
    elif not times.is_local:
        own = times.wall[known] - seconds
        # UTC is used everywhere, and an interval's end may keep the offset of its start.
        wrong = (own != expected) & (own != offsets(options.timezone, seconds - 1)) & (own != 0)
        if wrong.mean() > 0.05:
            first = wrong.argmax()
            notes.append(
                f"{WARNING}it gives {times.texts[known[first]]!r} the offset {offset_name(own[first])}, where "
                f"{options.timezone} has {offset_name(expected[first])}. The file's offset counts; check --timezone"
            )
    return notes


def skip_missing_hour(rows: Rows, times: Instants, zone: str, options: ReadOptions) -> tuple[int, list[str]]:
    """Count the filler in the hour that the clocks skip. Other values there show that the clock is another."""
    is_missing = ~np.isnan(times.wall) & np.isnan(times.earlier) & (rows.counts > 0)
    series, stamps, values = rows.where(stamps=is_missing)
    real = np.nan_to_num(values) != 0
    if real.any() and options.skipped_hour != "drop":
        may_judge = options.skipped_hour is None and options.is_load
        if not (may_judge and _are_copies(rows, times, series[real], times.wall[stamps[real]], values[real])):
            raise _refusal(times, stamps[real], zone, rows.counts, options)
    count = int(np.count_nonzero(~np.isnan(values)))
    kind = "value" if real.any() else "zero"
    return count, [f"skipped {counted(count, kind)} in the hour that the clocks skip, as filler"] * bool(count)


def _are_copies(rows: Rows, times: Instants, series: np.ndarray, wall: np.ndarray, values: np.ndarray) -> bool:
    """Whether each value repeats one just before or after the skipped hour, in a series that seldom repeats itself."""
    for night in np.unique(wall // DAY):
        own = wall // DAY == night
        near = ~np.isnan(times.earlier) & (abs(times.wall - wall[own].mean()) <= 12 * HOUR)
        others, stamps, around = rows.where(stamps=near)
        beside = abs(times.wall[stamps] - wall[own].mean()) <= 1.5 * HOUR
        if len({*zip(others, around, strict=True)}) < 0.9 * len(around):
            return False
        if not {*zip(series[own], values[own], strict=True)} <= {*zip(others[beside], around[beside], strict=True)}:
            return False
    return True


def _refusal(times: Instants, stamps: np.ndarray, zone: str, counts: np.ndarray, options: ReadOptions) -> InputError:
    first = times.wall[stamps].min()
    cause = (
        f"{times.texts[stamps[times.wall[stamps].argmin()]]!r} has a value in the hour that the clocks of {zone} skip."
    )
    night = np.unique(times.wall[(counts > 0) & (times.wall >= first) & (times.wall <= first + HOUR)])
    if len(night) == 1 and not times.ends and options.stamps is None and first % HOUR == 0:
        return InputError(f"{cause} The next hour has none, as where times are ends of intervals. Give --stamps end.")
    winter = offsets(zone, np.array([first - 2 * DAY]))[0]
    fixed = " or ".join(f"--clock {name}" for name in dict.fromkeys(filter(None, [fixed_zone(winter), "UTC"])))
    return InputError(
        f"{cause} If the times follow the local clock and that hour is filler, give --skipped-hour drop. If the file "
        f"ignores summer time, give its clock: {fixed}."
    )
