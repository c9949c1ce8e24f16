"""A submitted training on three nodes, whose workers stall until they are let go."""

import dkernel
from dkernel.cluster import slurm as commands
from tests.cluster.faults import SMALL, cluster_file, forecasts, same, slurm, until
from tests.helpers import make_job

NODES = {"n1", "n2", "n3"}
CUT_OFF = set()
MODES = {
    "allocation": 'kind = "allocation"\nnodes = 3\ncpus = 1\n',
    "slurm": 'kind = "slurm"\njobs = 3\n[jobqueue]\ncores = 1\nmemory = "4GB"\ndeath_timeout = 300\n',
}
STALL = """
import os, socket, sys, time

def stall(event, args):
    if event == "os.rename" and {bundle!r} in str(args[1]) and not os.path.exists({gate!r}):
        open({gate!r} + "-" + socket.gethostname(), "w").close()
        while not os.path.exists({gate!r}):
            time.sleep(0.2)

sys.addaudithook(stall)
"""


def cut(node):
    CUT_OFF.add(node)
    slurm("slurm-nodes", "kill", node)


class Run:
    """Its workers stall as they are about to finish a bundle whose path has `bundle` in it."""

    def __init__(self, folder, local, mode, bundle="/model/meters-"):
        store, self.expected, self.client = local
        self.job, self.gate = make_job(folder, SMALL, store), folder / "gate"
        (folder / "sitecustomize.py").write_text(STALL.format(bundle=bundle, gate=str(self.gate)))
        text = f'prologue = ["export PYTHONPATH=$PYTHONPATH:{folder}"]\n{MODES[mode]}[sbatch]\ntime = "30:00"'
        self.submission = dkernel.submit("train", self.job, cluster=cluster_file(folder, text))

    @property
    def log(self):
        return self.submission.log.read_text()

    def field(self, name):
        return commands.describe(self.submission.job_id)[name]

    def stalled(self, count=3):
        """Wait until workers have stalled on so many nodes."""

        def have_stalled():
            assert not commands.has_ended(self.submission.job_id), self.log
            return len(list(self.gate.parent.glob("gate-*"))) >= count

        until(have_stalled)

    def finish(self):
        """Let the workers go on, and require the forecasts of the local run."""
        self.gate.touch()
        until(lambda: self.field("JobState") in ("COMPLETED", "FAILED", "NODE_FAIL", "TIMEOUT", "CANCELLED"), 600)
        assert self.submission.wait() == 0, self.log
        assert "Traceback" not in self.log
        assert same(forecasts(self.job, self.client), self.expected)

    @property
    def outcomes(self):
        return [run["outcome"] for run in dkernel.status(self.job).runs]
