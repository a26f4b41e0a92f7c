import pickle
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import scs
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxonline as co
from cvxonline._errors import InfeasibleError, StepError
from cvxonline._input.reader import Reader
from cvxonline._model import cloning, internals
from cvxonline._solvers.whole.reference import Reference
from cvxonline._solvers.workspace import Workspace
from tests.problems.user_cases import CASES

RNG = np.random.default_rng(0)
A = RNG.standard_normal((12, 4))
B = RNG.standard_normal(12)
C = np.array([3.0, -2.0, 0.5, 1.0])
W = np.abs(C)
S = A[:4] + A[:4].T
FIT = np.linalg.lstsq(A, B)[0]
EIGENVALUES, VECTORS = np.linalg.eigh(S)


def minimize(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def solve(problem, *values):
    return Reference(problem).solve([np.asarray(value) for value in values])


def assert_close(found, expected, tolerance=1e-8):
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def projection():
    x, c = cp.Variable(4), cp.Parameter(4)
    return minimize(cp.sum_squares(x - c), x >= 0)


@pytest.fixture(params=["cached", "constants"])
def either_path(request, monkeypatch):
    if request.param == "constants":
        monkeypatch.setattr(Reference, "_MOST_CACHED_ENTRIES", -1)


@pytest.mark.parametrize("case", CASES)
def test_user_cases_match_cvxpy(case, capfd):
    problem, ticks = CASES[case]()
    solver, labels = Reference(problem), {}
    readers = {p.name(): Reader(p, infinite=True) for p in problem.parameters()}
    for tick in ticks:
        for name, value in tick.items():
            problem.param_dict[name].value = readers[name].read(value, labels)
        solved = solver.solve([np.asarray(p.value) for p in problem.parameters()])
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, warm_start=False)
        assert solved.objective == pytest.approx(problem.value, rel=1e-6) and solved.time > 0
        for found, variable in zip(solved.point, problem.variables(), strict=True):
            assert_close(found, variable.value, 1e-3)
    assert capfd.readouterr() == ("", "")


# Each row maps a variable and a scale to a problem, and gives the solution over that scale.
SCALED = {
    "lasso": (
        lambda x, s: minimize(cp.sum_squares(x - s * C) + 1.5 * s * cp.norm1(x)),
        np.array([2.25, -1.25, 0.0, 0.25]),
    ),
    "design": (lambda x, s: minimize(cp.sum_squares(A / s @ x - B)), FIT),
    "all data": (lambda x, s: minimize(cp.sum_squares(s * A @ x - s * s * B)), FIT),
    "tiny weight": (
        lambda x, s: minimize(cp.sum_squares(A @ x - s * B) + 1e-14 * s * cp.norm1(x), x <= 9 * s),
        FIT,
    ),
    "far bound": (lambda x, s: minimize(cp.sum_squares(x - s * C), cp.abs(x) <= 1e12), C),
    "tiny equality": (
        lambda x, s: minimize(cp.norm(x), x[0] == 1e-18, x[1:] >= s),
        np.array([0.0, 1, 1, 1]),
    ),
    "linear": (lambda x, s: minimize(s * C @ x, cp.abs(x) <= s), -np.sign(C)),
    "norm": (lambda x, s: minimize(cp.norm(A @ x - s * B)), FIT),
    "ball": (lambda x, s: minimize(C @ x, cp.sum_squares(x) <= s * s), -C / np.linalg.norm(C)),
    "inverse": (
        lambda x, s: minimize(cp.sum(cp.inv_pos(x)), W @ x <= s),
        W**-0.5 / np.sqrt(W).sum(),
    ),
    "log": (lambda x, s: minimize(W / s @ x - cp.sum(cp.log(x))), 1 / W),
    "entropy": (
        lambda x, s: minimize(C @ x - cp.sum(cp.entr(x)), cp.sum(x) == s),
        np.exp(-C) / np.exp(-C).sum(),
    ),
    "semidefinite": (
        lambda x, s: minimize(cp.sum_squares(x - s * S), x >> 0, x == x.T),
        (VECTORS * EIGENVALUES.clip(min=0)) @ VECTORS.T,
    ),
}


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("name", SCALED)
def test_accurate_at_any_scale(name, scale):
    build, expected = SCALED[name]
    assert_close(solve(build(cp.Variable(expected.shape), scale)).point[0], scale * expected)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_infeasible_and_unbounded(scale, either_path):
    x, top = cp.Variable(4), cp.Parameter()
    solver = Reference(minimize(cp.sum_squares(x), cp.sum(x) <= top, x >= scale))
    for value in (3.99 * scale, -np.inf):
        with pytest.raises(InfeasibleError):
            solver.solve([np.array(value)])
    assert_close(solver.solve([np.array(5 * scale)]).point[0], np.full(4, scale))
    with pytest.raises(StepError, match="unbounded"):
        solve(minimize(scale * C @ x, x <= top), scale)


