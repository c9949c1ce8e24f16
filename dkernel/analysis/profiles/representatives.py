"""The few meters whose weighted sum best gives their group's load, chosen one at a time."""

import numpy as np

_NEGLIGIBLE = 1e-8


class Selection:
    """Forward selection that sees the candidates a block at a time, so that it never holds them all.

    Each round, get the `gains` of every block, in any process, and `take` the meter with the most.
    The weights are fitted on the first `n_fitted` readings, and scored on the rest.

    Attributes
    ----------
    chosen : list of str
    explained : list of float
        With each further meter, the share of the held-out variance of `load` that they explain.
    """

    def __init__(self, load: np.ndarray, n_fitted: int) -> None:
        self.load, self.n_fitted = load, n_fitted
        self.chosen: list[str] = []
        self.explained: list[float] = []
        self._columns = np.ones((len(load), 1))
        self._span = np.linalg.qr(self._columns[:n_fitted])[0]

    def gains(self, loads: np.ndarray) -> np.ndarray:
        """The fall in squared error that each meter gives if all weights are refitted; 0 if that is negligible."""
        target, span = self.load[: self.n_fitted], self._span
        fitted = loads[:, : self.n_fitted].astype(np.float64, copy=False)
        new = fitted - fitted @ span @ span.T
        sizes = np.einsum("ij,ij->i", new, new)
        adds = sizes > _NEGLIGIBLE * np.einsum("ij,ij->i", fitted, fitted)
        gains = (new @ target) ** 2 / np.where(adds, sizes, np.inf)
        return np.where(gains > _NEGLIGIBLE * self.n_fitted * target.var(), gains, 0.0)

    def take(self, name: str, load: np.ndarray) -> None:
        """Add a meter."""
        self.chosen.append(name)
        self._columns = np.column_stack([self._columns, load])
        self._span = np.linalg.qr(self._columns[: self.n_fitted])[0]
        later = self.load[self.n_fitted :]
        error = np.mean((self._columns[self.n_fitted :] @ self.weights - later) ** 2)
        self.explained.append(float(1 - error / later.var()) if later.var() > 0 else np.nan)

    @property
    def weights(self) -> np.ndarray:
        """The constant, then the weight of each chosen meter."""
        return np.linalg.lstsq(self._columns[: self.n_fitted], self.load[: self.n_fitted])[0]
