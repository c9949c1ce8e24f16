import pytest

from benchmarks.forecaster import largest_difference
from benchmarks.yardstick import FLEETS


@pytest.mark.slow
@pytest.mark.parametrize("name", FLEETS)
def test_a_backtest_equals_the_command_line_s(name, real_data):
    pytest.importorskip("lightgbm")
    if not (real_data.resolve().parent / "tools" / "yardstick.py").is_file():
        pytest.skip("needs the yardstick beside the public data sets")
    assert largest_difference(name, meters=3) == 0
