"""scikit-learn's regressors: those of the papers by name, and any other from Python."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn import ensemble, linear_model, neighbors, neural_network, svm, tree
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from dkernel.forecasting.comparison.tabular import Tabular
from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan


@dataclass(frozen=True, kw_only=True)
class Learner(Tabular):
    """A regressor with scikit-learn's interface. A nested parameter is written ``estimator__max_depth``."""

    @abstractmethod
    def blank(self) -> Any:
        """A new, unfitted regressor."""

    def regressor(self, seed: int) -> Any:
        """`blank` with the settings, on one thread, and seeded wherever the user has not."""
        regressor = self.blank().set_params(**self.settings)
        values = regressor.get_params()
        threads = {key: 1 for key in values if key.endswith("n_jobs")}
        seeds = {key: seed for key, value in values.items() if key.endswith("random_state") and value is None}
        return regressor.set_params(**threads, **seeds)

    def check(self) -> None:
        self._check_names(self.blank().get_params())
        regressor = self.regressor(0)
        for part in (regressor, *regressor.get_params().values()):
            try:
                # A regressor checks its parameters before it looks at the rows.
                if hasattr(part, "fit"):
                    clone(part).fit(np.empty((0, 1)), np.empty(0))
            except Exception as error:
                if type(error).__name__ == "InvalidParameterError":
                    raise

    def learn(self, rows: Rows, plan: Plan, seed: int) -> Any:
        return fitted(self.regressor(seed), rows)


def fitted(regressor: Any, rows: Rows) -> Any:
    """`regressor`, fitted with the rows' weights if it takes them."""
    is_weighted = np.ptp(rows.weights) > 0 and has_fit_parameter(regressor, "sample_weight")
    regressor.fit(rows.X.astype(np.float64), rows.y, **({"sample_weight": rows.weights} if is_weighted else {}))
    return regressor


@dataclass(frozen=True, kw_only=True)
class Given(Learner):
    """A regressor that the user passed from Python."""

    estimator: Any

    def blank(self) -> Any:
        return clone(self.estimator)


class Linear(Learner):
    """``"linear"``: least squares."""

    blank = linear_model.LinearRegression


class Neighbours(Learner):
    """``"knn"``, with Pernigo's twelve neighbours."""

    blank = neighbors.KNeighborsRegressor
    defaults: ClassVar = {"n_neighbors": 12}
    standardise = True


class LinearSVR(Learner):
    """``"linear_svr"``."""

    blank = svm.LinearSVR
    defaults: ClassVar = {"C": 0.1, "epsilon": 0.01}
    standardise = True


class Bagging(Learner):
    """``"bagging"`` of regression trees."""

    defaults: ClassVar = {"n_estimators": 100, "estimator__min_samples_leaf": 5}

    def blank(self) -> Any:
        return ensemble.BaggingRegressor(tree.DecisionTreeRegressor())


class RandomForest(Learner):
    """``"random_forest"``, with Breiman's settings for regression."""

    blank = ensemble.RandomForestRegressor
    defaults: ClassVar = {"min_samples_leaf": 5, "max_features": 1 / 3}


class ExtraTrees(Learner):
    """``"extra_trees"``."""

    blank = ensemble.ExtraTreesRegressor
    defaults: ClassVar = {"min_samples_leaf": 5}


class MLP(Learner):
    """``"mlp"``: one hidden layer."""

    blank = neural_network.MLPRegressor
    defaults: ClassVar[dict[str, Any]] = {"hidden_layer_sizes": (100,), "alpha": 0.1, "early_stopping": True}
    standardise = True


class DeepMLP(MLP):
    """``"deep_mlp"``: Vrablecová's three hidden layers."""

    defaults: ClassVar = MLP.defaults | {"hidden_layer_sizes": (96, 48, 24), "activation": "tanh"}
