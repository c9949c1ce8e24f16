import numpy as np
from numpy.testing import assert_allclose

from dkernel.forecasting.reconciliation import Groups, adjustments


def test_reconciliation_equals_weighted_least_squares():
    rng = np.random.default_rng(0)
    groups = Groups.of(6, {"tariff": [*"aabbb", None], "region": list("xyxyxy")}, total=True)
    assert groups.names == ["tariff=(none)", "tariff=a", "tariff=b", "region=x", "region=y", "total"]
    members, weights = groups.members.toarray(), rng.uniform(1, 2, 6)
    meters, own = rng.normal(0, 0.1, size=(2, 6, 4))
    scale = np.concatenate([weights, members @ weights])[:, None] ** -0.5
    expected = np.linalg.lstsq(scale * np.vstack([np.eye(6), members]), scale * np.vstack([meters, own]))[0]
    moves = weights[:, None] * (members.T @ adjustments(groups.members, weights, own - members @ meters))
    assert_allclose(meters + moves, expected)


def test_a_group_with_no_base_forecast_does_not_pull():
    groups, weights = Groups.of(4, {"tariff": list("aabb")}, total=True), np.ones(4)
    multipliers = adjustments(groups.members, weights, np.array([[np.nan], [np.nan], [0.8]]))
    assert_allclose(groups.members.T @ multipliers, 0.1)
