"""Large models compile to short code and small matrices. Nothing here is timed."""

import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.rule_checks import Leaves, compiled, draw, value_of


def _entries(s, n):
    x, b = s.v(n + 1), s.p(n)
    terms = [w * cp.square(x[i] - b[i]) for i, w in enumerate(s.positive(n))]
    return [*terms, x[n] ** 2], [x[i] <= b[i] / 2 for i in range(n)]


def _rows(s, n):
    A, b = s.p(n, 4), s.p(n)
    return [cp.logistic(A[i] @ s.x - b[i]) for i in range(n)], []


def _separate(s, n):
    xs = [s.v() for _ in range(n)]
    return [s.p(pos=True) * (x - s.p()) ** 2 for x in xs], [x >= s.p() for x in xs]


def _thresholds(s, n):
    x, M = s.v(n), s.p(pos=True)
    return [cp.huber(x[i] - 1, 1 + i / n) + cp.huber(x[i], M) for i in range(n)], []


def _stages(s, n):
    x, Q, R = s.v(n, 3), s.definite(3), s.p(3, 3, PSD=True)
    return [cp.quad_form(x[i] - 1, Q) + cp.quad_form(x[i], R) for i in range(n)], []


def _looped(family, n):
    terms, constraints = family(Leaves(), n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # CVXPY advises against loops
        cost = cp.sum(cp.hstack(terms))
    problem, tracker = compiled(cost, constraints)
    rng = np.random.default_rng(0)
    step = tracker.step({p: draw(p, rng) for p in problem.parameters()})
    assert step.objective == pytest.approx(value_of(cost))
    assert step.violation < 1e-9
    return tracker._plan.g.source.count("\n")


@pytest.mark.parametrize("family", [_entries, _rows, _separate, _thresholds, _stages])
def test_a_longer_loop_makes_no_more_code(family):
    assert _looped(family, 120) == _looped(family, 60) < 50


def test_thousands_of_terms_hit_no_recursion_limit():
    x = cp.Variable(3000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cost = cp.sum(cp.hstack([cp.exp(x[i]) for i in range(x.size)])) - 2 * cp.sum(x)
    tracker = compiled(cost, steps=30)[1]
    np.testing.assert_allclose(tracker.step()[x], np.log(2), atol=1e-6)
    assert tracker._plan.g.source.count("\n") < 5


def test_a_long_rollout_hits_no_recursion_limit():
    s = Leaves()
    A, inputs, states = s.p(2, 2), s.v(60, 2), [np.ones(2)]
    for t in range(60):
        states.append(A @ states[-1] + inputs[t])
    tracker = compiled(cp.sum_squares(states[-1]) + cp.sum_squares(inputs))[1]
    tracker.step({A: np.eye(2) / 2})
    assert tracker.lipschitz == pytest.approx(2 + 2 / (1 - 0.25))


def _banded(n):
    return sp.diags_array([np.ones(n), np.ones(n - 1)], offsets=[0, 1], format="csr")


N, ORDER = 20_000, 600
LARGE = {
    "sparse": lambda s: cp.sum_squares(2 * cp.Constant(_banded(N)) @ s.v(N) - s.p(N)),
    "sparse form": lambda s: cp.quad_form(s.v(N) - 1, _banded(N).T @ _banded(N), assume_PSD=True),
    "centred": lambda s: cp.var(s.v(N) - s.p(N)),
    "running sum": lambda s: cp.sum_squares(cp.cumsum(s.v(N)) - s.p(N)),
    "matrix, vector": lambda s: cp.sum_squares(s.p(ORDER, ORDER).T @ s.v(ORDER) - 1),
    "matrix, matrix": lambda s: cp.sum_squares(s.p(ORDER, ORDER) @ s.v(ORDER, 30) - 1),
    "form": lambda s: cp.quad_form(s.v(ORDER) - 1, s.p(ORDER, ORDER, PSD=True)),
}


@pytest.mark.parametrize("name", LARGE)
def test_memory_follows_the_size_of_the_data(name):
    cost, rng = LARGE[name](Leaves()), np.random.default_rng(0)
    values = {p: draw(p, rng) for p in cost.parameters()}
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            compiled(cost)[1].step(values)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


OFFSETS = {
    "right": lambda S, c: S @ c,
    "left": lambda S, c: c @ S,
    "transposed": lambda S, c: S.T @ c,
    "scaled": lambda S, c: (2 * S) @ c,
    "summed": lambda S, c: S.sum(axis=0),
}


@pytest.mark.parametrize("name", OFFSETS)
def test_a_sparse_parameter_stays_sparse_in_an_offset(name):
    n = 5000
    value, c = _banded(n).tocoo(), np.linspace(0, 1, n)
    x, S = cp.Variable(n), cp.Parameter((n, n), sparsity=value.coords)
    cost = cp.sum_squares(x - OFFSETS[name](S, c))
    tracemalloc.start()
    try:
        step = compiled(cost)[1].step({S: value})
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(step[x], OFFSETS[name](value, c), atol=1e-9)
