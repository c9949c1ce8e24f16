"""One `FixedSizeLSSVR` for each meter, with the kernel and the grid of the user's choice."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dkernel.forecasting.kinds.base import Fit, Kind, State
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan
from dkernel.kernels.spec import from_spec
from dkernel.models.fixed_size import FixedSizeLSSVR
from dkernel.solvers.nystroem import Expansion
from dkernel.tuning.gram_search import GramSearchCV


@dataclass(frozen=True, kw_only=True)
class FixedSize(Kind):
    """``kind = "fixed_size"``. A list of values for `lengthscale` or `C` is searched.

    `lengthscale` multiplies the kernel's own, which is 1 unless its description says otherwise.
    """

    kernel: str | dict[str, Any] = "RBF"
    lengthscale: float | tuple[float, ...] = (2.0, 4.0, 8.0)
    C: float | tuple[float, ...] = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)
    n_landmarks: int = 256
    landmarks: Literal["random", "entropy", "cholesky"] = "random"
    linear: bool = True
    n_folds: int = 10
    folds: Literal["contiguous", "forward"] = "contiguous"

    def __post_init__(self) -> None:
        from_spec(self.kernel)(np.ones((1, 1)))
        for name, above in {"lengthscale": 0, "C": 0, "n_landmarks": 0, "n_folds": 1}.items():
            values = np.atleast_1d(getattr(self, name))
            if not (values.size and (values > above).all() and np.isfinite(values).all()):
                raise ValueError(f"{name} must be above {above}, got {getattr(self, name)!r}.")

    def fit(
        self,
        load: np.ndarray,
        plan: Plan,
        rng: np.random.Generator,
        shared: State | None = None,
        tuned: dict[str, Any] | None = None,
    ) -> Fit:
        scaling = Scaling.of(load, plan)
        rows = Rows.of(load, plan, scaling)
        kernel, search = from_spec(self.kernel), {}
        model = FixedSizeLSSVR(
            kernel,
            n_landmarks=self.n_landmarks,
            landmarks=self.landmarks,
            linear=self.linear,
            linear_penalty=1.0,
            random_state=int(rng.integers(2**31)),
        )
        factors, Cs = np.atleast_1d(self.lengthscale).tolist(), np.atleast_1d(self.C).tolist()
        if not tuned and len(factors) * len(Cs) > 1:
            widths = [getattr(kernel.rescaled(factor), "lengthscale", factor) for factor in factors]
            grid = GramSearchCV(model, lengthscales=widths, Cs=Cs, n_folds=self.n_folds, folds=self.folds)
            model = grid.fit(rows.X, rows.y, rows.weights).best_estimator_
            tuned = {"lengthscale": factors[widths.index(grid.best_params_["lengthscale"])], "C": model.C}
            errors = np.sqrt(grid.mse_.mean(axis=2)).ravel() * scaling.std
            search = {"lengthscale": np.repeat(factors, len(Cs)).tolist(), "C": Cs * len(factors)}
            search["rmse"] = errors.tolist()
        else:
            tuned = tuned or {"lengthscale": factors[0], "C": Cs[0]}
            model.set_params(kernel=kernel.rescaled(tuned["lengthscale"]), C=tuned["C"])
            model.fit(rows.X, rows.y, rows.weights)
        fitted = Expansion(model.kernel_, model.landmarks_, model.dual_coef_, model.coef_, model.intercept_)
        return Fit({"scaling": vars(scaling), "bounds": input_bounds(rows.X), "model": pack(fitted)}, tuned, search)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        scaling = Scaling(**state["scaling"])
        features = scaling.features(load, plan)
        return scaling.restore(unpack(state["model"])(features.X.clip(*state["bounds"])), features)
