import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, plots
from dkernel.plots.errors import ErrorSums


@pytest.fixture
def backtest():
    origin = pd.to_datetime(["2024-07-01"] * 2 + ["2024-07-02"] * 2, utc=True)
    times = {"origin": origin, "time": origin + pd.to_timedelta([0, 6, 0, 6], unit="h")}
    values = {"forecast": 2.0, "q0.1": 0.0, "q0.9": 4.0, "actual": [5, 1, -2, np.nan]}
    return pd.DataFrame({"meter": "a"} | times | values)


def test_errors_are_drawn_by_lead_time_in_the_unit_of_the_load(backtest):
    (ax,) = plots.error_by_horizon(backtest, unit="kWh").axes
    assert_allclose([line.get_xydata() for line in ax.lines], [[[0, 12.5**0.5], [6, 1]], [[0, 3.5], [6, 1]]])
    assert ax.get_ylabel() == "Error (kWh)"


def test_calibration_is_the_same_from_pieces_as_from_the_whole(backtest):
    sums = ErrorSums()
    for piece in (backtest[:1], backtest[1:3], backtest[3:]):
        sums.add(piece)
    for source in (backtest, sums):
        assert_allclose(plots.calibration(source).axes[0].lines[1].get_xydata(), [[10, 100 / 3], [90, 200 / 3]])


def test_a_fan_has_its_band_and_shows_the_local_clock(backtest):
    figure = plots.fan(backtest[:2], "a", timezone="Asia/Tokyo")
    figure.draw_without_rendering()
    assert "12:00" in [label.get_text() for label in figure.axes[0].get_xticklabels()]
    assert [text.get_text() for text in figure.legends[0].texts] == ["10% to 90%", "readings", "forecast"]


def test_the_star_of_a_search_marks_its_lowest_error():
    search = pd.DataFrame({"C": [1, 10, 100] * 2, "lengthscale": [2] * 3 + [4] * 3, "rmse": [3, 2, np.nan, 4, 1, 5]})
    assert_allclose(plots.search_surface(search).axes[0].lines[0].get_xydata(), [[10, 4]])


def test_a_table_that_lacks_what_is_to_be_drawn_is_refused(backtest):
    with pytest.raises(InputError, match="no meter 'b'"):
        plots.fan(backtest, "b")
    with pytest.raises(InputError, match="no quantiles"):
        plots.calibration(backtest.drop(columns=["q0.1", "q0.9"]))
