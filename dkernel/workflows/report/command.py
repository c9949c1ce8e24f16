"""`dkernel report`: one HTML file of what a job has produced so far."""

import logging
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from dkernel.engine.fleet import Fleet
from dkernel.errors import InputError
from dkernel.job.schema import JobLike, load_job
from dkernel.plots.page import Page
from dkernel.store.files.arrays import Damaged
from dkernel.store.files.atomic import draft
from dkernel.workflows.report import accuracy, explanations, fleet, operations, ranking
from dkernel.workflows.report.sources import Sources

logger = logging.getLogger(__name__)

_SECTIONS = (
    operations.health,
    fleet.summary,
    operations.night,
    fleet.forecast,
    operations.nights,
    accuracy.backtest,
    ranking.comparison,
    fleet.fallbacks,
    fleet.quality,
    operations.meters,
    accuracy.search,
    accuracy.covariates,
    explanations.response,
    explanations.profiles,
)
_COMMANDS = {"Forecast": "forecast", "Backtest": "backtest", "Response": "response", "Profiles": "profiles"}


@dataclass(frozen=True)
class ReportResult:
    """A written report, and the titles of its sections."""

    path: Path
    sections: list[str]


def report(job: JobLike, output: str | PathLike[str] | None = None, *, title: str | None = None) -> ReportResult:
    """Write one HTML file that needs no network, from whatever is in the job's output folder.

    It fits nothing and needs no cluster.

    Parameters
    ----------
    job : path or Job
    output : path, default=report.html in the job's output folder
    title : str, default=one that names the store
    """
    job = load_job(job)
    target = None if output is None else Path(output).absolute()
    if target and (target.suffix.lower() not in (".html", ".htm") or target.is_dir()):
        raise InputError(f"--output must be a file that ends in .html, got {str(target)!r}.")
    return write_report(Sources(Fleet(job)), target, title)


def write_report(sources: Sources, target: Path | None = None, title: str | None = None) -> ReportResult:
    """As `report`, for a caller that holds some of the sources already."""
    target, page = target or sources.folder / "report.html", Page(title or f"Load report: {sources.store.path.stem}")
    for write in _SECTIONS:
        try:
            write(page, sources)
        except Damaged as error:  # The rest of the page is needed all the more.
            logger.warning("%s", error)
            page.notice("critical", "A part of this report is missing", str(error))
    if absent := [f"dkernel {command}" for section, command in _COMMANDS.items() if section not in page.sections]:
        page.say(f"More sections appear once these have written to the job's output folder: {', '.join(absent)}.")
    with draft(target) as path:
        path.write_text(page.html(), encoding="utf-8")
    return ReportResult(target, page.sections)
