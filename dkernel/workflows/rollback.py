"""`dkernel rollback`: make another model version the current one."""

from itertools import takewhile

from dkernel.engine.runs import recorded
from dkernel.errors import InputError, suggest
from dkernel.job.schema import JobLike, load_job
from dkernel.store.files.lock import locked
from dkernel.store.integrity import check_version, is_usable
from dkernel.store.versions import Versions


def rollback(job: JobLike, version: str | int | None = None) -> str:
    """Make `version` current, and return its name. No version is deleted, so this can be undone.

    Parameters
    ----------
    job : path or Job
    version : str or int, default=the latest whole and good one before the current
        Such as "v0007" or 7.
    """
    output = load_job(job).output
    versions = Versions(output)
    if not versions.folders():
        raise InputError(f"There is no model in {output} yet, so there is nothing to go back to.")
    with locked(output, "rollback"):
        name = _previous(versions) if version is None else _named(versions, str(version))
        check_version(versions.path / name)
        with recorded(output, "rollback"):
            versions.point_at(name)
    return name


def _previous(versions: Versions) -> str:
    current = versions.current().name if versions.current_name() is None else versions.current_name()
    if not (earlier := list(takewhile(lambda name: name != current, versions.names()))):
        raise InputError(f"{current} is the oldest version that is kept, so there is nothing to go back to.")
    return next((name for name in reversed(earlier) if is_usable(versions.path / name)), earlier[-1])


def _named(versions: Versions, version: str) -> str:
    names, number = versions.folders() if versions.has_lost_index() else versions.names(), version.removeprefix("v")
    if (name := f"v{int(number):04d}" if number.isdecimal() else version) not in names:
        raise InputError(f"There is no version {name!r} in {versions.path.parent}. {suggest(name, names)}")
    return name
