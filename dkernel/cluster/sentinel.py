"""Starting a job again on the nodes that it has left. A job of several nodes runs this on a few of them.

When the node with the batch script dies, SLURM either leaves a ``--no-kill`` job running with nothing
to do, or requeues it at its full size, for which a small partition waits until that node is back.
The only processes left to put that right are those on the other nodes.

The batch script writes to this program's input every few seconds, so that SLURM is asked only after a silence.
"""

import os
import select
import signal
import sys
import time
from argparse import ArgumentParser
from contextlib import suppress

from dkernel.cluster import slurm
from dkernel.errors import RunError

HEARTBEAT_SECONDS = 4
_LONGEST_PAUSE = 60


def watch(job: str, head: str) -> None:
    """Requeue `job` whenever SLURM holds that `head`, the node of its batch script, is down."""
    pause = 3 * HEARTBEAT_SECONDS
    while True:
        if select.select([sys.stdin], [], [], pause)[0]:
            if os.read(sys.stdin.fileno(), 4096):
                pause = 3 * HEARTBEAT_SECONDS
                continue
            time.sleep(pause)
        with suppress(RunError):  # The controller is busy, or another node was first. It is tried again.
            if slurm.down(head):
                slurm.requeue(job)
        pause = min(pause + 1, _LONGEST_PAUSE)


def ease_size(job: str, hosts: str, count: int) -> None:
    """Let `job`, if it has just been requeued, start without those of its `count` nodes that are down."""
    # To a job that is still running, a smaller size would mean to shrink now.
    is_requeued = int(slurm.describe(job)["Restarts"]) > int(os.environ.get("SLURM_RESTART_COUNT") or 0)
    if is_requeued and (lost := slurm.down(hosts)):
        slurm.resize(job, max(count - len(lost), 1))


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    for name in ("job", "head", "hosts", "count"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit())
    try:
        watch(arguments.job, arguments.head)
    finally:  # SLURM waits between SIGTERM and SIGKILL, and does not start the job again before then.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        ease_size(arguments.job, arguments.hosts, int(arguments.count))
