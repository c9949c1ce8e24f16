import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score

from dkernel import InputError
from dkernel.analysis.profiles.clustering import cluster_shapes
from dkernel.analysis.profiles.representatives import Selection


def test_the_count_of_planted_shapes_is_found_whatever_their_size():
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1, 2], [4, 8, 6])
    profiles = (rng.normal(size=(3, 24))[truth] + rng.normal(5, 0.1, (18, 24))) * rng.lognormal(0, 1, (18, 1))
    labels, scores = cluster_shapes(profiles, None, 0)
    assert adjusted_rand_score(truth, labels) == 1
    assert np.bincount(labels).tolist() == [0, 8, 6, 4]
    assert scores.index[scores["chosen"]].tolist() == [3]
    assert scores.loc[3, "stability"] == 1 > scores.loc[6, "stability"]


def test_meters_of_one_shape_form_one_cluster_and_cannot_form_more():
    profiles = np.outer([1, 2, 3, 4], np.arange(24.0))
    assert cluster_shapes(profiles, None, 0)[0].tolist() == [1] * 4
    with pytest.raises(InputError, match="1 distinct"):
        cluster_shapes(profiles, 2, 0)


def test_representatives_are_those_that_refitting_every_candidate_would_pick():
    rng = np.random.default_rng(0)
    loads = rng.normal(size=(12, 4)) @ rng.normal(size=(4, 300)) + rng.normal(3, 0.5, (12, 300))
    total, names, best = loads.sum(axis=0), list("abcdefghijkl"), []
    selection = Selection(total, 200)
    for _ in range(4):
        row = np.r_[selection.gains(loads[:5]), selection.gains(loads[5:])].argmax()
        selection.take(names[row], loads[row])
        fits = {i: LinearRegression().fit(loads[[*best, i], :200].T, total[:200]) for i in range(12) if i not in best}
        best.append(max(fits, key=lambda i: fits[i].score(loads[[*best, i], :200].T, total[:200])))
    assert selection.chosen == [names[i] for i in best]
    assert_allclose(selection.weights[1:], fits[best[-1]].coef_)
    assert_allclose(selection.explained[-1], fits[best[-1]].score(loads[best, 200:].T, total[200:]))
