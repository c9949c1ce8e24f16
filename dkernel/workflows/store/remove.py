"""`dkernel remove`: take meters, covariates, attributes or a span of values out of a store."""

from collections.abc import Collection, Iterable, Iterator
from datetime import time
from os import PathLike
from pathlib import Path

from dkernel.errors import InputError, listing, suggest
from dkernel.store import edits
from dkernel.store.files.arrays import write_group
from dkernel.store.history import FOLDERS
from dkernel.store.integrity import damaged_arrays
from dkernel.store.manifest import Manifest
from dkernel.store.writer import Writer, updating
from dkernel.timegrid import HOUR, Grid, Span
from dkernel.wording import counted
from dkernel.workflows.store.history import StoreChange

Names = str | Iterable[str]


def remove(
    store: str | PathLike[str],
    *,
    meters: Names = (),
    covariates: Names = (),
    sites: Names = (),
    attributes: Names = (),
    start: str | None = None,
    end: str | None = None,
    issues: bool = False,
    thin: str | None = None,
    thin_at: str = "00:00",
    damaged: bool = False,
    history: bool = False,
    dry_run: bool = False,
) -> StoreChange:
    """Take something out of a store, in one change that `undo` takes back.

    Parameters
    ----------
    store : path
    meters, covariates, sites, attributes : str or list of str
        What to remove. Sites go from the `covariates`, or from all if none is named.
    start, end : str, optional
        Remove only the values from `start` and before `end`. On their own they mean every meter's readings.
    issues : bool
        Remove issued forecasts and no observations. `start` and `end` are then issue times.
    thin : str, optional
        Such as "1d": of the issued forecasts, keep the last of each such stretch.
    thin_at : str
        The local time at which those stretches end: the gate closure, for a job that has one.
    damaged : bool
        Drop whatever cannot be read, so that it can be ingested again.
    history : bool
        Forget the history and free its space. Nothing before this can then be undone, nor can this.
    dry_run : bool
        Only say what would be removed.
    """
    path, has_span = Path(store).absolute(), bool(start or end)
    meters, covariates, sites, attributes = map(_as_list, (meters, covariates, sites, attributes))
    of_covariates = bool(covariates or sites or issues or thin)
    if not (meters or of_covariates or attributes or has_span or damaged or history):
        raise InputError("Say what to remove: --meter, --covariate, --site, --attribute, or --start and --end.")
    if (attributes and (has_span or meters)) or (meters and (issues or thin)):
        raise InputError("These flags do not go together. Remove attributes, and issued forecasts, on their own.")
    Manifest.read(path)  # A mistyped path must not become a new store.
    with updating(path, "thin" if thin else "remove", dry_run=dry_run) as writer:
        done = list(_drop_damaged(writer, dry_run)) if damaged else []
        if meters or (has_span and not of_covariates):
            done.append(_remove_loads(writer, meters, start, end))
        if of_covariates:
            done.append(_remove_covariates(writer, covariates, sites, (start, end), issues, thin, thin_at))
        if attributes:
            table = writer.view().attributes
            check_known(attributes, table.columns, "meter attribute")
            writer.set_attributes(table.drop(columns=attributes))
            done.append(f"the meter attribute {listing(attributes)}")
        writer.pending.forgets = history
        writer.pending.summary = summary = "; ".join(done + ["the history"] * history) or "nothing"
    change = writer.pending.change
    return StoreChange.of(change) if change and not history else StoreChange(None, None, "remove", summary)


def check_known(names: Iterable[str], known: Collection[str], what: str) -> None:
    """Refuse the first of the names that the store does not have."""
    for name in names:
        if name not in known:
            raise InputError(f"The store has no {what} {name!r}. {suggest(name, known)} The store is unchanged.")


def _as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(map(str, names)))


def _remove_loads(writer: Writer, meters: list[str], start: str | None, end: str | None) -> str:
    store = writer.view()
    check_known(meters, store.rows.keys() | set(store.attributes.index), "meter")
    if not (start or end):
        count = edits.remove_meters(writer, meters)
        return f"{counted(len(meters), 'meter')} ({listing(meters)}) with {counted(count, 'reading')}"
    count = edits.remove_readings(writer, meters, *_span(store.grid, start, end))
    return f"{counted(count, 'reading')} of {listing(meters) or 'all meters'}{_described(start, end)}"


def _remove_covariates(
    writer: Writer,
    names: list[str],
    sites: list[str],
    times: tuple[str | None, str | None],
    issues: bool,
    thin: str | None,
    thin_at: str,
) -> str:
    manifest = writer.manifest
    check_known(names, manifest.covariates, "covariate")
    names, span = names or list(manifest.covariates), _span(Grid(1, manifest.timezone or "UTC"), *times)
    check_known(sites, {site for name in names for site in manifest.covariates[name].site_names}, "site")
    if thin:
        if sites or not (every := Span.parse(thin)).seconds:
            raise InputError("--thin takes a length above zero, such as 1d, and works on all sites. Drop any --site.")
        count = sum(edits.thin_issues(writer, name, every, span, _seconds(thin_at)) for name in names)
    else:
        count = sum(edits.remove_values(writer, name, sites, span, only_issues=issues) for name in names)
    what = counted(count, "forecast value" if issues or thin else "value")
    return f"{what} of {listing(names) or 'no covariate'}" + f" at {listing(sites)}" * bool(sites) + _described(*times)


def _drop_damaged(writer: Writer, dry_run: bool) -> Iterator[str]:
    errors = damaged_arrays(writer.path, writer.manifest.arrays())
    edits.drop_arrays(writer, errors)
    for folder in (writer.path / name for name in FOLDERS if not dry_run and (writer.path / name).is_dir()):
        write_group(folder)
    if errors:
        yield f"{counted(len(errors), 'damaged array')} ({listing(errors, 3)})"


def _span(grid: Grid, start: str | None, end: str | None) -> tuple[int, int]:
    span = (
        grid.tick(start, "--start") if start else edits.ALWAYS[0],
        grid.tick(end, "--end") if end else edits.ALWAYS[1],
    )
    if span[1] <= span[0]:
        raise InputError(
            f"The span from {start} to {end} is empty. --end is the first time that stays: give a later one."
        )
    return span


def _seconds(time_of_day: str) -> int:
    try:
        at = time.fromisoformat(time_of_day)
    except ValueError:
        raise InputError(f"--thin-at must be a local time of day, such as 10:00; got {time_of_day!r}.") from None
    return at.hour * HOUR + at.minute * 60


def _described(start: str | None, end: str | None) -> str:
    return f" from {start}" * bool(start) + f" before {end}" * bool(end)
