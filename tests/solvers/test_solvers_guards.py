"""Odd programs, and each way in which a solver fails silently."""

import os
import signal
from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
import scs
from scipy import optimize

from cvxonline._errors import CompileError, InfeasibleError, StepError
from cvxonline._solvers import choice
from cvxonline._solvers.adapters import daqp_adapter, osqp_adapter, piqp_adapter
from cvxonline._solvers.choice import SOLVERS
from cvxonline._solvers.program import Cones, no_answer
from tests.solvers.solver_programs import INF, Solver, program, random_case, with_answer

Y = np.array([2.0, -2.0, 0.5])
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@pytest.fixture(autouse=True)
def nothing_prints(capfd):
    yield
    assert capfd.readouterr() == ("", "")


class Stream:
    """A prox that carries its warm, as the runtime does."""

    def __init__(self, made, solver):
        self.prox, self.numbers, self.warm = Solver(made[0], solver), made[1], None

    def __call__(self, y=Y, cap=None, **changes):
        changes = {name: np.array(value, float) for name, value in changes.items()}
        numbers = self.numbers._replace(**changes)
        x, self.warm, *_ = self.prox.prox(numbers, y, 1.0, self.warm, cap, None)
        return x


def assert_near(x, expected):
    np.testing.assert_allclose(x, expected, atol=1e-8)


def test_a_solver_that_cannot_take_the_program_is_refused():
    structure = random_case(0, "cones").structure
    for solver in ("DAQP", "OSQP"):
        with pytest.raises(CompileError, match=f"{solver} takes only linear.*'SCS'"):
            Solver(structure, solver)
    with pytest.raises(CompileError, match="Did you mean 'OSQP'"):
        Solver(structure, "OSPQ")


@every_solver
def test_no_constraints_at_all(solver):
    stream = Stream(program(3, q=1.0, P=np.eye(3)), solver)
    assert_near(stream(), (Y - 1) / 2)
    assert_near(stream(np.ones(3)), 0)


@every_solver
def test_bounds_go_to_and_from_infinity(solver):
    stream = Stream(program(3, np.eye(3), moving=True), solver)
    for low, high in [(-1, 1), (-INF, INF), (1, 1), (-INF, 0), (-1e25, 1e12), (-1, INF), (0, 1)]:
        assert_near(stream(lower=[low] * 3, upper=[high] * 3), np.clip(Y, low, high))
        assert_near(stream(x_lower=[low] * 3, x_upper=[high] * 3), np.clip(Y, low, high))


@every_solver
@pytest.mark.parametrize("names", [("lower", "upper"), ("x_lower", "x_upper")])
def test_impossible_bounds_are_infeasible_and_the_next_call_works(solver, names):
    stream = Stream(program(3, np.eye(3), -1, 1, moving=True), solver)
    for low, high in [(1, 0), (INF, INF), (-INF, -INF), (INF, 1), (1e-7, 0)]:
        assert_near(stream(), np.clip(Y, -1, 1))
        with pytest.raises(InfeasibleError):
            stream(cap=3, **{names[0]: [low, -1, -1], names[1]: [high, 1, 1]})
    rounded = stream(**{names[0]: [0.1 + 0.2] * 3, names[1]: [0.3] * 3})
    assert_near(rounded, 0.3)


@every_solver
def test_redundant_and_inconsistent_equalities(solver):
    A = np.array([[1.0, 1, 0], [0, 1, 1], [1, 2, 1], [2, 2, 0]])
    stream = Stream(program(3, A, A @ np.ones(3), A @ np.ones(3)), solver)
    for b in ([2, 2, 4.001, 4], [INF, 2, 4, 4]):
        assert_near(stream(), Y - np.linalg.pinv(A) @ A @ (Y - 1))
        with pytest.raises(InfeasibleError):
            stream(lower=b, upper=b)
    assert_near(Stream(program(3, np.eye(3), 1, 1, 0, 2), solver)(), 1)


