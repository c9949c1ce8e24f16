"""NARX models run free over the Silverbox arrow, and over 100 steps of the Santa Fe laser.

Every setting is chosen by free runs within the training rows. The test rows are read once, at the end.
"""

import argparse
from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.common import data_folder
from dkernel import LSSVR, FixedSizeLSSVR
from dkernel.kernels import RBF, Odd, Polynomial
from dkernel.models.narx import NARX

ARROW, MULTISINE, INITIAL = slice(100, 40_575), slice(40_650, 127_400), 50
LAGS, LANDMARKS, CS = 10, 600, (1e2, 1e4, 1e6)


def run_error(model: NARX, X: np.ndarray | None, y: np.ndarray, initial: int) -> float:
    """The RMSE of one free run, after its first `initial` values. Infinite if it blows up."""
    with np.errstate(all="ignore"):
        run = model.simulate(X, y[:initial], len(y) - initial)
        return float(np.nan_to_num(np.sqrt(np.mean((run - y)[initial:] ** 2)), nan=np.inf))


def silverbox(quick: bool) -> None:
    table = pd.read_parquet(data_folder() / "silverbox/snls80mv.parquet").to_numpy(float)
    mean, std = table[MULTISINE].mean(axis=0), table[MULTISINE].std(axis=0)
    train, test = ((table[rows] - mean) / std for rows in (MULTISINE, ARROW))
    train = train[:8000] if quick else train
    past, held_out = np.split(train, [len(train) * 3 // 4])

    def cubic(input_width: float) -> Polynomial:
        return Polynomial(3, lengthscale=[3.0] * LAGS + [3.0 * input_width] * (LAGS + 1))

    def narx(kernel: Polynomial | Odd, C: float, **structure: object) -> NARX:
        estimator = FixedSizeLSSVR(kernel, C, n_landmarks=100 if quick else LANDMARKS, dtype="float64")
        return NARX(estimator, lags=LAGS, input_lags=LAGS).set_params(**structure)

    families: dict[str, tuple[str, Iterable[NARX]]] = {
        "linear ARX": ("", [NARX(lags=lags, input_lags=lags) for lags in (2, LAGS)]),
        "NARX": ("; target 3.2e-4", [narx(cubic(10), C) for C in CS]),
        "NARX, odd": ("; target 2.8e-4", [narx(Odd(cubic(10)), C) for C in CS]),
        "PL-NARX": (
            "; target 2.7e-4",
            [narx(cubic(10), C, linear="all") for C in CS]
            + [narx(Polynomial(3, lengthscale=3.0), C, linear="all", nonlinear="outputs") for C in CS],
        ),
    }
    for name, (target, models) in families.items():
        scored = [
            (run_error(m.fit(past[:, :1], past[:, 1]), held_out[:, :1], held_out[:, 1], INITIAL), m) for m in models
        ]
        error, best = min(scored, key=lambda pair: pair[0])
        final = run_error(clone(best).fit(train[:, :1], train[:, 1]), test[:, :1], test[:, 1], INITIAL)
        setting = f"C {best.estimator.C:g}, kernel on {best.nonlinear}" if best.estimator else f"{best.lags} lags"
        print(f"Silverbox, {name}: RMSE {final * std[1]:.3e} V (held out {error * std[1]:.2e}; {setting}{target})")


def santa_fe(quick: bool) -> None:
    laser = pd.read_parquet(data_folder() / "santafe/laser.parquet")["intensity"].to_numpy(float)[:1100]
    series = (laser - laser[:1000].mean()) / laser[:1000].std()
    grid = product((10,), (1.0,), (1e4,)) if quick else product((10, 20, 30, 50), (0.5, 1.0, 2.0), (1e2, 1e4, 1e6))

    def score(model: NARX) -> float:
        model.fit(None, series[:550])
        return float(np.mean([run_error(model, None, series[: start + 100], start) for start in range(550, 901, 25)]))

    best = min((NARX(LSSVR(RBF(width * lags**0.5), C), lags=lags) for lags, width, C in grid), key=score)
    for name, model in {"linear AR": NARX(lags=25), "NARX": best}.items():
        nmse = run_error(model.fit(None, series[:1000]), None, series, 1000) ** 2 / series[1000:].var()
        print(f"Santa Fe, 100 steps, {name}: NMSE {nmse:.3f} ({model.lags} lags, {model.estimator})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check the script")
    arguments = parser.parse_args()
    santa_fe(arguments.quick)
    silverbox(arguments.quick)
