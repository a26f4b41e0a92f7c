"""A problem that is built anew at each iteration, against a plain solve of its twin."""

import pickle
from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxonline as co
from benchmarks.rebuilt_loops import LOOPS
from cvxonline._model.cloning import clone
from cvxonline._model.outline import Outline
from cvxonline._warm.family import Family
from tests.api.test_duals import assert_same_dual


def is_tick(problem):
    return problem.solver_stats.solver_name == "CVXONLINE"


def solve_and_compare(problem, is_unique=True):
    """Return whether it was a tick."""
    twin, parameters = clone((problem, problem.parameters()))
    for copy, parameter in zip(parameters, problem.parameters()):
        copy.value = parameter.value
    value = problem.solve("CLARABEL", method="warm")
    twin.solve("CLARABEL", ignore_dpp=True, tol_gap_abs=1e-10, tol_gap_rel=1e-9)
    assert problem.status == twin.status
    assert value == problem.value == pytest.approx(twin.value, rel=1e-6, abs=1e-7)
    if is_unique and twin.status == cp.OPTIMAL:
        for mine, theirs in zip(problem.variables(), twin.variables(), strict=True):
            assert type(mine.value) is type(theirs.value)
            assert_allclose(mine.value, theirs.value, atol=1e-3, strict=True)
    return is_tick(problem)


@pytest.fixture
def compiles(monkeypatch):
    found, compile_template = [], Family._compile

    def counted(family, *rest):
        found.append(family)
        return compile_template(family, *rest)

    monkeypatch.setattr(Family, "_compile", counted)
    return found


@pytest.mark.parametrize("name", LOOPS)
def test_the_public_loops_become_ticks_with_the_same_answers(name):
    loop = islice(LOOPS[name](seed=3), 14)
    assert sum(solve_and_compare(problem, name != "battery") for problem in loop) >= 10


def projection(k, x=None):
    x = cp.Variable(3) if x is None else x
    rules = [cp.sum(x) == 1 + k / 10, x >= 0, cp.SOC(cp.Constant(0.8 + k / 20), x)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([3.0, 1, -k]))), rules)


def test_each_problem_keeps_its_own_results_after_later_ones_are_solved():
    problems = [projection(k) for k in range(4)]
    for problem in problems:
        problem.solve("CLARABEL", method="warm")
    assert [*map(is_tick, problems)] == [False, True, True, True]
    for k, problem in enumerate(problems):
        (twin := projection(k)).solve("CLARABEL")
        for solved in (pickle.loads(pickle.dumps(problem)) if k == 2 else problem, problem):
            (x,), solution = solved.variables(), solved.solution
            assert_allclose(x.value, twin.variables()[0].value, atol=1e-4)
            assert solution.primal_vars.keys() == {x.id}
            assert_allclose(solution.primal_vars[x.id], x.value)
            assert solution.dual_vars.keys() == {c.id for c in solved.constraints}
            for mine, theirs in zip(solved.constraints, twin.constraints):
                assert_same_dual(mine.dual_value, theirs.dual_value, atol=1e-3)


def test_kept_variables_constraints_and_parameters_mix_with_new_ones():
    x, kept = cp.Variable(2), cp.Parameter(nonneg=True)
    limit, doubled = x <= kept, cp.CallbackParam(lambda: 2 * kept.value)
    for k in range(5):
        kept.value, new = 1 + k / 4, cp.Parameter(2, value=np.array([0.1 * k, 1]))
        cost = cp.sum_squares(x - (9 + k)) + new @ x + doubled * x[0]
        cp.Problem(cp.Minimize(cost), [limit]).solve(method="warm")
        assert_allclose(x.value, kept.value)
        slope = 2 * (x.value - 9 - k) + new.value + [2 * kept.value, 0]
        assert_allclose(limit.dual_value, -slope)


def test_structures_that_alternate_each_compile_once(compiles):
    ticks = [solve_and_compare(sized(2 + k % 3, k)) for k in range(12)]
    assert ticks == [False] * 3 + [True] * 9 and len(compiles) == 3


def sized(n, k):
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1 - k)), [x <= 2])


def test_only_the_constants_that_moved_become_parameters(compiles):
    for k in range(3):
        sized(2, k).solve(method="warm")
    assert len(compiles[0].template.problem.parameters()) == 1


