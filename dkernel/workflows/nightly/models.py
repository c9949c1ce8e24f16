"""A night's model version: built on the current one where that can be done, and else fitted afresh."""

import logging
from typing import Any, NamedTuple

from dkernel.cluster.runner import Runner
from dkernel.engine.alerts import Alert
from dkernel.engine.covariates.locations import Location
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fit.nightly import Retraining, lasting_shared
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import incompatibility, is_refused, publish
from dkernel.engine.runs import work_folder
from dkernel.engine.window import Window, training_window
from dkernel.store.files.arrays import Damaged
from dkernel.store.integrity import check_version, version_damage
from dkernel.store.versions import Version, Versions

logger = logging.getLogger(__name__)

_TRAINING_KEYS = ("statuses", "outcomes", "kept", "drifted", "failures", "group_outcomes", "group_failures")


class Update(NamedTuple):
    """Tonight's version, why every series was retuned if it was, why the version is not current if so, and alerts."""

    version: Version
    retuned: str | None = None
    refusal: str | None = None
    alerts: tuple[Alert, ...] = ()
    is_new: bool = True

    @property
    def summary(self) -> dict[str, Any]:
        """What tonight did to the models. A night that made no version left them all unchanged."""
        record = self.version.record
        training = {key: getattr(record, key) for key in _TRAINING_KEYS}
        if not self.is_new:
            groups = dict.fromkeys(record.group_outcomes, "unchanged")
            training |= {
                "outcomes": {"unchanged": record.meters.count},
                "kept": [],
                "drifted": [],
                "group_outcomes": groups,
            }
        return training | {"version": self.version.name, "retuned_because": self.retuned}


def update_models(fleet: Fleet, origin: int, runner: Runner) -> Update:
    """Publish a new version, unless the data are those of the newest."""
    versions = Versions(fleet.job.output)
    try:
        return _build_on_current(fleet, origin, versions, runner)
    except Damaged as error:
        if not error.path.is_relative_to(versions.path):
            raise
        reason = f"{error.path} is damaged ({error.cause}), so every series was retuned."
    alert = Alert("model_damaged", "warning", f"{reason} Check the disk, and the rest with `dkernel verify`.", 0)
    return _fit(fleet, training_window(fleet, origin), runner, reason)._replace(alerts=(alert,))


def _build_on_current(fleet: Fleet, origin: int, versions: Versions, runner: Runner) -> Update:
    if not (names := versions.names()):
        return _fit(fleet, training_window(fleet, origin), runner)
    current = versions.current()
    obstacle, window = (
        incompatibility(fleet, current),
        training_window(fleet, origin, Location.of(current.record.location)),
    )
    # The newest, not the current: a second run must not undo a rollback.
    is_other = names[-1] != current.name and not any(version_damage(versions.path / names[-1]))
    newest = versions.open(names[-1]) if is_other else current
    is_known = (newest.record.content, newest.record.stop) == (fleet.content, window.stop)
    if is_known and not (obstacle or incompatibility(fleet, newest) or is_refused(fleet, newest)):
        check_version(current.path)
        return Update(current, is_new=False)
    if obstacle or current.record.stop > window.stop:
        reason = f"Version {current.name} {obstacle or 'has seen later readings'}, so every series was retuned."
        return _fit(fleet, training_window(fleet, origin), runner, reason)
    if not lasting_shared(fleet, window, current.record.shared):  # The fleet's location goes with its global model.
        window = training_window(fleet, origin)
    return _fit(fleet, window, runner, retraining=Retraining.of(fleet, window, current))


def _fit(
    fleet: Fleet, window: Window, runner: Runner, reason: str | None = None, retraining: Retraining | None = None
) -> Update:
    if reason:
        logger.warning("%s", reason)
    with work_folder(fleet, "nightly", window.origins, retraining and retraining.previous.name) as work:
        version, refused = publish(fleet, fit_fleet(fleet, window, work, runner, retraining))
    return Update(version, reason, refused)