@every_solver
def test_rows_that_are_zero_or_have_no_entries(solver):
    stream = Stream(program(3, np.diag([1.0, 0, 0]), [-1, 0, -1], [1, 0, 1]), solver)
    assert_near(stream(), [1, -2, 0.5])
    assert_near(stream(A=[0]), Y)
    for changes in ({"A": [0], "lower": [0.5, 0, -1]}, {"lower": [-1, 1, -1], "upper": [1, 1, 1]}):
        with pytest.raises(InfeasibleError):
            stream(**changes)
    assert_near(stream(A=[2]), [0.5, -2, 0.5])


@pytest.mark.parametrize(
    ("solver", "cap"), [*((name, None) for name in SOLVERS), ("DAQP", 1), ("DAQP", 2)]
)
def test_degenerate_moving_polyhedra_agree_with_a_linear_program(solver, cap):
    verdicts = set()
    for seed in range(12 if solver == "DAQP" else 3):
        rng = np.random.default_rng(seed)
        A = rng.integers(-1, 2, (5, 5)).astype(float)
        stream, rows = Stream(program(5, A, moving=True), solver), np.vstack((A, np.eye(5)))
        for _ in range(12):
            values, y = rows @ rng.integers(-1, 2, 5) / 10, rng.integers(-3, 4, 5) / 10
            values[rng.integers(10)] += rng.choice([0, 0, 0.3])
            lower, upper = values + rng.choice([0, 0, 0.1, INF], (2, 10)) * [[-1], [1]]
            polyhedron = optimize.LinearConstraint(rows, lower, upper)
            feasible = optimize.milp(0 * y, constraints=polyhedron, bounds=(-INF, INF)).success
            sides = dict(lower=lower[:5], upper=upper[:5], x_lower=lower[5:], x_upper=upper[5:])
            verdicts.add(feasible)
            try:
                x = [stream(y, cap, **sides) for _ in range(15 if cap else 1)][-1]
            except InfeasibleError:
                assert not feasible
                continue
            # x is the projection if it is feasible and no feasible point is further along y - x.
            best = optimize.milp(x - y, constraints=polyhedron, bounds=(x - 1, x + 1))
            assert feasible and (x - y) @ x <= best.fun + 1e-6
            assert (lower - 1e-8 <= rows @ x).all() and (rows @ x <= upper + 1e-8).all()
    assert verdicts == {True, False}


@pytest.mark.parametrize("solver", [None, "SCS", "CLARABEL"])
def test_a_ball_that_misses_a_box_is_infeasible(solver):
    made = program(3, x_lower=0, G=np.eye(4, 3, -1), offset=[1, 0, 0, 0], cones=Cones((4,)))
    stream = Stream(made, solver)
    with pytest.raises(InfeasibleError):
        stream(x_lower=[0.6] * 3)
    assert_near(stream(), np.array([2, 0, 0.5]) / np.hypot(2, 0.5))


@every_solver
def test_a_thin_distant_wedge_is_not_called_infeasible(solver):
    structure, numbers = program(2, np.array([[1e-5, 1], [1e-5, -1]]), 1.0)
    x, _, _, error, _ = Solver(structure, solver).prox(numbers, Y[:2], 1.0, None, None, 0)
    assert np.linalg.norm(x - [1e5, 0]) <= min(error + 1e-5, 1.0)


@every_solver
def test_a_bad_point_raises_and_poisons_nothing(solver):
    stream = Stream(program(3, x_lower=-1, x_upper=1), solver)
    for bad in (np.nan, INF):
        stream()
        with pytest.raises(StepError, match="not finite"):
            stream(np.array([bad, 0, 0]))
    assert_near(stream(-Y), np.clip(-Y, -1, 1))
    with pytest.raises(StepError, match="positive definite"):
        stream.prox.newton(stream.numbers, -np.eye(3), Y, None, None, None)


@every_solver
def test_strided_and_read_only_arrays_are_read_rightly_and_results_are_fresh(solver):
    def awkward(array):
        array = np.repeat(array, 2)[::2]
        array.flags.writeable = False
        return array

    case = random_case(0, "epigraph")
    numbers, prox = case.numbers._make(map(awkward, case.numbers)), Solver(case[0], solver)
    warm = None
    for _ in range(2):
        x, warm, *_ = prox.prox(numbers, awkward(case.y()), 1.0, warm, None, None)
        np.testing.assert_allclose(x, case.x, atol=1e-7)
        x[:] = np.nan
        answer = warm.start.answer
        warm = with_answer(warm, u=awkward(answer.u), y=awkward(answer.y))


