"""The commands that explain a fleet: response, profiles and report."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Option

import dkernel
from dkernel.cli.display import say
from dkernel.cli.options import JobFile


def report(
    job: JobFile,
    output: Annotated[Path | None, Option(metavar="FILE", help="Write to this .html file.")] = None,
) -> None:
    """Write one self-contained HTML file of the job's results."""
    result = dkernel.report(job, output)
    say(f"Sections: {', '.join(result.sections)}.")
    say(f"Wrote {result.path}")


COMMANDS: tuple[Callable[..., None], ...] = (report,)
