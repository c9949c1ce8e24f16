import re
from pathlib import Path

import pytest

from tests.cluster.faults import slurm, until
from tests.cluster.nodes.runs import MODES, NODES, Run, cut


@pytest.mark.parametrize("mode", MODES)
def test_a_run_finishes_on_the_rest_when_a_workers_node_is_cut_off_for_good(local, tmp_path, mode):
    run = Run(tmp_path, local, mode)
    run.stalled()
    node = max(NODES - {run.field("BatchHost")})
    cut(node)
    if mode == "allocation":  # The job must outlive SLURM's noticing, and not merely finish before it.
        until(lambda: slurm("sinfo", "-h", f"--nodes={node}", "--format=%T")[0].startswith("down"))
    run.finish()
    assert (run.field("Restarts"), run.outcomes) == ("0", ["done"])
    if mode == "allocation":
        folder = re.search(r"1 of the 3 workers were lost. The workers' logs are kept in (.*)\.", run.log)[1]
        assert [path.name for path in Path(folder).iterdir()] == ["step.log"]
