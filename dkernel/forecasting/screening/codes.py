"""The numbers that meters and weather stations write in place of a missing value."""

import numpy as np

from dkernel.forecasting.screening.findings import Screening, runs

_EITHER_SIGN = [999, 999.9, 6999, 9999, 9999.9, 32767, 32768, 65535, 99999, 999999]
_CODES = np.array([-99, -99.9, *_EITHER_SIGN, *np.negative(_EITHER_SIGN)])
_APART, _FEWEST_OTHERS = 3, 4


def is_code(values: np.ndarray) -> np.ndarray:
    """Whether each value is a usual code. It may still be a true one."""
    return np.isin(values, _CODES)


def find_codes(series: Screening) -> None:
    """Reject codes that lie far from the other readings, however often they come and however short the history."""
    may_have = series.lowest <= _CODES[0] or series.highest >= _EITHER_SIGN[0]
    if not may_have or not (found := is_code(series.values)).any():
        return
    others = series.values[~found & (series.sizes > 0)]
    if len(others) >= _FEWEST_OTHERS:
        least, most = np.quantile(others, [0.01, 0.99])
        found &= (series.values > _APART * max(most, -least)) | (series.values < _APART * min(least, 0))
        for start, stop in zip(*runs(found), strict=True):
            series.report("spike", start, stop)
