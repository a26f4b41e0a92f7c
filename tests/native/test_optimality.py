"""The check of an answer, in Python and in C, on right points and on wrong ones."""

from time import perf_counter
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

from cvxonline._graph.entries import Entries
from cvxonline._native import extension, layout
from cvxonline._native.builder import Builder
from cvxonline._native.qp import describe
from tests.native.marks import needs_c
from tests.native.optimality import is_optimal

inf = np.inf


class Case(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weights: np.ndarray
    u: np.ndarray
    y: np.ndarray

    def moved(self, origin):
        shift = self.A @ origin
        sides = {"lower": self.lower + shift, "upper": self.upper + shift}
        return self._replace(q=self.q - self.P @ origin, u=self.u + origin, **sides)

    def rescaled(self, columns, rows, cost):
        """u in other units, each row in other units, and the objective too."""
        P, q, A, lower, upper, weights, u, y = self
        P, A = cost * P * columns * columns[:, None], rows[:, None] * A * columns
        duals = cost * weights / rows, u / columns, cost * y / rows
        return Case(P, cost * q * columns, A, rows * lower, rows * upper, *duals)


def case(P, q, rows, u, y):
    """Each row is (a, lower, upper) or (a, lower, upper, weight)."""
    A, lower, upper, weights = zip(*((*row, inf)[:4] for row in rows))
    parts = np.diag(P), q, A, lower, upper, weights, u, y
    return Case(*(np.array(part, float) for part in parts))


def in_python(given):
    verdict = is_optimal(*given)
    P, A = sp.csr_array(given.P), sp.csr_array(given.A)
    assert is_optimal(*given._replace(P=P, A=A)) == verdict
    return verdict


def in_c(given):
    builder = Builder()
    P, A = (Entries.of(builder.constant(matrix)) for matrix in (given.P, given.A))
    state = builder.allocate(len(given.u) + len(given.y), 1, np.append(given.u, given.y))
    vectors = given.q, given.lower, given.upper, given.weights
    program, _ = describe(builder, P, A, np.zeros(0, int), vectors, state)
    builder.guard(layout.Code.CHECK, [state], program)
    memory = builder.pack(layout.Plan(), {layout.Tape.FORMULAS: builder.tape([], builder.guards)})
    runner = extension.core.Runner(*memory, None, perf_counter, 0.0)
    return runner.advance((), False, 0.0) is not None


@pytest.fixture(params=[in_python, pytest.param(in_c, marks=needs_c)])
def check(request):
    return request.param


X, Y, SUM = [1, 0], [0, 1], [1, 1]
RIGHT = {
    "a bound": case([1, 1], [-5, 0], [(X, -inf, 1), (Y, -inf, 1e9)], [1, 0], [4, 0]),
    "a value of zero": case([2, 2], [0, 0], [(SUM, -1, 1)], [0, 0], [0]),
    "a linear cost": case([0, 1], [1, -1], [(X, 0, inf)], [0, 1], [-1]),
    "a row with no force": case([1, 1], [-1, -1], [(SUM, -inf, 2)], [1, 1], [0]),
    "a repeated row": case([1, 1], [-3, -3], [(SUM, -inf, 2)] * 2, [1, 1], [0.5, 1.5]),
    "on a kink": case([1, 1], [-0.5, 0], [(X, 0, 0, 1)], [0, 0], [0.5]),
    "past a kink": case([1, 1], [-3, 0], [(X, 0, 0, 1)], [2, 0], [1]),
    "a kink against a bound": case([0, 1], [0, 0], [(X, 0, 0, 3), (X, 1, 2)], [1, 0], [3, -3]),
}
WRONG = {
    "beside a far bound": case([1, 1], [-5, 0], [(X, -inf, 1), (Y, -inf, 1e9)], [5, 0], [0, 0]),
    "beside a huge cost": case([1, 1e18], [-5, -1e27], [(X, -inf, 1)], [1.001, 1e9], [3.999]),
    "a late schedule": case([0, 0], SUM, [(X, 1.7e9, inf), (Y, 0, inf)], [1.7e9 + 1, 0], [-1, -1]),
    "a multiplier on a slack row": case([1, 1], [-5, 0], [(X, -inf, 1)], [0.99, 0], [4.01]),
    "a multiplier's sign": case([1, 1], [0, 0], [(X, -inf, 1)], [1, 0], [-1]),
    "multipliers that cancel": case(
        [1, 1], [-1, 1], [(SUM, -inf, 0), (SUM, 0, inf)], [0, 0], [1e20, -1e20]
    ),
    "a weak direction": case([1, 1e-10], [-1e6, -1e-10], [(X, -inf, 1)], [1, 0], [1e6 - 1]),
    "a tiny ridge": case([1e-12, 1], [1, 0], [(X, 0, inf)], [-1e-3, 0], [-1]),
    "crossed sides": case([1, 1], [0, 0], [(X, 1.001, 1)], [1, 0], [-1]),
    "an empty row": case([1, 1], [0, 0], [([0, 0], 1, inf)], [0, 0], [0]),
    "an infinite side": case([1, 1], [0, 0], [(X, inf, inf)], [0, 0], [0]),
    "more than a kink can hold": case([1, 1], [-3, 0], [(X, 0, 0, 1)], [0, 0], [3]),
    "short of a kink's slope": case([1, 1], [-3, 0], [(X, 0, 0, 1)], [2.5, 0], [0.5]),
    "unbounded": case([0, 1], [-1, 0], [(X, 0, inf)], [1e300, 0], [0]),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_point_passes(name, check):
    assert check(RIGHT[name])


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_point_fails(name, check):
    assert not check(WRONG[name])


@pytest.mark.parametrize("bad", [np.nan, inf])
@pytest.mark.parametrize("field", ["P", "q", "A", "u", "y"])
def test_nothing_passes_with_a_number_that_is_not_finite(field, bad, check):
    right = RIGHT["a bound"]
    spoiled = getattr(right, field).copy()
    spoiled.flat[0] = bad
    assert not check(right._replace(**{field: spoiled}))


@pytest.mark.parametrize("field", ["lower", "upper", "weights"])
def test_nor_with_a_row_that_is_nan(field, check):
    right = RIGHT["a value of zero"]
    assert not check(right._replace(**{field: np.array([np.nan])}))


def built_from_its_answer(rng, n=6):
    """An equality, two pressed rows, two slack ones, a row on its kink and one past it."""
    root, A, u = rng.standard_normal((n, n)), rng.standard_normal((7, n)), rng.standard_normal(n)
    P, rows = root @ root.T + np.eye(n), A @ u
    lower = rows - [0, inf, 0, 1, inf, 0, 1]
    upper = rows + np.array([0, 0, 2, 1, 1e9, 0, -1])
    y, weights = np.array([-2, 1.5, -0.5, 0, 0, 0.25, 3]), np.array([*[inf] * 5, 1, 3])
    return Case(P, -P @ u - A.T @ y, A, lower, upper, weights, u, y)


@pytest.mark.parametrize("distance", [0, 1e3, 1e6])
@pytest.mark.parametrize("seed", range(10))
def test_no_origin_and_no_units_change_the_verdict(seed, distance, check):
    rng = np.random.default_rng(seed)
    right, origin = built_from_its_answer(rng), distance * rng.standard_normal(6)
    units = 10 ** rng.uniform(-8, 8, 6), 10 ** rng.uniform(-8, 8, 7), 10 ** rng.uniform(-8, 8)
    # This keeps to the rows that are met, so only the slope shows that it is wrong.
    along = np.linalg.svd(right.A[[0, 1, 2, 5]])[2][-1]
    assert check(right.moved(origin).rescaled(*units))
    for move in (along, rng.standard_normal(6)):
        assert not check(right._replace(u=right.u + 1e-5 * move).moved(origin).rescaled(*units))
