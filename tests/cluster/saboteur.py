"""Run as a program: for each line of JSON read, run a command in a fork that fails at a given write.

The workers are threads of that fork, so their writes count and a kill takes the whole run.
"""

import errno
import itertools
import json
import os
import signal
import sys
import traceback

from distributed import Client

import dkernel
from dkernel.forecasting.kinds import kind_class

CHANGES = ("os.rename", "os.mkdir", "os.link", "os.remove", "os.rmdir")


def run(folder, command, arguments, fault, at):
    writes = itertools.count(1)

    def hook(event, args):
        if fault == "kill":
            if event in CHANGES and str(args[0]).startswith(folder) and next(writes) == at:
                os.kill(os.getpid(), signal.SIGKILL)
        elif event == "open" and args[2] & os.O_CREAT and str(args[0]).startswith(folder) and next(writes) >= at:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(args[0]))

    options = {}
    if command != "ingest":
        options["client"] = Client(
            processes=False,
            protocol="tcp://",
            n_workers=1,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            host="127.0.0.1",
        )
    sys.addaudithook(hook)
    try:
        getattr(dkernel, command)(*arguments, **options)
    except OSError as error:
        return error.errno
    return 0


if __name__ == "__main__":
    _ = dkernel.ingest, dkernel.nightly, dkernel.train, dkernel.backtest, kind_class("fixed_size")
    for line in sys.stdin:
        if not (child := os.fork()):
            try:
                os._exit(run(**json.loads(line)))
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
