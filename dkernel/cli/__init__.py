"""The `dkernel` command: arguments in, tables and progress out.

Commands import their workflow when they run, so that ``--help`` answers at once.
"""

import errno
import gc
import sys


def main() -> None:
    """Run the command line. Exit status: 0 done, 1 failed, 2 bad input or usage."""
    gc.set_threshold(100_000)  # At the default of 700, collections take a fifth of the imports' time.
    # Worker processes import this module as well, and have no use for the rest.
    from dkernel.cli.app import app
    from dkernel.errors import InputError, RunError

    try:
        app(prog_name="dkernel")
    except InputError as error:
        _fail(str(error), 2)
    except RunError as error:
        _fail(str(error), 1)
    except OSError as error:
        where = f": {error.filename}" if error.filename else ""
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            _fail(f"{error.strerror}{where}. Nothing published was lost. Free some space and run again.", 1)
        is_path = isinstance(error, PermissionError | NotADirectoryError | FileExistsError | IsADirectoryError)
        cure = " Check the path and its permissions." if is_path else ""
        _fail(f"{error.strerror or error}{where}.{cure}", 2 if is_path else 1)
    finally:
        gc.freeze()  # Spares the interpreter its last collections, over everything imported.


def _fail(message: str, status: int) -> None:
    print(f"dkernel: {message}", file=sys.stderr)
    sys.exit(status)
