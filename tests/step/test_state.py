"""What a run remembers of failed methods and solvers is state, like its iterate."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import cvxonline as co
from benchmarks.field_models import exact
from cvxonline._prox.blocks import KernelBlock, SolverBlock
from cvxonline._solvers.program import no_answer
from tests.fixtures.checkpoint_files import rewrite
from tests.fixtures.runs import cone, path, polytope, start
from tests.spies import methods, named_solver, replace_solve, watch_solvers


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(params=["file", "pickle"])
def copied(request, file):
    """A function that carries a run to a new tracker, given one compiled in the same way."""

    def through_a_file(tracker, new):
        tracker.save(file)
        new.restore(file)
        return new

    if request.param == "file":
        return through_a_file
    return lambda tracker, new: pickle.loads(pickle.dumps(tracker))


def moving_rows():
    """So large that factoring it again at each tick, as DAQP must, does not pay."""
    rng = np.random.default_rng(0)
    rows, y = rng.random((4, 260)), rng.standard_normal(260)
    x, G, h = cp.Variable(260, name="x"), cp.Parameter((4, 260), name="G"), cp.Parameter(name="h")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [G @ x <= h, x >= 0])
    return problem, lambda k: {"G": rows + 0.001 * k, "h": 1}


def linear_program():
    """Large enough to go to HiGHS, and with ties, so that the basis decides the answer."""
    rng = np.random.default_rng(1)
    x, price = cp.Variable(30, name="x"), cp.Parameter(30, name="price")
    room, rows = cp.Parameter(name="room"), rng.integers(0, 2, (12, 30))
    problem = cp.Problem(cp.Maximize(price @ x), [rows @ x <= room, x >= 0, x <= 1])
    return problem, lambda k: {"price": np.round(2 + np.sin(np.arange(30) + 0.2 * k)), "room": 3}


def singular():
    problem, tick = polytope()
    x, b = problem.var_dict["x"], problem.param_dict["b"]
    cost = cp.sum_squares(x[:2] + x[2:4] - b[:2] / 4)
    return cp.Problem(cp.Minimize(cost), problem.constraints), tick


def ill_conditioned():
    """Gradient steps cannot reach `tol`. No point is feasible once `floor` exceeds 1."""
    rng = np.random.default_rng(2)
    A = rng.standard_normal((120, 80)) * np.geomspace(1, 1e-3, 80)
    x, b, floor = cp.Variable(80, name="x"), cp.Parameter(120, name="b"), cp.Parameter(name="floor")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= floor, x <= 1])
    return problem, lambda k: {"b": np.sin(np.arange(120) + 0.1 * k), "floor": -1}


def several(count, model, **options):
    """Return some trackers of one model, and then its function from k to a tick."""
    return *(co.compile(model()[0], **options) for _ in range(count)), model()[1]


def break_solver(monkeypatch, name):
    replace_solve(monkeypatch, name, lambda honest, program, *_: no_answer(program.structure))


@pytest.mark.parametrize(
    ("model", "options", "solver"),
    [
        (linear_program, {"prox_solver": "HIGHS"}, "HIGHS"),
        (polytope, {"prox_solver": "PIQP"}, "PIQP"),
        (singular, {"prox_solver": "PIQP", "tol": "auto"}, "PIQP"),
        (singular, {"prox_solver": "CLARABEL", "tol": 1e-6}, "CLARABEL"),
        (cone, {"tol": "auto", "native": False}, "CLARABEL"),
        (singular, {"prox_solver": "DAQP", "tol": "auto"}, "DAQP"),
    ],
)
def test_a_restored_run_carries_on_identically(model, options, solver, copied, monkeypatch):
    tracker, new, tick = several(2, model, **options)
    path(tracker, tick, 0, 4)
    restored, calls = copied(tracker, new), watch_solvers(monkeypatch)
    for k in range(4, 12):
        expected, found = tracker.step(tick(k)), restored.step(tick(k))
        assert_allclose(found["x"], expected["x"], atol=1e-12, rtol=0)
        assert (found.k, found.prox_iters) == (expected.k, expected.prox_iters)
    assert set(calls) == {solver}


def test_a_restored_capped_run_keeps_its_change_of_solver(copied):
    tracker, new, tick = several(2, moving_rows, prox_iters=5)
    path(tracker, tick, 0, 8)
    restored = copied(tracker, new)
    assert named_solver(restored) == named_solver(tracker)
    assert_allclose(path(restored, tick, 8, 11), path(tracker, tick, 8, 11), atol=1e-10)


def test_explain_names_the_solver_of_each_next_tick(monkeypatch):
    tracker, tick = several(1, moving_rows, prox_iters=5)
    calls = watch_solvers(monkeypatch)
    for k in range(9):
        named = named_solver(tracker)
        calls.clear()
        tracker.step(tick(k))
        assert calls[0] == named


def test_no_tick_raises_a_compile_error():
    """OSQP cannot take the ball, which has a closed form until `tol` hands over to a solver."""
    A = np.random.default_rng(0).standard_normal((10, 10)) * np.geomspace(1, 1e-3, 10)
    x = cp.Variable(10, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1)), [cp.norm(x) <= 5])
    step = co.compile(problem, tol=1e-6, prox_solver="OSQP").step()

    def ridge(weight):
        return np.linalg.solve(A.T @ A + weight * np.eye(10), A.sum(axis=0))

    multiplier = optimize.brentq(lambda weight: norm(ridge(weight)) - 5, 0, 10, xtol=1e-16)
    assert norm(step[x] - ridge(multiplier)) <= 1e-6


@pytest.mark.parametrize("options", [{}, {"tol": "auto"}])
def test_a_solver_that_failed_twice_is_left_out(options, copied, monkeypatch):
    (tracker, new, tick), (problem, _) = several(2, polytope, native=False, **options), polytope()
    tracker.step(tick(0))
    first = named_solver(tracker)
    break_solver(monkeypatch, first)
    calls = watch_solvers(monkeypatch)
    for k in (1, 2):
        assert named_solver(tracker) == first
        assert tracker.step(tick(k)).status == "ok"
    second, restored = named_solver(tracker), copied(tracker, new)
    assert named_solver(restored) == second != first
    calls.clear()
    found = path(restored, tick, 3, 8)
    assert calls[0] == second
    assert_allclose(found, path(tracker, tick, 3, 8), atol=1e-12, rtol=0)
    assert first not in calls
    if options:
        assert_allclose(found[-1], exact(problem, tick(7))["x"], atol=1e-5)


def test_a_failed_tick_does_not_count_against_a_solver(monkeypatch):
    tracker, twin, tick = several(2, polytope, tol="auto", native=False)
    tracker.step(tick(0)), twin.step(tick(0))
    first = named_solver(tracker)
    with monkeypatch.context() as patch:
        break_solver(patch, first)
        tracker.step(tick(1)), twin.step(tick(1))
        for _ in range(3):
            with pytest.raises(co.InfeasibleError):
                tracker.step({**tick(2), "demand": 6})
    assert named_solver(tracker) == first
    assert_allclose(path(tracker, tick, 2, 6), path(twin, tick, 2, 6), atol=1e-12, rtol=0)


def test_a_method_that_failed_twice_is_left_out(copied):
    tracker, new, tick = several(2, ill_conditioned, tol=1e-6, native=False)
    problem, _ = ill_conditioned()
    tracker.step(tick(0))
    (first, *others), left_out = methods(tracker)
    assert left_out == []
    tracker.step(tick(1))
    restored = copied(tracker, new)
    assert methods(restored) == methods(tracker) == (others, [first])
    for k in range(2, 5):
        expected, found = tracker.step(tick(k)), restored.step(tick(k))
        assert (found.status, found.steps) == ("ok", 1)
        assert_allclose(found["x"], expected["x"], atol=1e-12, rtol=0)
    assert_allclose(found["x"], exact(problem, tick(4))["x"], atol=1e-5)
    tracker.reset()
    assert methods(tracker) == ([first, *others], [])


def test_a_failed_tick_does_not_count_against_a_method():
    tracker, twin, tick = several(2, ill_conditioned, tol=1e-6)
    tracker.step(tick(0)), twin.step(tick(0))
    for _ in range(3):
        with pytest.raises(co.InfeasibleError):
            tracker.step({**tick(1), "floor": 2})
    assert methods(tracker) == methods(twin)
    assert methods(tracker)[1] == []
    assert_allclose(path(tracker, tick, 1, 4), path(twin, tick, 1, 4), atol=1e-12, rtol=0)


@pytest.mark.parametrize("name", ["overlap", "capped OSQP"])
def test_a_warm_start_outlives_the_wording_of_its_method(name, file, monkeypatch):
    _, tracker, tick = start(name)
    path(tracker, tick, 0, 4)
    tracker.save(file)
    expected, build = path(tracker, tick, 4, 7), KernelBlock.__init__

    def reworded(self, *arguments, **keywords):
        build(self, *arguments, **keywords)
        self.method = "other words"

    monkeypatch.setattr(KernelBlock, "__init__", reworded)
    monkeypatch.setattr(SolverBlock, "describe", lambda *_: "other words")
    _, later, _ = start(name)
    later.restore(file)
    assert "other words" in later.explain()
    assert_array_equal(path(later, tick, 4, 7), expected)
    rewrite(file, later, lambda state: state["warm starts"].clear())
    later.restore(file)
    assert abs(path(later, tick, 4, 7) - expected).max() > 1e-5
