"""Saved versions: their bundles of models, and whether they suit a job and its store."""

import logging
from pathlib import Path
from typing import Any

from dkernel.engine.fleet import Fleet
from dkernel.errors import InputError
from dkernel.forecasting import features
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.kinds.base import State
from dkernel.job.data import CURATION_KEYS
from dkernel.job.schema import Job
from dkernel.store.arrays import digest
from dkernel.store.bundle import read_bundle
from dkernel.store.reader import Store
from dkernel.store.versions import Version

logger = logging.getLogger(__name__)


def read_models(path: Path) -> tuple[dict[str, MeterModel], dict[str, State]]:
    """The models in one bundle of a version, by id, and the shared states that they name."""
    return unpack_models(read_bundle(path), path.parent)


def unpack_models(content: dict[str, Any], folder: Path) -> tuple[dict[str, MeterModel], dict[str, State]]:
    """As `read_models`, for a bundle of the version `folder` that has been read already."""
    models = {name: MeterModel(**fields) for name, fields in content["models"]}
    return models, read_shared(folder, *{model.shared for model in models.values()})


def read_shared(folder: Path, *names: str | None) -> dict[str, State]:
    """These shared states of the version `folder`."""
    return {name: read_bundle(folder / name) for name in names if name}


def fleet_for(job: Job, version: Version, store: Store | None = None) -> Fleet:
    """The job's fleet, with the model, inputs, covariates and holidays that `version` was trained with."""
    if version.record.feature_version > features.FEATURE_VERSION:
        raise InputError(f"Version {version.name} has the inputs of a later release. Upgrade dkernel, or train again.")
    trained = _trained_job(version)
    used = job.with_keys("data", covariates=trained.data.covariates, holidays=trained.data.holidays)
    if (used.data, job.kind) != (job.data, trained.kind):
        logger.warning("The job has changed since version %s; `dkernel train` applies the change.", version.name)
    fleet = Fleet(used.model_copy(update={"model": trained.model}), store, version.record.feature_version)
    if not _is_same_store(fleet, version):
        raise InputError(f"Version {version.name} was trained on another store. Run `dkernel train` again.")
    wanted, able = (spans.horizon.seconds + spans.delay.seconds for spans in (job.forecast, trained.forecast))
    if wanted > able:
        raise InputError(
            f"Version {version.name} was trained for a horizon of {trained.forecast.horizon} and a delay of "
            f"{trained.forecast.delay}, and the job now looks further ahead. Run `dkernel train` again."
        )
    return fleet


def incompatibility(fleet: Fleet, version: Version) -> str | None:
    """Why a night cannot build on `version`, if it cannot."""

    def settings(job: Job) -> tuple[Any, ...]:
        return job.seed, job.kind, job.forecast, job.data.model_dump(exclude={"max_failed", *CURATION_KEYS})

    if not _is_same_store(fleet, version):
        return "was trained on another store"
    if version.record.feature_version != fleet.feature_version:
        return f"has inputs of version {version.record.feature_version}, and this release's are {fleet.feature_version}"
    return None if settings(_trained_job(version)) == settings(fleet.job) else "was trained with other settings"


def _trained_job(version: Version) -> Job:
    record = version.record
    return Job.model_validate(record.job | {"model": record.settings or record.job["model"]})


def _is_same_store(fleet: Fleet, version: Version) -> bool:
    meters = version.record.meters
    return digest(fleet.store.meters[: meters.count]) == meters.digest and fleet.grid == version.record.grid
