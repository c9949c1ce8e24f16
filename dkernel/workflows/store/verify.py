"""`dkernel verify`: read all of a store, or of a job's store, versions and forecasts."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from os import PathLike
from pathlib import Path

from dkernel.engine.forecast.records import ISSUED, SCORES
from dkernel.engine.tables import check_table
from dkernel.errors import InputError
from dkernel.job.schema import JobLike, load_job
from dkernel.store.files.arrays import Damaged
from dkernel.store.integrity import Damage, store_damage, versions_damage
from dkernel.store.reader import Store
from dkernel.store.versions import Version, Versions


def verify(target: JobLike) -> list[Damage]:
    """Read everything, and return what is damaged: an empty list if all is whole. It changes nothing.

    Parameters
    ----------
    target : path or Job
        A store's folder, or a job, which stands for its store, its versions, its forecasts and their scores.
    """
    if isinstance(target, str | PathLike) and not Path(target).is_file() and Path(target).suffix != ".toml":
        return list(store_damage(Path(target).absolute()))
    job, name = load_job(target), str(target) if isinstance(target, str | PathLike) else "JOB"
    versions = versions_damage(Versions(job.output), name, partial(_trained_ids, job.store))
    return [*store_damage(job.store), *versions, *_table_damage(job.output, name)]


def _trained_ids(store: Path, version: Path) -> list[str] | None:
    """The meters of a version, if the store still has them in its order."""
    with suppress(InputError):  # Damage of either is reported in its own right.
        return Version.open(version).record.meters.among(Store(store).meters)
    return None


def _table_damage(output: Path, job: str) -> Iterator[Damage]:
    cures = {
        ISSUED: (
            "forecast",
            f"Restore it, or delete it. If it is the latest, `dkernel nightly {job}` issues it again.",
        ),
        SCORES: ("scores of the forecast", "Delete it. The next night scores that forecast again."),
    }
    for folder, (holds, cure) in cures.items():
        for path in sorted((output / folder).glob("[!.]*.parquet")):
            try:
                check_table(path)
            except Damaged as error:
                yield Damage(path, error.cause, f"the {holds} from {path.stem}", cure)
