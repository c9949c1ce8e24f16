"""Moret's toy model: each method against the noise floor, and adaptation after a drift.

5,000 generated rows train and 5,000 test, with settings from 3-fold cross-validation. Adapted models are scored on
forecasts made before each update.
"""

import argparse

from sklearn.metrics import root_mean_squared_error as rmse

from dkernel import LSSVR, SVR, GramSearchCV, ReducedLSSVR
from dkernel.models.adaptive import AdaptiveRegressor
from dkernel.models.toy import make_toy_load

MODELS = {
    "SVR": (SVR(), "; target 3%"),
    "LS-SVR": (LSSVR(), "; target 3%"),
    "IRR": (ReducedLSSVR(n_support=50, n_candidates=1000), "; target 14%"),
    "RR": (ReducedLSSVR(n_support=50, selection="random"), ""),
    "rRR": (ReducedLSSVR(n_support=50, selection="ranked"), ""),
}


def main(n_rows: int) -> None:
    train, (X, y) = make_toy_load(n_rows), make_toy_load(n_rows, random_state=1)
    floor, best = rmse(y, make_toy_load(n_rows, noise=0, random_state=1)[1]), {}
    print(f"noise floor on the test rows: {floor:.4f}")
    for name, (model, target) in MODELS.items():
        search = GramSearchCV(model, lengthscales=[0.5, 1.0], Cs=[1.0, 10.0, 100.0], n_folds=3).fit(*train)
        best[name], error = search.best_estimator_, rmse(y, search.predict(X))
        print(
            f"{name}: RMSE {error:.4f} with {len(best[name].dual_coef_):,} vectors ({error / floor - 1:+.1%}{target})"
        )

    # The level rises and the response to the price weakens, both at once.
    drifted = y + 0.5 + 0.2 * X[:, 0]
    print(f"after a drift, IRR as trained: RMSE {rmse(drifted, best['IRR'].predict(X)):.4f}")
    for method in ("wv", "gpk"):
        for update in ("rls", "nlms", "fixed"):
            adaptive = AdaptiveRegressor(best["IRR"], method=method, update=update).fit(*train)
            print(f"  {method}, {update}: {rmse(drifted, adaptive.predict_and_adapt(X, drifted)):.4f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check the script")
    main(500 if parser.parse_args().quick else 5000)