@pytest.mark.parametrize(
    "bound",
    [
        lambda top: (cp.Variable(4, bounds=[None, top]), []),
        lambda top: (x := cp.Variable(4), [2 * x <= 2 * top]),
        lambda top: (x := cp.Variable(4), [cp.norm(x[:1]) <= top]),
        lambda top: (x := cp.Variable(4), [cp.square(x[0]) <= top]),
        lambda top: (x := cp.Variable(4), [cp.SOC(top, x[:1])]),
    ],
)
def test_an_infinite_bound_is_no_bound_at_any_call(bound, either_path):
    x, constraints = bound(cp.Parameter())
    target = np.array([3.0, -2, 0.5, 0])
    solver = Reference(minimize(cp.sum_squares(x - target), *constraints))
    for top in (np.inf, 1.0, np.inf):
        assert_close(solver.solve([np.array(top)]).point[0], np.minimum(target, top))


def _perspective(x, p):
    s = cp.Variable(nonneg=True)
    return minimize(cp.perspective(cp.square(x - p), s) - 2 * x, s == 1)


def _support(x, p):
    y = cp.Variable(1)
    support = cp.suppfunc(y, [cp.abs(y) <= 1])
    return minimize(cp.square(x) + 10 * support(cp.reshape(x - p, (1,), order="C")))


def _partial(x, p):
    y = cp.Variable()
    inner = partial_optimize(minimize(cp.square(x - y), y == p), opt_vars=[y])
    return minimize(cp.square(x) + inner)


def _power_cone(x, p):
    p.value = 0.5
    return minimize(-x, cp.PowCone3D(cp.Constant(2.0), cp.Constant(1.0), x, p))


