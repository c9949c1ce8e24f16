"""Saved versions: their bundles of models, and whether they suit a job and its store."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dkernel.engine.covariates.locations import Location
from dkernel.engine.fleet import Fleet
from dkernel.errors import InputError
from dkernel.forecasting import features
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.kinds.base import FOR_UPDATES, State
from dkernel.job.data import CURATION_KEYS
from dkernel.job.schema import Job
from dkernel.store.files.arrays import is_group
from dkernel.store.files.atomic import discard
from dkernel.store.files.bundle import read_bundle, write_bundle
from dkernel.store.files.lock import check_held
from dkernel.store.integrity import is_usable
from dkernel.store.reader import Store
from dkernel.store.versions import Version, Versions, updates_of
from dkernel.wording import counts

logger = logging.getLogger(__name__)

_AS_TRAINED = ("covariates", "holidays", "bridge_days")
_OTHER_STORE = "was trained on another store, or before meters were removed from this one or renamed"
_EDITED = "was trained before something in the store was undone, removed or renamed"


def write_models(target: Path, models: dict[str, MeterModel], **extra: Any) -> None:
    """Write a bundle of a version, and beside it the parts of its models that are only `FOR_UPDATES`."""
    saved, updates = [], {}
    for name, model in models.items():
        state = model.state and dict(model.state)
        if state and FOR_UPDATES in state:
            updates[name] = state.pop(FOR_UPDATES)
        saved.append([name, vars(model) | {"state": state}])
    if updates:  # First, since a bundle of models that is there marks its task as done.
        write_bundle(updates_of(target), list(updates.items()))
    write_bundle(target, {"models": saved, **extra})


def restore_updates(path: Path, models: dict[str, MeterModel]) -> None:
    """Give the models of the bundle `path` their parts `FOR_UPDATES`, if its version still has them."""
    for name, part in read_bundle(updates_of(path)) if updates_of(path).exists() else ():
        if (state := models[name].state) is not None:
            state[FOR_UPDATES] = part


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


def site_weights(version: Version) -> Iterator[tuple[str, str, str, float]]:
    """Each series of a version, a covariate that has sites, one of those that it uses, and its weight."""
    for bundle in version.record.bundles if version.record.location else ():
        for name, fields in read_bundle(version.path / bundle)["models"]:
            for blend in Location.of(fields.get("location", ()) if fields["status"] == "fitted" else ()).blends:
                pairs = () if blend.is_extra else zip(blend.sites, blend.weights, strict=True)
                yield from ((name, blend.covariate, site, weight) for site, weight in pairs)


def fleet_for(job: Job, version: Version, store: Store | None = None) -> Fleet:
    """The job's fleet, with the model, inputs, covariates and holidays that `version` was trained with."""
    if version.record.feature_version > features.FEATURE_VERSION:
        raise InputError(f"Version {version.name} has the inputs of a later release. Upgrade dkernel, or train again.")
    trained = _trained_job(version)
    used = job.with_keys("data", **{key: getattr(trained.data, key) for key in _AS_TRAINED})
    if (used.data, job.kind) != (job.data, trained.kind):
        logger.warning("The job has changed since version %s; `dkernel train` applies the change.", version.name)
    fleet = Fleet(used.model_copy(update={"model": trained.model}), store, version.record.feature_version)
    if not _is_same_store(fleet, version):
        raise InputError(f"Version {version.name} {_OTHER_STORE}. Run `dkernel train` again.")
    if _is_edited(fleet, version):
        logger.warning("Version %s %s; `dkernel train` or the next night fits anew.", version.name, _EDITED)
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
        return _OTHER_STORE
    if _is_edited(fleet, version):
        return _EDITED
    sited = {name for name in fleet.covariates.names if fleet.covariates.sites(name)}
    if sited != {blend.covariate for blend in Location.of(version.record.location).blends}:
        return "was trained with other settings or sites"
    if version.record.feature_version != fleet.feature_version:
        return f"has inputs of version {version.record.feature_version}, and this release's are {fleet.feature_version}"
    return None if settings(_trained_job(version)) == settings(fleet.job) else "was trained with other settings"


def publish(fleet: Fleet, fitted: Version) -> tuple[Version, str | None]:
    """Publish a version, and make it current unless it `is_refused`. Returns it, and any reason for that."""
    versions = Versions(fleet.job.output)
    check_held(fleet.job.output)
    # A first version with no index was left by a run that was killed as it published, and a good one replaces it.
    is_first = versions.folders() == ["v0001"] and not is_group(versions.path) and fitted.record.is_good
    if versions.has_lost_index() and not is_first:
        _mend_index(versions)
    refused = is_refused(fleet, fitted)
    version = versions.publish(fitted, current=not refused)
    if not refused:
        return version, None
    fault = fleet.excess_failures(version, version.record.failures) or none_fitted(version) or ""
    cure = f"Version {versions.current_name()} stays current; `dkernel rollback JOB {version.name}` overrides that."
    return version, f"{fault.rstrip('.')}. {cure}"


def is_refused(fleet: Fleet, version: Version) -> bool:
    """Whether `version` must not replace the current one: it is bad, and that one is good and still fits the store."""
    if version.record.is_good:
        return False
    try:
        current = Versions(fleet.job.output).current()
    except InputError:  # There is none that could be used.
        return False
    return _is_same_store(fleet, current) and is_usable(current.path)


def none_fitted(version: Version) -> str | None:
    """What to tell the user if no meter of a version has a model."""
    if version.record.statuses.get("fitted"):
        return None
    statuses = counts(version.record.statuses)
    return f"No meter was fitted in version {version.name} ({statuses}). Check data.window, and the store's data."


def _mend_index(versions: Versions) -> None:
    logger.warning("The index of %s was damaged, and is written again.", versions.path)
    names = versions.folders()
    if names:
        versions.point_at(next((name for name in reversed(names) if is_usable(versions.path / name)), names[-1]))
    else:
        discard(versions.path)


def _is_edited(fleet: Fleet, version: Version) -> bool:
    return version.record.edited != fleet.store.manifest.edited and version.record.content != fleet.content


def _trained_job(version: Version) -> Job:
    record = version.record
    keys = {key: record.job[key] for key in ("store", "output", "seed", "data", "forecast")}
    return Job.model_validate(keys | {"model": record.settings or record.job["model"]})


def _is_same_store(fleet: Fleet, version: Version) -> bool:
    return version.record.meters.among(fleet.store.meters) is not None and fleet.grid == version.record.grid