def test_constants_that_start_to_move_one_by_one_cost_few_compiles(compiles):
    for k in range(40):
        x = cp.Variable(40)
        rules = [x[i] >= (i < k) for i in range(40)]
        value = cp.Problem(cp.Minimize(cp.sum(x)), rules).solve(method="warm")
        assert value == pytest.approx(k, abs=1e-6)
    assert len(compiles) == 3


def test_an_entry_that_wanders_through_a_matrix_costs_few_compiles(compiles):
    for k in range(20):
        x, A = cp.Variable(25), np.zeros((25, 25))
        A[k, k] = 2.0
        solve_and_compare(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [A @ x <= 1]))
    assert len(compiles) == 3


@pytest.mark.parametrize("store", [np.array, sp.csr_array, sp.coo_matrix])
def test_a_large_matrix_keeps_its_zeros_as_entries_come_and_go(store, compiles):
    rng, ticks = np.random.default_rng(0), []
    for k in range(12):
        A, x = np.eye(30) + np.eye(30, k=1) * rng.random(30) * (k % 3 > 0), cp.Variable(30)
        A[7, 20], P = k in (6, 9), np.diag(1 + rng.random(30))
        cost = cp.quad_form(x, store(P)) - cp.sum(x)
        ticks.append(solve_and_compare(cp.Problem(cp.Minimize(cost), [store(A) @ x <= 0.4])))
    assert all(ticks[1:]) and len(compiles) == 2
    assert sorted(len(p.sparse_idx[0]) for p in compiles[0].template.problem.parameters()) == [
        30,
        60,
    ]


def test_the_bounds_of_a_variable_may_move_and_be_infinite():
    for k in range(5):
        x = cp.Variable(2, bounds=[-k, np.array([k, np.inf if k % 2 else 1.0])])
        assert solve_and_compare(cp.Problem(cp.Minimize(cp.sum_squares(x - 9)))) == (k > 0)


def test_complex_constants_may_move():
    for k in range(4):
        z = cp.Variable(2, complex=True)
        cost = cp.sum_squares(np.array([[1, k * 1j + 1], [0.5, 2j]]) @ z - 1) + cp.sum_squares(z)
        assert solve_and_compare(cp.Problem(cp.Minimize(cost), [cp.abs(z) <= 0.3])) == (k > 0)


def test_an_array_that_is_edited_in_place_changes_no_template():
    picks, top = np.array([0, 1]), np.ones(3)

    def build(k, picks, top):
        x = cp.Variable(3, bounds=[None, top])
        return cp.Problem(cp.Minimize(cp.sum_squares(x - k)), [cp.norm(x[picks]) <= 1])

    for k in (2.0, 3.0):
        build(k, picks, top).solve("CLARABEL", method="warm")
    picks[0], top[:] = 2, 0.1
    assert solve_and_compare(problem := build(4.0, np.array([0, 1]), np.ones(3)))
    assert problem.constraints[0].dual_value == pytest.approx(2 * (4 * np.sqrt(2) - 1), rel=1e-4)
    solve_and_compare(build(5.0, picks, top))


NOT_ALWAYS_DCP = {
    "weight": lambda x, c: (c * cp.norm1(x), []),
    "divisor": lambda x, c: (cp.norm1(x) / c, []),
    "one weight of many": lambda x, c: (np.array([1.0, c]) @ cp.abs(x), []),
    "matrix": lambda x, c: (cp.quad_form(x, np.array([[1, 1], [1, 1 + 1e3 * c]])), []),
    "scaled matrix": lambda x, c: (cp.quad_form(x, cp.Constant(c) * cp.Constant(np.eye(2))), []),
    "constraint": lambda x, c: (0, [c * cp.square(x[0]) <= 1]),
    "inner sign": lambda x, c: (cp.square(cp.abs(x[0]) + c), []),
}


