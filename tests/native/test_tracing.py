"""Traced NumPy code, run by the core, gives what NumPy gives."""

from time import perf_counter

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special

from cvxonline._graph.entries import scatter
from cvxonline._native import extension, layout
from cvxonline._native.builder import Builder, attempt
from cvxonline._native.proxes import _TotalVariation
from cvxonline._native.traced import span_of, traced
from cvxonline._prox.kernels.variation import _dynamic_program
from tests.native.marks import needs_c

pytestmark = needs_c

RNG = np.random.default_rng(0)
DENSE, TALL = RNG.standard_normal((9, 6)), RNG.standard_normal((40, 2))
SPARSE = sp.random_array((9, 6), density=0.3, rng=RNG, format="csr")


def in_c(function, *values):
    """Return the function's value, or None if a guard fails."""
    builder = Builder()
    spans = [builder.allocate(value.size, layout.Source.TICK, value.ravel()) for value in values]
    result = function(*(traced(builder, span, v.shape) for span, v in zip(spans, values)))
    out = span_of(builder, result)
    tapes = {layout.Tape.FORMULAS: builder.tape([out], builder.guards)}
    memory = builder.pack(layout.Plan(), tapes)
    runner = extension.core.Runner(*memory, None, perf_counter, 0.0)
    return (
        None
        if runner.advance((), False, 0.0) is None
        else out.of(memory.arena).reshape(result.shape)
    )


def lowered_at(x):
    limits = np.array(np.zeros(3), like=x)
    np.minimum.at(limits, np.array([0, 2, 0, 0, 2, 1]), x)
    return limits


FUNCTIONS = {
    "arithmetic": lambda x, M: (2 - x) * x / (1 + x * x) - 3.0 * -x + 0,
    "powers": lambda x, M: abs(x) ** 1.5 + x**2 + abs(x) ** 0.5 + x**-1 + 2 ** x[0] + x**1,
    "signs": lambda x, M: np.sign(x) + np.copysign(2.0, x) + np.hypot(x, 1e200) / 1e200,
    "comparisons": lambda x, M: np.where((x > 0) & (x <= 1) | (x != x[0]), x, 7.0),
    "skipping nan": lambda x, M: np.fmax(np.where(x > 0, np.nan, x), -1) + np.fmin(x, M[0]),
    "logs": lambda x, M: np.log(abs(x)) + np.log1p(x * x) + np.logaddexp(0, 500 * x),
    "special": lambda x, M: special.expit(900 * x) + special.entr(np.maximum(x, 0)),
    "broadcasts": lambda x, M: M * x + x[:, None] + M.T[0],
    "reductions": lambda x, M: M.sum(axis=0) + M.max(axis=1) + x.min() + np.add.reduce(M),
    "several axes": lambda x, M: np.sum(M.reshape(2, 3, 6), (0, -1)) + np.sum(M, (-2, -1)),
    "log_sum_exp": lambda x, M: np.logaddexp.reduce(400 * M, axis=1),
    "running sums": lambda x, M: M.cumsum(0) + np.add.accumulate(M[:, ::-1], 1),
    "sorts": lambda x, M: np.sort(M) + np.sort(M, axis=0),
    "rearranging": lambda x, M: np.concatenate([np.flip(x), [1, 0], M.diagonal().repeat(2)]),
    "placing": lambda x, M: scatter(x, np.arange(6) * 2, 13, otherwise=-2.0),
    "repeated places": lambda x, M: lowered_at(x),
    "runs": lambda x, M: np.add.reduceat(x, np.array([0, 1, 4])),
    "counts": lambda x, M: np.bincount(np.array([4, 0, 0, 2, 4, 4]), x, 6),
    "constant products": lambda x, M: DENSE @ x + SPARSE @ x + (TALL @ x[:2])[:9] + x @ DENSE.T,
    "moving products": lambda x, M: M @ x + M.T @ x + x @ M + np.vecdot(M, M) + x @ x,
    "matrix products": lambda x, M: DENSE @ M @ M.T + SPARSE @ M + (M @ SPARSE.T).T,
    "structural zeros": lambda x, M: (np.eye(6) * x + np.eye(6, k=1)) @ M + np.eye(6) * M,
    "cholesky": lambda x, M: np.linalg.cholesky(M @ M.T + np.eye(6)),
    "inverse": lambda x, M: np.linalg.inv(M + M.T + 12 * np.eye(6)),
    "eigenvalues": lambda x, M: np.linalg.eigvalsh(M + M.T),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_core_gives_numpys_value(name, seed):
    rng = np.random.default_rng(seed)
    x, M = rng.standard_normal(6), rng.standard_normal((6, 6))
    assert_allclose(in_c(FUNCTIONS[name], x, M), FUNCTIONS[name](x, M), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("order, rank", [(1, 1), (2, 1), (3, 0), (8, 8), (24, 3), (24, 24)])
def test_eigenvalues_of_any_rank_and_size(order, rank, scale):
    root = np.random.default_rng(order).standard_normal((order, rank)) * np.logspace(0, -6, rank)
    for matrix in (scale * root @ root.T, scale * np.kron(np.eye(2), root @ root.T)):
        expected = np.linalg.eigvalsh(matrix)
        assert_allclose(in_c(np.linalg.eigvalsh, matrix), expected, atol=1e-14 * expected[-1])


@pytest.mark.parametrize("size", [2, 3, 50])
def test_total_variation_with_free_and_huge_weights(size):

    rng = np.random.default_rng(size)
    y, limits = 1e6 + rng.standard_normal(size), rng.choice([0, 0.3, 2, 1e30], size - 1)
    found = in_c(lambda y: _TotalVariation(y.builder, limits).prox(y, 1.0, None)[0], y)
    assert_allclose(found, _dynamic_program(y, np.append(limits, 0)), rtol=0, atol=1e-9)


def test_nan_passes_through_a_maximum_and_infinity_meets_no_sparse_zero():
    x = np.array([np.nan, 1, np.inf, 0, 0, 0])
    for function in (np.maximum, np.minimum):
        assert_allclose(in_c(function, x, x[::-1].copy()), function(x, x[::-1]))
    assert_allclose(in_c(lambda x: SPARSE @ x, x), SPARSE @ x)


def test_a_test_of_a_value_becomes_a_guard():
    def root(x):
        if not (x >= 0).all():
            raise ValueError
        return np.sqrt(x)

    assert_allclose(in_c(root, np.array([4.0, 0])), [2, 0])
    assert in_c(root, np.array([4.0, -1])) is None
    assert in_c(np.linalg.cholesky, -np.eye(2)) is None
    assert in_c(np.linalg.inv, np.array([[2.0, 1], [0, 2]])) is None


@pytest.mark.parametrize(
    "function",
    [np.sin, np.linalg.svd, float, lambda x: np.asarray(x) + 1, lambda x: 1j * x, np.nonzero],
)
def test_what_has_no_rule_is_refused_and_never_guessed(function):
    found, reason = attempt(lambda: in_c(function, np.ones((1, 1))))
    assert found is None
    assert reason
