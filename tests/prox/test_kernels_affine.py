"""Projection onto large, sparse and nearly dependent systems of equations."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from cvxonline._errors import InfeasibleError, StepError
from cvxonline._prox.kernels.affine import AffineSet, Factored
from tests.prox.kernel_table import frozen, prox


def differences(n):
    return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)


def grid_flows(n):
    along, eye = differences(n), sp.eye_array(n)
    return sp.vstack([sp.kron(along, eye), sp.kron(eye, along)]).T


LARGE = {
    "chain": lambda: differences(100_000),
    "dependent rows": lambda: grid_flows(30),
    "tall": lambda: grid_flows(30).T,
    "full row": lambda: sp.vstack([differences(20_000), np.ones((1, 20_000))]),
    "full column": lambda: sp.hstack([sp.eye_array(20_000), np.ones((20_000, 1))]),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_sparse_projection_removes_a_combination_of_rows(name):
    rng, matrix = np.random.default_rng(3), LARGE[name]()
    point = rng.standard_normal(matrix.shape[1])
    y = point + matrix.T @ rng.standard_normal(matrix.shape[0])
    matrix = sp.diags_array(10 ** rng.uniform(-6, 6, matrix.shape[0])) @ matrix
    factored = pickle.loads(pickle.dumps(Factored(matrix)))
    for scale in (1e-6, 1e6):
        x = prox(AffineSet(factored, scale * (matrix @ point)), scale * y)
        np.testing.assert_allclose(x / scale, point, rtol=0, atol=1e-9)


def test_rounding_in_a_long_sum_is_not_a_conflict():
    n = 100_000
    factored = Factored(sp.csr_array(np.ones((1, n))))
    for total in (1, 0.7, 3e4):
        x = prox(AffineSet(factored, frozen([total])), np.zeros(n))
        np.testing.assert_allclose(x, total / n, rtol=1e-10)


def test_large_sparse_system_tells_a_conflict_from_bad_conditioning():
    flows = grid_flows(30)
    with pytest.raises(InfeasibleError):
        prox(AffineSet(Factored(flows), np.full(900, 1e-6)), np.ones(flows.shape[1]))
    n = 50_000
    third = differences(n - 2) @ differences(n - 1) @ differences(n)
    curved = AffineSet(Factored(third), np.zeros(n - 3))
    with pytest.raises(StepError, match="too close to dependent"):
        prox(curved, np.sin(np.linspace(0, 3, n)))


@pytest.mark.parametrize(("n", "order"), [(200, 2), (200, 4), (1000, 3), (5000, 2), (30_000, 2)])
def test_the_error_covers_bad_conditioning(n, order):
    matrix, t = sp.eye_array(n), np.linspace(-1, 1, n)
    for k in range(order):
        matrix = differences(n - k) @ matrix
    y, basis = np.sin(3 * t) + t**3, np.linalg.qr(np.vander(t, order))[0]
    kernel = AffineSet(Factored(matrix), np.zeros(n - order))
    x, _, _, error, _ = kernel.prox(y, 1, None, None, None)
    assert np.linalg.norm(x - basis @ (basis.T @ y)) <= error < 1e-5 * np.linalg.norm(y)