@pytest.mark.parametrize("bad", [-1.0, -1e-11])
@pytest.mark.parametrize("name", NOT_ALWAYS_DCP)
def test_a_constant_that_breaks_convexity_raises_and_the_loop_goes_on(name, bad, compiles):
    def build(c):
        term, rules = NOT_ALWAYS_DCP[name](x := cp.Variable(2), c)
        return cp.Problem(cp.Minimize(term + cp.sum_squares(x - 2)), rules)

    assert [solve_and_compare(build(c)) for c in (1.0, 2.0)] == [False, True]
    with pytest.raises(cp.error.DCPError):
        build(bad).solve(method="warm")
    assert solve_and_compare(build(3.0)) and len(compiles) == 1


@pytest.mark.filterwarnings("ignore:Forming a nonconvex")
@pytest.mark.parametrize("store", [np.array, sp.csr_array])
def test_a_matrix_that_is_assumed_semidefinite_must_nearly_be(store):
    def solved(corner):
        x, P = cp.Variable(2), store(np.array([[1, 1], [1, corner]]))
        cost = cp.quad_form(x, P, assume_PSD=True) + cp.sum(x)
        (problem := cp.Problem(cp.Minimize(cost), [cp.abs(x) <= 1])).solve("OSQP", method="warm")
        return is_tick(problem)

    assert [solved(corner) for corner in (2.0, 3.0, 1 - 1e-12)] == [False, True, True]
    for _ in range(3):
        with pytest.raises(cp.SolverError):
            solved(-1.0)
    assert solved(2.0)


def test_a_sign_that_convexity_does_not_need_may_change():
    for k, floor in enumerate([1.0, 2.0, -1.0, 3.0, -2.0]):
        x = cp.Variable()
        cost = (k + 1) * cp.maximum(x, floor) + cp.square(x - 1)
        assert solve_and_compare(cp.Problem(cp.Minimize(cost))) == (k > 0)


def test_an_infeasible_or_unreadable_problem_gets_what_a_plain_solve_gives():
    def build(top):
        x = cp.Variable(2)
        return cp.Problem(cp.Minimize(cp.sum_squares(x)), [x >= 1, cp.sum(x) <= top])

    assert [solve_and_compare(build(top)) for top in (3, 4, 1, 5)] == [False, True, False, True]
    with pytest.raises(ValueError, match="NaN"):
        build(np.nan).solve(method="warm")


def test_a_solver_that_cannot_take_the_problem_always_says_so():
    for k in range(3):
        projection(k).solve("CLARABEL", method="warm")
    for k in range(3):
        with pytest.raises(cp.SolverError):
            projection(k).solve("OSQP", method="warm")


def test_tol_holds_from_the_first_problem_on(compiles):
    for k in range(4):
        assert (problem := sized(2, k)).solve(method="warm", tol=1e-9) == pytest.approx(
            2 * max(k - 1, 0) ** 2
        )
        assert is_tick(problem)
    assert len(compiles) == 1


def test_a_family_that_no_tracker_can_serve_says_why():
    def build(k):
        x, weight = cp.Variable(), cp.Parameter(value=0.5)
        return cp.Problem(cp.Maximize(x), [cp.PowCone3D(4 + k, 1, x, weight)])

    with pytest.warns(co.TrackingWarning, match="shapes a cone"):
        assert [build(k).solve(method="warm") for k in (0, 5)] == pytest.approx([2, 3])


