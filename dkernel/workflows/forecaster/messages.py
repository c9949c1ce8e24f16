"""What a `Forecaster` says, in its own terms and not the command line's."""

import logging
import re
from pathlib import Path

from dkernel.engine.readings.end import readings_end
from dkernel.errors import listing
from dkernel.store.reader import Store
from dkernel.store.versions import Record
from dkernel.timegrid import Span
from dkernel.wording import counted
from dkernel.workflows.forecaster.intake import Intake

logger = logging.getLogger(__name__)

_TERMS = {
    r"`dkernel ingest [^`]*--as (covariates|meters)[^`]*`": r"the argument \1=",
    r"--origin\b": "origin=",
    r" ?`dkernel status` lists them\.": "",
    r" in version v\d+": "",
}


def in_python_terms(message: str, store: Path) -> str:
    """A command's message, without the private store and with arguments for its flags."""
    message = re.sub(rf"([Tt]he) store(?: {re.escape(str(store))})?(?= has)", r"\1 data", message)
    for pattern, replacement in _TERMS.items():
        message = re.sub(pattern, replacement, message)
    return message


def describe_fit(store: Store, record: Record) -> str:
    """One line on what a model was fitted on."""
    grid, covariates = store.grid, record.job["data"]["covariates"]
    series = counted(len(store.meters), "meter") + f" and {counted(len(record.groups), 'group')}" * bool(record.groups)
    span = " to ".join(f"{grid.time(tick):%Y-%m-%d %H:%M}" for tick in (max(record.first, store.first), record.stop))
    inputs = f", with {listing(covariates)}" * bool(covariates)
    return f"fitted on {series}, {Span(grid.step)} steps from {span} ({grid.timezone}){inputs}"


def warn_of_newer_load(store: Store, fitted: list[str], intake: Intake, *, has_origin: bool) -> None:
    """Say how the load that `predict` was given differs from that of the meters that were `fitted`."""
    if new := store.meters[len(fitted) :]:
        logger.warning("The model was not fitted on %s, so a fallback forecasts them.", listing(new))
    if missing := [meter for meter in fitted if meter not in intake.given]:
        logger.warning("The load lacks %s, which are forecast from the readings that `fit` had.", listing(missing))
    if not has_origin and intake.stop is not None and intake.stop != (end := readings_end(store).tick):
        logger.warning(
            "The load ends at %s, but the forecast follows the bulk of all readings, which end at %s. Give origin= to "
            "start elsewhere.",
            store.grid.time(intake.stop).isoformat(),
            store.grid.time(end).isoformat(),
        )


def warn_of_new_covariates(store: Store, fitted: Store) -> None:
    """A misspelt one would leave the forecast to the values that `fit` had."""
    if new := [name for name in store.manifest.covariates if name not in fitted.manifest.covariates]:
        logger.warning("The model was not fitted on the covariates %s, and does not use them.", listing(new))
