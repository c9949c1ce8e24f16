import pytest

from tests.cluster.faults import until
from tests.cluster.nodes.runs import MODES, Run, cut


@pytest.mark.parametrize("mode", MODES)
def test_a_run_resumes_on_the_rest_when_the_schedulers_node_is_cut_off_for_good(local, tmp_path, mode):
    run = Run(tmp_path, local, mode)
    run.stalled()
    cut(run.field("BatchHost"))
    until(lambda: run.field("Restarts") != "0")
    run.finish()
    assert run.outcomes == ["interrupted", "done"]
    assert mode == "slurm" or "room for only 2 of the 3 workers" in run.log
