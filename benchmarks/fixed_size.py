"""One Fixed-Size fit, and a 10-fold grid search, against scikit-learn's Nystroem + Ridge on one thread."""

import argparse
from tempfile import TemporaryDirectory

import numpy as np
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from benchmarks.common import kernels_in_use, read, seconds
from dkernel import FixedSizeLSSVR, GramSearchCV
from dkernel.kernels import RBF

ROWS, LANDMARKS = 17_520, 256
LENGTHSCALES, CS = np.array([3.0, 6.0, 12.0]), np.logspace(-3, 4, 8)


def problem() -> tuple[np.ndarray, np.ndarray]:
    """Two years of Victoria's demand from 32 standardised inputs: lags, temperatures and the calendar."""
    table = read("vic_elec/vic_elec.parquet")
    day, week = 2 * np.pi * (table.index.hour + table.index.minute / 60) / 24, 2 * np.pi * table.index.day_of_week / 7
    columns = [table["Demand"].shift(48 * days + steps) for days in range(1, 8) for steps in (0, 2, 6)]
    columns += [table["Temperature"].shift(steps) for steps in (0, 2, 6, 12, 24, 48)]
    columns += [np.sin(day), np.cos(day), np.sin(week), np.cos(week), table["Holiday"]]
    rows = slice(400, 400 + 2 * ROWS)
    return scale(np.column_stack(columns).astype(float)[rows]), scale(table["Demand"].to_numpy(float)[rows])


def peer(memory: str | None = None) -> Pipeline:
    features = Nystroem(gamma=0.5 / 6.0**2, n_components=LANDMARKS, random_state=0)
    return make_pipeline(features, Ridge(1 / 10.0), memory=memory)


def one_fit(name: str, X: np.ndarray, y: np.ndarray) -> None:
    train, test = (X[:ROWS], y[:ROWS]), (X[ROWS:], y[ROWS:])
    theirs = peer().fit(*train)
    for dtype in ("auto", "float64"):
        ours = FixedSizeLSSVR(RBF(6.0), 10.0, n_landmarks=LANDMARKS, dtype=dtype)
        slow, fast = seconds(lambda: theirs.fit(*train), lambda ours=ours: ours.fit(*train), repeats=15)
        ours.set_params(landmarks=theirs[0].components_).fit(*train)
        errors = [root_mean_squared_error(test[1], model.predict(test[0])) for model in (ours, theirs)]
        print(
            f"one fit, {name}, dtype={dtype}: {slow / fast:.1f} times as fast "
            f"({fast * 1e3:.0f} ms, {slow * 1e3:.0f} ms; target 6), "
            f"at {errors[0] / errors[1]:.4f} of the held-out RMSE on the same landmarks"
        )


def search(X: np.ndarray, y: np.ndarray) -> None:
    ours = GramSearchCV(FixedSizeLSSVR(n_landmarks=LANDMARKS), lengthscales=LENGTHSCALES, Cs=CS)
    grid = {"nystroem__gamma": 0.5 / LENGTHSCALES**2, "ridge__alpha": 1 / CS}
    with TemporaryDirectory() as cache:  # With it, the peer makes each fold's features once for all penalties.
        theirs = GridSearchCV(peer(cache), grid, cv=KFold(10), scoring="neg_mean_squared_error")
        (fast,), (slow,) = seconds(lambda: ours.fit(X, y)), seconds(lambda: theirs.fit(X, y), repeats=1)
    print(
        f"search of 3 x 8 x 10: {slow / fast:.0f} times as fast ({fast:.2f} s, {slow:.1f} s), "
        f"at {(ours.best_score_ / theirs.best_score_) ** 0.5:.3f} of the best cross-validated RMSE"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip the search")
    inputs, target = problem()
    print(kernels_in_use())
    with threadpool_limits(1):
        one_fit("real load", inputs, target)
        noise = np.random.default_rng(0).normal(size=inputs.shape)
        one_fit("independent inputs", noise, np.sin(noise[:, 0]) + noise[:, 1] * noise[:, 2])
        if not parser.parse_args().quick:
            search(inputs[:ROWS], target[:ROWS])
