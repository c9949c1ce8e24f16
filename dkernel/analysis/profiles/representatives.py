"""The few meters whose weighted sum best gives their group's load, chosen one at a time."""

import numpy as np

_NEGLIGIBLE = 1e-8


class Selection:
    """Forward selection that sees the candidates a block at a time, so that it never holds them all.

    Each round, `offer` every block and then `take` the best. The weights are fitted on the first
    `n_fitted` readings, and scored on the rest.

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
        self._gain = 0.0
        self._best: tuple[str, np.ndarray] | None = None
        self._start_round()

    def offer(self, names: list[str], loads: np.ndarray) -> None:
        """Consider these meters. A meter's gain is the fall in squared error if all weights are refitted."""
        fitted = loads[:, : self.n_fitted].astype(np.float64)
        new = fitted - fitted @ self._span @ self._span.T
        sizes = np.einsum("ij,ij->i", new, new)
        adds = sizes > _NEGLIGIBLE * np.einsum("ij,ij->i", fitted, fitted)
        gains = (new @ self.load[: self.n_fitted]) ** 2 / np.where(adds, sizes, np.inf)
        if len(gains) and gains.max() > self._gain:
            self._gain, self._best = gains.max(), (names[gains.argmax()], loads[gains.argmax()].copy())

    def take(self) -> None:
        """Add the best meter offered in this round, if any helps."""
        if self._best is not None:
            self.chosen.append(self._best[0])
            self._columns = np.column_stack([self._columns, self._best[1]])
            later = self.load[self.n_fitted :]
            error = np.mean((self._columns[self.n_fitted :] @ self.weights - later) ** 2)
            self.explained.append(float(1 - error / later.var()) if later.var() > 0 else np.nan)
        self._start_round()

    @property
    def weights(self) -> np.ndarray:
        """The constant, then the weight of each chosen meter."""
        return np.linalg.lstsq(self._columns[: self.n_fitted], self.load[: self.n_fitted])[0]

    def _start_round(self) -> None:
        self._span = np.linalg.qr(self._columns[: self.n_fitted])[0]
        self._gain = _NEGLIGIBLE * self.n_fitted * self.load[: self.n_fitted].var()
        self._best = None