# Each pair differs in one thing. x and y are vectors, X is a matrix, and c is the data that moves.
CHANGES = {
    "sign": lambda b, x, y, X, c: c @ (x - y if b else x + y),
    "index": lambda b, x, y, X, c: c[0] * x[b],
    "slice": lambda b, x, y, X, c: c[:2] @ (x[::2] if b else x[:2]),
    "reversal": lambda b, x, y, X, c: c @ x[:: 1 - 2 * b],
    "list of indices": lambda b, x, y, X, c: c[:2] @ x[[2, b]],
    "mask": lambda b, x, y, X, c: c[:2] @ x[np.array([b, 1 - b, 1], bool)],
    "exponent": lambda b, x, y, X, c: cp.sum(cp.power(x - c, 2 + 2 * b)),
    "norm": lambda b, x, y, X, c: cp.pnorm(x - c, 2 + b),
    "atom": lambda b, x, y, X, c: (cp.norm1 if b else cp.norm_inf)(x - c),
    "variable": lambda b, x, y, X, c: cp.abs(x[0] - c[0]) + c @ (x if b else y),
    "order of arguments": lambda b, x, y, X, c: c @ cp.hstack([x[:2], y[0]][:: 1 - 2 * b]),
    "shared node": lambda b, x, y, X, c: c @ (r := x - y) + cp.norm1(r if b else y - x + 0 * r),
    "axis": lambda b, x, y, X, c: c @ cp.sum(X, axis=b),
    "running axis": lambda b, x, y, X, c: c @ cp.cumsum(X, axis=b)[0],
    "axis of a norm": lambda b, x, y, X, c: cp.max(cp.norm(X - np.outer(c, [1, 2, 3]), axis=b)),
    "order": lambda b, x, y, X, c: c @ cp.reshape(X, (9,), order="CF"[b])[:3],
    "transpose": lambda b, x, y, X, c: c @ (X.T if b else X)[0],
    "diagonal": lambda b, x, y, X, c: c[:2] @ cp.diag(X, 1 - 2 * b),
    "threshold": lambda b, x, y, X, c: cp.sum(cp.huber(x - 3 * c, 0.2 + b)),
    "shared threshold": lambda b, x, y, X, c: (
        cp.sum(cp.huber(x - 3 * c, m := cp.Constant(0.5))) + (cp.Constant(2.0) if b else m) * x[0]
    ),
    "count": lambda b, x, y, X, c: cp.sum_largest(x + c, 1 + b),
    "weights": lambda b, x, y, X, c: c @ x - cp.geo_mean(y + 3, [1, 1 + b, 1]),
    "fixed constant": lambda b, x, y, X, c: c @ x + (1 + b) * y[1],
    "pattern": lambda b, x, y, X, c: c @ (sp.eye_array(3, k=b) @ x),
    "parameter": lambda b, x, y, X, c: (cp.Parameter(3, value=-c) if b else cp.Constant(c)) @ x,
    "relation": lambda b, x, y, X, c: [x[0] >= c[0], x[0] <= c[0]][b],
    "equality": lambda b, x, y, X, c: [y[0] >= -1 - c[0] ** 2, y[0] == -1 - c[0] ** 2][b],
    "cone's axis": lambda b, x, y, X, c: cp.SOC(x + 0.1, X - np.outer(c, [0, 0, 1]), axis=b),
    "cone's weight": lambda b, x, y, X, c: cp.PowCone3D(x[1], y[1] + 3, X[2, 2] + 2, 0.3 + b / 2),
    "attribute": lambda b, x, y, X, c: cp.norm1(cp.Variable(3, nonneg=not b, nonpos=bool(b)) - c),
    "bound": lambda b, x, y, X, c: cp.norm1(cp.Variable(3, bounds=[-np.inf, -b - 1]) - c),
    "structure": lambda b, x, y, X, c: cp.sum(cp.abs(cp.Variable((3, 3), symmetric=bool(b)) - c)),
}


def random_problem(changes, rng):
    x, y, X = cp.Variable(3), cp.Variable(3), cp.Variable((3, 3))
    parts = [CHANGES[name](b, x, y, X, rng.normal(size=3)) for name, b in changes.items()]
    rules = [part for part in parts if isinstance(part, cp.Constraint)]
    terms = [part for part in parts if not isinstance(part, cp.Constraint)]
    pull = cp.sum_squares(x) + cp.sum_squares(y) + cp.sum_squares(X)
    return cp.Problem(cp.Minimize(pull + sum(terms)), rules)


@pytest.mark.filterwarnings("ignore:.*(inaccurate|approximated|backend)")
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CHANGES)))
def test_problems_that_differ_in_one_thing_never_share_an_answer(seed, name):
    rng = np.random.default_rng(seed)
    changes = {other: int(rng.integers(2)) for other in [*rng.choice([*CHANGES], 3), name]}
    ticks = []
    for flips in (0, 0, 1, 0, 1):
        problem = random_problem(changes | {name: changes[name] ^ flips}, rng)
        ticks.append(solve_and_compare(problem, is_unique=False))
    assert ticks[1] and ticks[3]


def test_names_and_labels_are_no_part_of_a_structure():
    def key(name):
        x = cp.Variable(2, name=name)
        return Outline(cp.Problem(cp.Minimize(cp.sum(x)), [(x >= 1).set_label(name)])).key

    assert key("first") == key("second")
