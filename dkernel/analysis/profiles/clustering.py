"""Clusters of daily shapes: standardise, reduce by PCA, run k-means, and choose k by Davies-Bouldin."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, davies_bouldin_score, silhouette_score
from threadpoolctl import threadpool_limits

from dkernel.errors import InputError

_VARIANCE_KEPT = 0.95
_MOST_COMPONENTS = 12
_MOST_CLUSTERS = 12
_FEWEST_PER_CLUSTER = 3
_RESAMPLES = 10
_MOST_SILHOUETTES, _MOST_RESAMPLED = 1000, 5000


def cluster_shapes(
    profiles: np.ndarray, count: int | None, seed: int, mapper: Callable[..., Iterable[Any]] = map
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each profile's cluster, numbered from 1 by falling size, and the scores of each count tried.

    With no `count`, the one with the lowest Davies-Bouldin index is chosen, among those that leave
    no meter alone if there are any. The scores are indexed by count:
    ``davies_bouldin``, ``silhouette``, ``stability`` and ``chosen``. `mapper` may try the counts side by side.
    """
    points = principal_components(shapes(profiles))
    distinct = len(np.unique(points.round(6), axis=0))
    if count and count > distinct:
        raise InputError(f"profiles.clusters is {count}, but the meters have {distinct} distinct shapes. Lower it.")
    most = min(_MOST_CLUSTERS, distinct, max(len(points) // _FEWEST_PER_CLUSTER, 2), len(points) - 1)
    counts = [count] if count else list(range(2, most + 1)) or [1]
    tried = list(mapper(partial(_try_count, points, seed), counts[::-1]))[::-1]  # The slowest start first.
    fits = {k: labels for k, (labels, _) in zip(counts, tried, strict=True)}
    scores = pd.DataFrame([own for _, own in tried], pd.Index(counts, name="clusters"))
    # A lone meter has no scatter, which flatters the index.
    eligible = [k for k in counts if np.bincount(fits[k]).min() > 1] or counts
    chosen = scores.loc[eligible, "davies_bouldin"].fillna(np.inf).idxmin()
    rank = np.argsort(np.argsort(-np.bincount(fits[chosen]), kind="stable"))
    return rank[fits[chosen]] + 1, scores.assign(chosen=scores.index == chosen)


def shapes(profiles: np.ndarray) -> np.ndarray:
    """Each profile less its mean, over its standard deviation: free of size and of any constant load."""
    centred = profiles - profiles.mean(axis=1, keepdims=True)
    return centred / np.maximum(centred.std(axis=1), 1e-6 * abs(profiles).max(axis=1) + 1e-300)[:, None]


def principal_components(rows: np.ndarray) -> np.ndarray:
    """The rows' coordinates along the few directions that hold nearly all of their variance."""
    centred = rows - rows.mean(axis=0)
    variances, directions = np.linalg.eigh(centred.T @ centred)
    kept = 1 + np.count_nonzero(np.cumsum(variances[::-1]) < _VARIANCE_KEPT * variances.sum())
    return centred @ directions[:, ::-1][:, : min(kept, _MOST_COMPONENTS)]


def _try_count(points: np.ndarray, seed: int, count: int) -> tuple[np.ndarray, dict[str, float]]:
    with threadpool_limits(1):  # Importing scikit-learn may have brought a pool that the caller has not limited.
        labels = KMeans(count, n_init=10, random_state=seed % 2**32).fit_predict(points)
        return labels, _scores(points, labels, seed)


def _scores(points: np.ndarray, labels: np.ndarray, seed: int) -> dict[str, float]:
    """Stability is the mean adjusted Rand index against the clusters of resampled meters, in a large fleet of some."""
    rng, count = np.random.default_rng(seed), len(np.unique(labels))
    if not 1 < count < len(points):
        return dict.fromkeys(("davies_bouldin", "silhouette", "stability"), np.nan)
    agreements, judged = [], _some(labels, _MOST_RESAMPLED, np.random.default_rng(seed))
    for _ in range(_RESAMPLES):
        # Continuous weights resample the meters without ever leaving fewer of them than clusters.
        model = KMeans(count, n_init=3, random_state=int(rng.integers(2**31)))
        model.fit(points[judged], None, rng.exponential(size=len(judged)))
        agreements.append(adjusted_rand_score(labels[judged], model.labels_))
    some = _some(labels, _MOST_SILHOUETTES, rng)
    return {
        "davies_bouldin": davies_bouldin_score(points, labels),
        "silhouette": silhouette_score(points[some], labels[some]),
        "stability": float(np.mean(agreements)),
    }


def _some(labels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """About `count` of the meters, in order, with at least one of each cluster."""
    return np.union1d(rng.permutation(len(labels))[:count], np.unique(labels, return_index=True)[1])
