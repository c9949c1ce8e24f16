"""The commands that look after a store: log, undo, remove, rename and verify."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

import dkernel
from dkernel.cli.display import say
from dkernel.cli.options import AsJson, StorePath
from dkernel.errors import InputError, RunError
from dkernel.wording import counted

if TYPE_CHECKING:
    from dkernel.workflows.store.history import StoreChange

_MOST_SHOWN = 20


def log(store: StorePath, as_json: AsJson = False) -> None:
    """List a store's changes that can be undone, latest first."""
    changes = dkernel.log(store)
    if as_json:
        print(json.dumps(list(map(asdict, changes)), indent=1))
        return
    for change in changes:
        say(f"{change.number:>5}  {change.time}  {change.command:<8}  {change.summary}")
    if not changes:
        say("There is no change to undo. The history starts with the next one.")


def undo(
    store: StorePath,
    to: Annotated[int | None, Option(metavar="N", help="Go back to just after change N of `dkernel log`.")] = None,
) -> None:
    """Take back a store's latest change.

    That is a change too, so a second undo restores it. To go further back, give --to.
    """
    change = dkernel.undo(store, to=to)
    _show(change, change.summary[0].upper() + change.summary[1:])


def remove(
    store: StorePath,
    meters: Annotated[list[str] | None, Option("--meter", metavar="ID", help="A meter; may be repeated.")] = None,
    covariates: Annotated[list[str] | None, Option("--covariate", metavar="NAME", help="A covariate.")] = None,
    sites: Annotated[list[str] | None, Option("--site", metavar="NAME", help="A site of the covariates.")] = None,
    attributes: Annotated[list[str] | None, Option("--attribute", metavar="NAME", help="A meter attribute.")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="Only the values from this time on.")] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="Only the values before this time.")] = None,
    issues: Annotated[bool, Option("--issues", help="Only issued forecasts, by their issue time.")] = False,
    thin: Annotated[
        str | None, Option(metavar="LENGTH", help="Such as 1d: keep the last issued forecast of each day.")
    ] = None,
    thin_at: Annotated[str, Option(metavar="HH:MM", help="The last by this time, such as a gate closure.")] = "00:00",
    damaged: Annotated[bool, Option("--damaged", help="Whatever `dkernel verify` cannot read.")] = False,
    history: Annotated[bool, Option("--history", help="The history, for good: it cannot be undone.")] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would go, and change nothing.")] = False,
) -> None:
    """Take meters, covariates or readings out of a store.

    --start and --end on their own remove every meter's readings in that span.
    """
    flags = {name: value for name, value in locals().items() if value is not None}  # its arguments, by name
    change = dkernel.remove(**flags)
    _show(change, f"{'Would remove' if dry_run else 'Removed'} {change.summary}")


def rename(
    store: StorePath,
    old: Annotated[str | None, Argument(metavar="OLD", help="A meter, a covariate, a site or an attribute.")] = None,
    new: Annotated[str | None, Argument(metavar="NEW", help="Its new name.")] = None,
    file: Annotated[Path | None, Option(metavar="CSV", help="Or many names, in the columns old and new.")] = None,
    role: Annotated[
        Literal["meter", "covariate", "site", "attribute"] | None, Option("--as", help="Which, if a name is two.")
    ] = None,
    merge: Annotated[bool, Option("--merge", help="Let a meter take another's id, and fill its gaps.")] = False,
) -> None:
    """Rename meters, covariates, sites or attributes in a store."""
    from dkernel.workflows.store.rename import read_names

    if file and old is None:
        names = read_names(file)
    elif not file and old is not None and new is not None:
        names = {old: new}
    else:
        raise InputError("Give either the old and the new name, or --file with a table of them.")
    change = dkernel.rename(store, names, role=role, merge=merge)
    _show(change, f"Renamed {change.summary}")


def verify(
    target: Annotated[Path, Argument(metavar="STORE|JOB", help="A store's folder, or a job file.")],
    as_json: AsJson = False,
) -> None:
    """Read everything, and name what is damaged and the cure.

    For a job, that is its store, its versions and its forecasts. It exits with 0 only if all is whole.
    """
    found = dkernel.verify(target)
    if as_json:
        print(json.dumps(list(map(asdict, found)), indent=1, default=str))
    elif not found:
        say(f"{target} is whole.")
    for damage in [] if as_json else found[:_MOST_SHOWN]:
        say(f"{damage.path} is damaged: {damage.cause}")
        say(f"  It holds {damage.holds}.")
        say(f"  {damage.cure}")
    if found:
        rest = " --json lists them all." * (len(found) > _MOST_SHOWN and not as_json)
        raise RunError(f"{target} has {counted(len(found), 'damaged part')}.{rest}")


def _show(change: "StoreChange", text: str) -> None:
    say(f"{text}.")
    if change.number:
        say(f"This is change {change.number}, which `dkernel undo` takes back.")
