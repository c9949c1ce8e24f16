"""A kernel regressor that goes on learning from its own errors."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from dkernel.kernels.base import row_blocks
from dkernel.models.base import KernelRegressor, check_regressor
from dkernel.models.validation import check_choice, check_positive
from dkernel.solvers.adaptation import METHODS, UPDATES, Directions, Rule
from dkernel.solvers.memory import check_fits


class AdaptiveRegressor(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Online adaptation by Weights Varying or by Gaussian Process Kernel.

    `fit` trains `estimator`. `partial_fit` and `predict_and_adapt` then move its coefficients after
    each row, and keep its support vectors.

    Parameters
    ----------
    estimator : LSSVR, FixedSizeLSSVR, ReducedLSSVR or SVR
    method : {"wv", "gpk"}, default="wv"
        Move the model's own coefficients, or also a constant and a linear term for each support vector.
    update : {"rls", "nlms", "fixed"}, default="rls"
        Recursive least squares, at O(m²) a row for m support vectors; normalised least mean
        squares; or a fixed gradient step. The last two cost O(m), and suit an exact model.
    step : float, default=0.1
        About the share of its error that the first update corrects. "nlms" is stable below 2, and
        "fixed" well below that.
    forgetting : float, default=0.999
        For "rls", the share of the adaptation that outlasts each row. 1 never forgets.

    Attributes
    ----------
    estimator_ : estimator
        The model as it stands now.
    n_features_in_ : int
    """

    def __init__(
        self,
        estimator: KernelRegressor,
        *,
        method: str = "wv",
        update: str = "rls",
        step: float = 0.1,
        forgetting: float = 0.999,
    ) -> None:
        self.estimator = estimator
        self.method = method
        self.update = update
        self.step = step
        self.forgetting = forgetting

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Train the estimator on these rows, and drop any earlier adaptation."""
        check_adaptation(self.method, self.update, self.step, self.forgetting)
        inputs, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        model = check_regressor(self.estimator).fit(inputs, target)
        directions = Directions.of(model._expansion(), self.method)
        if self.update == "rls":
            check_fits(16 * directions.size**2, f"RLS over {directions.size:,} coefficients", 'Use update="nlms".')
        self._rule = Rule(self.update, self.step, self.forgetting, directions.mean_square(inputs))
        self._shift, self._covariance = self._rule.start(directions.size)
        self._directions, self.estimator_ = directions, model
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Adapt to these rows, in their order. The first call to an unfitted model is a `fit`."""
        if not hasattr(self, "estimator_"):
            return self.fit(X, y)
        self.predict_and_adapt(X, y)
        return self

    def predict_and_adapt(self, X: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Forecast each row, then adapt to its target. Returns the forecasts, of shape (n_rows,)."""
        check_is_fitted(self)
        inputs, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True, reset=False)
        forecasts, shift, covariance = self._directions.base(inputs), self._shift.copy(), self._covariance.copy("F")
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in row_blocks(len(inputs), len(shift)):
                columns = self._directions(inputs[rows])
                forecasts[rows] += self._rule.advance(shift, covariance, columns, target[rows] - forecasts[rows])
        if not np.isfinite(shift).all():
            raise ValueError(f"The adaptation diverged at step={self.step!r}, and was undone. Lower the step.")
        self._shift, self._covariance = shift, covariance
        self.estimator_._adopt(self._directions.moved(shift))
        return forecasts

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions of the model as it stands, of shape (n_rows,)."""
        check_is_fitted(self)
        return self.estimator_.predict(validate_data(self, X, reset=False))


def check_adaptation(method: str, update: str, step: float, forgetting: float) -> None:
    """Raise unless these are valid parameters of an `AdaptiveRegressor`."""
    check_choice(method, "method", METHODS)
    check_choice(update, "update", UPDATES)
    if check_positive(step, "step") >= 2 and update != "rls":
        raise ValueError(f"step must be below 2 for update={update!r}, which diverges from there on; got {step!r}.")
    if check_positive(forgetting, "forgetting") > 1:
        raise ValueError(f"forgetting must be at most 1, got {forgetting!r}.")
