import numpy as np
from numpy.testing import assert_allclose

from dkernel.kernels import RBF
from dkernel.solvers.additive import Term, TermInputs, additive_gram, additive_model, solve_additive


def test_with_every_row_a_landmark_it_is_exact_regression_on_the_sum_of_the_kernels():
    rng, n, C = np.random.default_rng(0), 80, 4.0
    gates = np.ones(n, np.float32), (rng.random(n) < 0.5) * np.float32(0.7)
    inputs = [TermInputs(rng.normal(size=(n, 3)).astype(np.float32), gate) for gate in gates]
    y, weights, rows, amplitudes = rng.normal(size=n), rng.uniform(0.5, 2, n), np.arange(n), (1.0, 0.5)
    terms = [Term.build(RBF(), given.X, n, amplitude) for given, amplitude in zip(inputs, amplitudes, strict=True)]
    model = additive_model(terms, solve_additive(additive_gram(terms, inputs, rows, y, weights), C))

    K = 3.0**2 + sum(a**2 * np.outer(i.gate, i.gate) * RBF()(i.X) for a, i in zip(amplitudes, inputs, strict=True))
    assert_allclose(model(inputs, rows), K @ np.linalg.solve(K + np.diag(1 / (C * weights)), y), atol=2e-3)


def test_repeated_rows_give_one_landmark():
    candidates = np.repeat(np.eye(3), 20, axis=0)
    assert len(Term.build(RBF(), candidates, 30, 1.0).landmarks) == 3
