"""The table of commands."""

import logging
from collections.abc import Callable
from typing import Annotated

import typer

from dkernel import __version__
from dkernel.cli import analysis, data, ingest, jobs, operations, store

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

_COMMANDS: tuple[Callable[..., None], ...] = (
    jobs.demo,
    ingest.ingest,
    data.inspect,
    data.export,
    store.log,
    store.undo,
    store.remove,
    store.rename,
    store.verify,
    jobs.train,
    jobs.forecast,
    jobs.backtest,
    jobs.tune,
    operations.nightly,
    operations.status,
    operations.rollback,
    analysis.response,
    analysis.profiles,
    analysis.report,
    operations.submit,
)
for command in _COMMANDS:
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from dkernel.kernels.fused import kernel_path

        print(f"dkernel {__version__}\n{kernel_path()}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the release and kernel path.")
    ] = False,
) -> None:
    """Electricity load forecasting with kernel methods. Start with `dkernel demo`."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("dkernel: %(message)s"))
    logging.getLogger("dkernel").addHandler(handler)