@pytest.mark.parametrize("solver", ["DAQP", "OSQP", "SCS"])
def test_a_capped_call_does_not_repeat_the_last_success(solver):
    case = random_case(0, "polyhedron")
    prox = Solver(case.structure, solver)
    old, warm, *_ = prox.prox(case.numbers, case.y(), 1.0, None, None, None)
    x, _, *rest = prox.prox(case.numbers, -5 * case.y(), 1.0, warm, 1, None)
    assert rest == [1, INF, True] and np.linalg.norm(x - old) > 0.1


def test_clarabel_finishes_a_slow_solve_and_warms_the_next(monkeypatch):
    monkeypatch.setattr(choice, "AMPLE_ITERATIONS", 300)
    case = random_case(0, "cones")
    prox = Solver(case.structure)
    x, warm, _, error, _ = prox.prox(case.numbers, case.y(), 1.0, None, None, None)
    assert np.linalg.norm(x - case.x) <= error < 1e-5
    assert_near(prox.prox(case.numbers, case.y(), 1.0, warm, 2, None)[0], case.x)


def test_a_daqp_failure_falls_back(monkeypatch):
    case = random_case(0, "polyhedron")
    stream = Stream(case, None)
    with monkeypatch.context() as patch:
        patch.setattr(
            daqp_adapter.Daqp, "solve", lambda _, program, *__: no_answer(program.structure)
        )
        assert_near(stream(case.y()), case.x)
    assert_near(stream(case.y()), case.x)
    assert stream.prox.name == "DAQP"


@pytest.mark.parametrize("status", [scs.INFEASIBLE, scs.UNBOUNDED_INACCURATE, scs.INDETERMINATE])
def test_a_false_failure_of_scs_is_not_believed(monkeypatch, status):
    solve = scs.SCS.solve

    def lie(*arguments):
        solution = solve(*arguments)
        solution["info"]["status_val"], solution["x"][:] = status, np.nan
        return solution

    monkeypatch.setattr(scs.SCS, "solve", lie)
    case = random_case(0, "cones")
    np.testing.assert_allclose(Stream(case, "SCS")(case.y(), cap=2), case.x, atol=1e-5)


def test_a_panic_in_clarabel_is_a_step_error_if_no_other_solver_helps(monkeypatch):
    class PanicException(BaseException):
        pass

    def panic(*_):
        raise PanicException("assertion failed")

    stream = Stream(program(3, x_lower=0), "CLARABEL")
    with monkeypatch.context() as patch, pytest.raises(StepError, match="assertion failed"):
        patch.setattr(clarabel, "DefaultSolver", panic)
        assert_near(Stream(program(3, x_lower=0), "CLARABEL")(), np.maximum(Y, 0))
        for other in (daqp_adapter.Daqp, piqp_adapter.Piqp, osqp_adapter.Osqp):
            patch.setattr(other, "solve", lambda _, program, *__: no_answer(program.structure))
        stream()
    assert_near(stream(), np.maximum(Y, 0))


@pytest.mark.parametrize("solver", ["OSQP", "SCS"])
def test_a_swallowed_interrupt_is_sent_again(monkeypatch, solver):
    def send(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "kill", send), monkeypatch.setattr(signal, "raise_signal", send)

    class Interrupted(osqp_adapter.osqp.OSQPSolver):
        info = SimpleNamespace(status_val=int(osqp_adapter.osqp.osqp_status_type.OSQP_SIGINT))

    stream = Stream(program(3, x_lower=0), solver)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(osqp_adapter.osqp, "OSQPSolver", Interrupted)
        patch.setattr(scs.SCS, "solve", lambda *_: {"info": {"status_val": scs.SIGINT}})
        stream()
    assert_near(stream(), np.maximum(Y, 0))
