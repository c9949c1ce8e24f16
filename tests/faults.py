"""Generated half-hourly loads, and the faults of real feeds as functions of a load and a position."""

import numpy as np

from dkernel.forecasting.synthetic import generate_fleet

DAY = 48

_LOADS = generate_fleet(40, "2024-04-01", "2024-07-10", "UTC").loads
HOME, SOLAR, SHOP = (_LOADS[meter].to_numpy() for meter in ("0001", "0003", "0004"))
REGION = 100 * _LOADS.filter(regex="[^37]$").abs().sum(axis=1).rolling(3, min_periods=1).mean().to_numpy() + 2000


def _over(steps, change):
    def spoil(load, at):
        load = load.copy()
        load[at : at + steps] = change(load[at : at + steps], load)
        return load

    return spoil


def _daily(part, fill):
    spaced = np.full(len(part), fill)
    spaced[::DAY] = np.add.reduceat(part, np.arange(0, len(part), DAY))
    return spaced


FAULTS = {
    "spike": _over(1, lambda part, load: 999_999),
    "small spike": _over(1, lambda part, load: 6 * np.nanmax(load)),
    "code": _over(1, lambda part, load: -999),
    "codes for days": _over(9 * DAY, lambda part, load: -9999),
    "hours in Wh": _over(10, lambda part, load: 1000 * part),
    "day in Wh": _over(DAY, lambda part, load: 1000 * part),
    "day in MWh": _over(DAY, lambda part, load: part / 1000),
    "day tenfold": _over(DAY, lambda part, load: 10 * part),
    "day of zeros": _over(DAY, lambda part, load: 0),
    "outage": _over(14 * DAY, lambda part, load: 0),
    "jitter": _over(4 * DAY, lambda part, load: np.random.default_rng(0).uniform(-0.02, 0.02, len(part))),
    "stuck": _over(2 * DAY, lambda part, load: part[0] * 1.01),
    "reversed sign": _over(2 * DAY, lambda part, load: -part),
    "register": _over(3 * DAY, lambda part, load: part.cumsum() + 5000 * np.nanmean(load)),
    "running total": _over(3 * DAY, lambda part, load: part.cumsum()),
    "daily readings": _over(6 * DAY, lambda part, load: _daily(part, np.nan)),
    "daily readings among zeros": _over(6 * DAY, lambda part, load: _daily(part, 0.0)),
}
