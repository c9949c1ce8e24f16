"""An ε-SVR that stays exact on a window of vectors as they come and go."""

import numpy as np

from dkernel.kernels import Kernel
from dkernel.solvers.memory import check_fits
from dkernel.solvers.online_svr import incremental
from dkernel.solvers.online_svr.incremental import System, insert, intercept, settle, vacate
from dkernel.solvers.online_svr.tableau import NONE, Tableau, entry_point

_CHUNK = 128  # rows of a stream whose kernel values are worked out together
_GROWTH = 1.25
_OLDEST, _NO_PLACE = -1, -2


class SVRWindow:
    """The solution for the last `limit` vectors, or for all of them if that is None.

    Parameters
    ----------
    kernel, C, epsilon, limit
    X, y : ndarray
        The first vectors, oldest first; there may be none.
    theta : ndarray, optional
        Coefficients to start from. Those of an earlier solution make this a mere refactorisation.

    Attributes
    ----------
    intercept : float
        NaN for an empty window.
    """

    _X: np.ndarray
    _arrival: np.ndarray  # for each place, the number of its vector in the stream; -1 if it is free

    def __init__(
        self,
        kernel: Kernel,
        C: float,
        epsilon: float,
        limit: int | None,
        X: np.ndarray,
        y: np.ndarray,
        theta: np.ndarray | None = None,
    ) -> None:
        self.kernel, self.C, self.epsilon, self.limit = kernel, float(C), float(epsilon), limit
        kept = slice(None if limit is None else -limit, None)
        theta = np.zeros(len(y)) if theta is None else theta.clip(-C, C)
        self._load(X[kept], y[kept], theta[kept], max(len(y[kept]), 1))

    def __len__(self) -> int:
        return int(np.count_nonzero(self._arrival >= 0))

    def content(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Copies of X, y and θ, oldest first."""
        places = self._places()
        return self._X[places], self._system.y[places], self._system.theta[places]

    @property
    def refactorisations(self) -> int:
        """How often the tableau had drifted, and was rebuilt from the kernel matrix."""
        return int(self._system.counts[incremental.REFACTORISATIONS])

    def predict(self, X: np.ndarray) -> np.ndarray:
        """f at each row."""
        theta = self._system.theta[:-1]
        values = np.empty(len(X))
        for start in range(0, len(X), 8 * _CHUNK):
            values[start : start + 8 * _CHUNK] = self._kernel_values(X[start : start + 8 * _CHUNK], self._X) @ theta
        return values + self.intercept

    def stream(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Predict each row in turn and then learn it, unless its `y` is NaN. Returns the predictions."""
        X, y = np.asarray(X, np.float64), np.array(y, np.float64)
        self._reserve(int(np.count_nonzero(~np.isnan(y))))
        predictions = np.empty(len(y))
        for start in range(0, len(y), _CHUNK):
            rows = slice(start, start + _CHUNK)
            places = np.where(np.isnan(y[rows]), _NO_PLACE, _OLDEST)
            predictions[rows] = self._replace(places, X[rows], y[rows])
        return predictions

    def forget(self, positions: np.ndarray) -> None:
        """Remove the vectors at these positions, counted from the oldest."""
        places = self._places()[positions]
        self._replace(places, self._X[places], np.full(len(places), np.nan))
        self._arrival[places] = -1

    def update(self, position: int, x: np.ndarray, y: float) -> None:
        """Replace one vector. It keeps its age."""
        X = np.array(x, np.float64).reshape(1, -1)
        self._replace(self._places()[[position]], X, np.array([y], np.float64))

    def _replace(self, places: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        """See `_advance`. Returns the predictions."""
        known, source, predictions = np.concatenate([self._X, X]), np.arange(len(self._X)), np.empty(len(y))
        block = np.ascontiguousarray(self._kernel_values(X, known)) if len(y) else np.empty((0, 0))
        settled, self.intercept = _advance(self._system, places, self._arrival, source, block, y, predictions)
        self._X = known[source]
        if not settled:
            raise np.linalg.LinAlgError(
                "The kernel matrix is too ill-conditioned for the KKT conditions to be met. "
                "Scale the inputs, or lower C."
            )
        return predictions

    def _places(self) -> np.ndarray:
        return np.argsort(self._arrival)[len(self._arrival) - len(self) :]

    def _reserve(self, n_new: int) -> None:
        """Make room for `n_new` more vectors, as far as the limit allows."""
        places, most = len(self._X), self.limit or np.inf
        if places < min(len(self) + n_new, most):
            counts = self._system.counts
            self._load(*self.content(), int(min(max(len(self) + n_new, _GROWTH * places + 16), most)))
            self._system.counts[incremental.MIGRATIONS :] += counts[incremental.MIGRATIONS :]

    def _load(self, X: np.ndarray, y: np.ndarray, theta: np.ndarray, places: int) -> None:
        count, size = len(y), places + 1
        cure = "Set a lower max_samples, or use FixedSizeLSSVR, whose memory does not grow with the rows."
        check_fits(16 * size**2, f"A window of {places:,} samples", cure)
        bordered = np.zeros((size, size))
        bordered[:count, :count], bordered[-1, :-1] = self._kernel_values(X.astype(np.float64), X), 1
        targets, coefficients, side, bound = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(places)
        targets[:count], coefficients[:count], side[-1], bound[:count] = y, theta, 1, self.C
        h = np.append(bordered[:-1] @ coefficients - targets[:-1], theta.sum())
        vectors = (targets, coefficients, h, side, bound, np.zeros(3, np.int64), np.zeros(3), np.zeros((5, size)))
        self._system = System(bordered, Tableau.zeros(size), *vectors, self.epsilon, self.C)
        # Free places repeat a vector, because the kernel is evaluated on them too.
        self._X = np.resize(X.astype(np.float64), (places, X.shape[1]))
        self._arrival = np.where(np.arange(places) < count, np.arange(places), -1)
        self._system.counts[incremental.REFACTORISATIONS] = incremental.UNFACTORISED
        self._replace(np.empty(0, np.intp), self._X[:0], np.empty(0))

    def _kernel_values(self, X: np.ndarray, Z: np.ndarray) -> np.ndarray:
        # A kernel prepares its second argument, so that should be the smaller one.
        values = self.kernel(Z, X).T if len(X) == 1 else self.kernel(X, Z)
        if not np.isfinite(values).all():
            raise ValueError(f"{self.kernel!r} overflows on these inputs. Scale them, or raise the lengthscale.")
        return values


@entry_point
def _advance(
    s: System,
    places: np.ndarray,
    arrival: np.ndarray,
    source: np.ndarray,
    block: np.ndarray,
    y: np.ndarray,
    predictions: np.ndarray,
) -> tuple[bool, float]:
    """Predict each row, vacate its place if it has one, and learn it there unless its `y` is NaN.

    `block` holds each row's kernel values with the window, then with the rows. `source` is each place's column.
    Returns whether the system settled each time, and b. With no rows, it only settles.
    """
    count, row, is_settled, i = len(arrival), s.scratch[-1], len(y) > 0, 0
    row[-1] = 1.0
    while True:
        if not (is_settled or settle(s)):
            return False, np.nan
        b = intercept(s)
        if i == len(y):
            return True, b
        place, oldest, newest, predictions[i] = places[i], NONE + 1, -1, b
        for j in range(count):
            row[j] = block[i, source[j]]
            predictions[i] += s.theta[j] * row[j]
            oldest, newest = j if arrival[j] < arrival[oldest] else oldest, max(newest, arrival[j])
        if place == _OLDEST:  # A free place counts as the oldest.
            place, arrival[oldest] = oldest, newest + 1
        is_settled = place == _NO_PLACE
        if not is_settled:
            vacate(s, place)
        if not np.isnan(y[i]):
            source[place], row[place] = count + i, block[i, count + i]
            insert(s, place, row, y[i])
        i += 1