UNUSUAL = {
    "huber": (lambda x, p: minimize(cp.square(x) + cp.huber(x - 9, p)), lambda p: p),
    "indicator": (lambda x, p: minimize(cp.square(x) + indicator([x >= p])), lambda p: p),
    "quotient": (lambda x, p: minimize(cp.square(x - 1 / p)), lambda p: 1 / p),
    "perspective": (_perspective, lambda p: p + 1),
    "support": (_support, lambda p: p),
    "partial": (_partial, lambda p: p / 2),
    "power cone": (_power_cone, lambda p: 2**p),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_parameters_anywhere_and_nothing_changes(name):
    build, expected = UNUSUAL[name]
    x, p = cp.Variable(value=7.0), cp.Parameter(nonneg=True, value=0.5)
    problem = build(x, p)
    solver = Reference(problem, internals.all_parameters(problem))
    before = pickle.dumps(problem)
    at = [variable is x for variable in problem.variables()].index(True)
    for one in (solver, pickle.loads(pickle.dumps(solver))):
        for value in (0.25, 0.75):
            assert_close(one.solve([np.array(value)]).point[at], expected(value))
    assert pickle.dumps(problem) == before


def test_a_parameter_that_cvxpy_does_not_list_is_read_from_its_value():
    p = cp.Parameter(nonneg=True)
    problem = _power_cone(cp.Variable(), p)
    assert problem.parameters() == []
    solver = Reference(problem)
    for p.value in (0.25, 0.75):
        assert_close(solver.solve([]).point[0], 2**p.value)


def test_variable_attributes_and_shared_names(either_path):
    low, target = cp.Parameter(name="p"), cp.Parameter((2, 2), name="p")
    M = np.array([[1.0, -2.0], [4.0, -3.0]])
    rows = [
        ({"nonneg": True}, M.clip(min=0)),
        ({"bounds": [2 * low + 1, 2]}, M.clip(-1, 2)),
        ({"symmetric": True}, (M + M.T) / 2),
        ({"diag": True}, np.diag(np.diag(M))),
        ({"sparsity": ([0, 1], [1, 0])}, M - np.diag(np.diag(M))),
        ({"hermitian": True}, (M + M.T) / 2 + 0j),
    ]
    variables = [cp.Variable((2, 2), name="x", **attributes) for attributes, _ in rows]
    problem = cp.Problem(cp.Maximize(-sum(cp.sum_squares(x - target) for x in variables)))
    solved = solve(problem, *[-1.0 if p is low else M for p in problem.parameters()])
    for found, (_, expected) in zip(solved.point, rows, strict=True):
        assert type(found) is np.ndarray and found.dtype == expected.dtype
        assert_close(found, expected)
    assert_close(solved.objective, -sum(np.sum(abs(x - M) ** 2) for _, x in rows))


@pytest.mark.parametrize(
    ("attributes", "value"),
    [
        ({"diag": True}, sp.csr_array(np.diag([1.0, 2.0]))),
        ({"sparsity": ([0, 1], [1, 1])}, sp.csr_array([[0.0, 2.0], [0.0, 3.0]])),
        ({"symmetric": True, "nonneg": True}, np.array([[1.0, 2.0], [2.0, 0.0]])),
        ({"NSD": True}, -np.ones((2, 2))),
        ({"complex": True}, np.array([[1, 30j], [2, 0]]) * 1e-6),
        ({"imag": True}, np.array([[1j, 2j], [3j, 0]])),
        ({"hermitian": True}, np.array([[1, 2j], [-2j, 3]])),
        ({"PSD": True, "complex": True}, np.array([[2, 1j], [-1j, 2]])),
    ],
)
def test_parameter_attributes(attributes, value, either_path):
    p = cp.Parameter((2, 2), **attributes)
    x = cp.Variable((2, 2), complex=p.is_complex())
    solver = Reference(minimize(cp.sum_squares(x - p)))
    for factor in (1.0, 2.0):
        assert_close(solver.solve([factor * value]).point[0], factor * value @ np.eye(2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_singular_semidefinite_callback_works_and_is_never_called(dtype, sign):
    root = A[:2].astype(dtype)
    P = cp.CallbackParam(lambda: pytest.fail("called"), (4, 4), PSD=sign > 0, NSD=sign < 0)
    x = cp.Variable(4)
    problem = minimize(cp.sum_squares(x - C), sign * cp.quad_form(x, P) <= 0.1)
    solver = pickle.loads(pickle.dumps(Reference(problem)))
    found = solver.solve([Reader(P).read(sign * root.T @ root, {})]).point[0]
    expected = solve(minimize(cp.sum_squares(x - C), cp.norm(A[:2] @ x) <= 0.1**0.5)).point[0]
    assert_close(found, expected, 1e-5 if dtype is np.float32 else 1e-8)


def test_a_matrix_wrongly_assumed_semidefinite_is_not_solved_as_another():
    x, P = cp.Variable(2), cp.Parameter((2, 2))
    problem = minimize(cp.sum_squares(x - 2), cp.quad_form(x, P, assume_PSD=True) <= 1)
    with pytest.raises(StepError):
        solve(problem, np.diag([1.0, -1e-3]))


def test_no_variables_or_no_cost():
    p, x = cp.Parameter(), cp.Variable()
    assert solve(minimize(2 * p, p <= 1), 0.5)[:2] == ([], 1.0)
    with pytest.raises(InfeasibleError):
        solve(minimize(2 * p, p <= 1), 2.0)
    assert_close(solve(minimize(0, x == p), 3.0).point[0], 3.0)


def test_a_solved_problem_keeps_its_results_and_pickles():
    problem = projection()
    problem.parameters()[0].value = -C
    best = problem.solve(cp.CLARABEL)
    dual, point = problem.constraints[0].dual_value, problem.variables()[0].value
    solver = Reference(problem)
    unused = len(pickle.dumps(solver))
    solver.solve([C])
    assert len(pickle.dumps(solver)) < 1.1 * unused
    assert problem.value == best and problem.variables()[0].value is point
    assert problem.constraints[0].dual_value is dual


def test_a_small_dpp_problem_is_canonicalised_once_and_solved_cold(monkeypatch):
    solver = Reference(projection())
    first = solver.solve([C]).point[0]
    monkeypatch.setattr(cp.Problem, "_construct_chain", None)
    solver.solve([-C])
    assert np.array_equal(solver.solve([C]).point[0], first)


def test_threads(either_path):
    solver = Reference(projection())
    targets = np.random.default_rng(1).uniform(0.5, 2, (24, 4)) * C
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        points = list(pool.map(lambda c: solver.solve([c]).point[0], targets))
    assert_close(points, targets.clip(min=0))
    assert warnings.filters == filters


def test_ids_from_another_process_do_not_collide():
    script = """
import pickle, sys
import cvxpy as cp, numpy as np
from cvxonline._model.internals import everything, reserve_ids
from cvxonline._solvers.whole.reference import Reference
problem = pickle.load(sys.stdin.buffer)
x, = problem.variables()
cp.lin_ops.lin_utils.ID_COUNTER.count = x.id
y = cp.Variable(4)
assert y.id == x.id
both = cp.Problem(problem.objective + cp.Minimize(cp.norm1(y + 1)), problem.constraints)
assert np.allclose(Reference(both).solve([np.full(4, 2.0)]).point, [[2], [-1]])
cp.lin_ops.lin_utils.ID_COUNTER.count = 1
reserve_ids(everything(problem))
assert cp.Variable().id > problem.constraints[0].dual_variables[0].id
"""
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(projection()), check=True)


def test_deep_and_wide_trees_are_copied_without_recursion():
    x = cp.Variable()
    deep = x
    for _ in range(5000):
        deep = -deep
    assert len(cloning.nodes(cloning.clone(deep))) == 5001
    chain = x
    for _ in range(100):
        chain = 0.5 * chain + 1
    solver = pickle.loads(pickle.dumps(Reference(minimize(cp.square(x - chain)))))
    assert_close(solver.solve([]).point[0], 2.0)


def test_a_long_parameter_takes_linear_memory():
    n = 20_000
    x, w = cp.Variable(n), cp.Parameter(n)
    value = np.random.default_rng(2).standard_normal(n)
    tracemalloc.start()
    solved = solve(minimize(cp.sum_squares(x) - 2 * w @ x), value)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_close(solved.point[0], value)
    assert peak < 100e6


def test_an_answer_that_is_only_close_is_not_a_reference(monkeypatch):
    solve_scaled = Workspace.solve_scaled

    def stalling(self, *arguments):
        answer = solve_scaled(self, *arguments)
        return answer._replace(u=answer.u + 1e-5 / self._scaler.of_u)

    monkeypatch.setattr(Workspace, "solve_scaled", stalling)
    with pytest.raises(StepError, match=r"short of convergence|passes the check"):
        Reference(projection()).solve([C])


def test_a_panic_falls_back_on_scs_and_ctrl_c_does_not(monkeypatch):
    def raising(error):
        def fail(*_, **__):
            raise error

        return fail

    plain = projection()
    solver = Reference(
        minimize(plain.objective.expr, *plain.constraints, cp.norm(plain.variables()[0]) <= 9)
    )
    panic = type("PanicException", (BaseException,), {})
    monkeypatch.setattr(clarabel, "DefaultSolver", raising(panic("broken")))
    solved = solver.solve([C])
    assert_close(solved.point[0], C.clip(min=0))
    assert_close(solved.objective, 4.0)
    monkeypatch.setattr(scs, "SCS", raising(ValueError("also broken")))
    with pytest.raises(StepError, match=r"panicked: broken.*also broken"):
        solver.solve([C])
    monkeypatch.setattr(clarabel, "DefaultSolver", raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        solver.solve([C])
    monkeypatch.undo()
    assert_close(solver.solve([C]).point[0], C.clip(min=0))


def test_the_far_ends_of_a_gaussian_kernel_do_not_spoil_the_scaling():
    kernel = 0.02 * np.exp(-((np.arange(120)[:, None] / 120 - np.arange(25) / 25) ** 2) / 0.003)
    w, goal = cp.Variable(25, nonneg=True), 60.0 * (abs(np.arange(120) - 60) < 22)
    cost = cp.sum_squares(kernel @ w - goal) + 1e-3 * cp.tv(w)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum_largest(kernel[:25] @ w, 5) <= 100])
    found = co.compile(problem).reference().objective
    assert found == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-7)
