"""`dkernel rollback`: make another model version the current one."""

from itertools import takewhile

from dkernel.engine.runs import recorded
from dkernel.errors import InputError
from dkernel.job.schema import JobLike, load_job
from dkernel.store.lock import locked
from dkernel.store.versions import Versions


def rollback(job: JobLike, version: str | int | None = None) -> str:
    """Make `version` current, and return its name. No version is deleted, so this can be undone.

    Parameters
    ----------
    job : path or Job
    version : str or int, default=the one before the current
        Such as "v0007" or 7.
    """
    output = load_job(job).output
    versions = Versions(output)
    if versions.current_name() is None:
        raise InputError(f"There is no model in {output} yet, so there is nothing to go back to.")
    with locked(output, "rollback"):
        if version is None:
            current = versions.current_name()
            earlier = list(takewhile(lambda name: name != current, versions.names()))
            if not earlier:
                raise InputError(f"{current} is the oldest version that is kept, so there is nothing to go back to.")
            version = earlier[-1]
        number = str(version).removeprefix("v")
        name = versions.open(f"v{int(number):04d}" if number.isdecimal() else str(version)).name
        with recorded(output, "rollback"):
            versions.point_at(name)
    return name
