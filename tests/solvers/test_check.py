"""Every answer is checked, whichever solver gave it, and a conflict is traced to its source."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import optimize

import cvxonline as co
from benchmarks.field_models import exact
from cvxonline._solvers import choice
from cvxonline._solvers.program import Answer, Claim
from tests.native.marks import IN_C
from tests.spies import named_solver, replace_solve, watch_solvers

# For parameters p and q, two constraints that hold together at (1, -1), and not at (1, 20).
CONFLICTS = {
    "linear rows": lambda x, p, q: [x[0] + 2 * x[1] <= p, 2 * x[0] + 4 * x[1] >= q],
    "row and bounds": lambda x, p, q: [x[:2] <= p, x[0] + 2 * x[1] >= q],
    "equality and bounds": lambda x, p, q: [x[:2] <= p, x[0] + 2 * x[1] == q],
    "merged bounds": lambda x, p, q: [x[:2] <= p, x[1:3] >= q],
    "norm": lambda x, p, q: [cp.norm(x[:2]) <= p, x[0] + 2 * x[1] >= q],
    "exp": lambda x, p, q: [cp.exp(x[0]) + cp.exp(x[1]) <= p, x[0] + 2 * x[1] >= 5 * q],
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_a_conflict_names_its_constraints_and_no_others(name):
    x = cp.Variable(4, name="x")
    names = {"ceiling": 1, "demand": -1, "spare_row": 500, "spare_bound": 900}
    p, q, row, bound = (cp.Parameter(name=label, value=value) for label, value in names.items())
    # Bounds on one entry are merged into one row, and are named together.
    unrelated = [x[1] + x[2] - 3 * x[3] <= row, (x[2:] if "bounds" in name else x) <= bound]
    constraints = [unrelated[0], *CONFLICTS[name](x, p, q), unrelated[1]]
    tracker = co.compile(
        cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), constraints), closed_form=False
    )
    for _ in ("cold", "warm"):
        with pytest.raises(co.InfeasibleError) as raised:
            tracker.step({q: 20})
        assert [label for label in names if label in str(raised.value)] == ["ceiling", "demand"]
        assert tracker.step({q: -1}).violation < 1e-6


def program_for(solver):
    """Return an LP, or a QP if the solver takes one, and its function from k to a tick."""
    rng = np.random.default_rng(0)
    x, price = cp.Variable(5, name="x"), cp.Parameter(5, name="price")
    cost = price @ x
    if choice.SOLVERS[solver].takes != "linear":
        cost += cp.sum_squares(rng.standard_normal((3, 5)) @ x) / 4
    limits = [rng.standard_normal((6, 5)) @ x <= 1, x >= -2, x <= 2]
    problem = cp.Problem(cp.Minimize(cost), limits)
    return problem, lambda k: {"price": 3 * np.sin(np.arange(1, 6) + 0.7 * k)}


def solved(answer, **changes):
    return answer._replace(claim=Claim.SOLVED, **changes)


# Each takes the solver's own `solve`, and then that function's arguments.
LIES = {
    "a point nearby": lambda solve, *given: solved(a := solve(*given), u=0.999 * a.u),
    "the origin": lambda solve, *given: solved(a := solve(*given), u=0 * a.u, y=0 * a.y),
    "not a number": lambda solve, *given: solved(a := solve(*given), u=np.nan * a.u),
    "the answer for other costs": lambda solve, p, *rest: solved(solve(p._replace(q=-p.q), *rest)),
    "the answer for wider sides": lambda solve, p, *rest: solved(
        solve(p._replace(lower=1.01 * p.lower, upper=1.01 * p.upper), *rest)
    ),
    "infeasible": lambda solve, *given: solve(*given)._replace(claim=Claim.INFEASIBLE),
    "infeasible, with no proof": lambda solve, *given: (a := solve(*given))._replace(
        claim=Claim.INFEASIBLE, y=0 * a.y
    ),
    "unbounded": lambda solve, *given: solve(*given)._replace(claim=Claim.UNBOUNDED),
}


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("solver", choice.SOLVERS)
def test_a_solver_that_lies_is_not_believed(solver, lie, monkeypatch):
    problem, tick = program_for(solver)
    expected = [exact(problem, tick(k))["x"] for k in range(3)]
    tracker = co.compile(problem, tol=1e-6, prox_solver=solver)
    for k in range(3):  # it lies from cold, tells the truth, and lies when warm
        with monkeypatch.context() as patch:
            if k != 1:
                replace_solve(patch, solver, LIES[lie])
            calls = watch_solvers(patch)
            step = tracker.step(tick(k))
        assert calls[0] == solver
        assert step.status == "ok"
        assert_allclose(step["x"], expected[k], atol=1e-5)


def test_when_every_solver_lies_the_tick_fails_and_blames_no_constraint(monkeypatch):
    problem, tick = program_for("DAQP")
    tracker = co.compile(problem, tol=1e-6, native=False)
    for solver in choice.SOLVERS:
        replace_solve(monkeypatch, solver, LIES["infeasible"])
    with pytest.raises(co.StepError, match="No solver"):
        tracker.step(tick(0))


def test_a_new_solver_is_one_class_and_one_line(monkeypatch):
    class Linprog:
        runs = 0

        def __init__(self, structure):
            self.pattern = structure.A

        def solve(self, program, start, request):
            Linprog.runs += 1
            A, sides = self.pattern.dense(program.A), np.append(program.upper, -program.lower)
            kept, y = np.isfinite(sides), np.zeros(len(sides))
            rows = np.vstack([A, -A])[kept]
            result = optimize.linprog(program.q, rows, sides[kept], bounds=(None, None))
            y[kept] = -result.ineqlin.marginals
            return Answer(Claim.SOLVED, result.x, y[: len(A)] - y[len(A) :], result.nit)

    others = watch_solvers(monkeypatch)
    monkeypatch.setitem(choice.SOLVERS, "LINPROG", choice.Solver(Linprog, "active set", "linear"))
    problem, tick = program_for("LINPROG")
    tracker = co.compile(problem, prox_solver="LINPROG")
    for k in range(3):
        step = tracker.step(tick(k))
        assert step.status == "ok"
        assert_allclose(step["x"], exact(problem)["x"], atol=1e-7)
    assert named_solver(tracker) == "LINPROG"
    assert Linprog.runs >= 3
    assert others == []


@pytest.mark.parametrize("moving", ["costs", "sides", "matrix", "costs sides matrix"])
def test_highs_follows_a_linear_program(moving, monkeypatch):
    rng = np.random.default_rng(1)
    x, c, b = cp.Variable(12, name="x"), cp.Parameter(12), cp.Parameter(8)
    A, top, gain = cp.Parameter((8, 12)), cp.Parameter(12), cp.Parameter()
    limits = [A @ x <= b, cp.sum(x) == 1, x >= -1, x <= top, gain * x[0] <= 0.2]
    problem = cp.Problem(cp.Minimize(c @ x), limits)
    tracker, calls = co.compile(problem, prox_solver="HIGHS"), watch_solvers(monkeypatch)
    for k in range(8):
        if not k or "costs" in moving:
            c.value = rng.standard_normal(12)
        if not k or "sides" in moving:
            b.value, top.value = rng.uniform(1, 2, 8), rng.uniform(0.5, 2, 12)
        if not k or "matrix" in moving:  # entries vanish, and a bound changes sides
            A.value = rng.standard_normal((8, 12)) * (rng.random((8, 12)) < 0.6)
            gain.value = k % 3 - 1
        step = tracker.step()
        assert step.status == "ok"
        assert_allclose(step[x], exact(problem)["x"], atol=1e-6)
    assert set(calls) == {"HIGHS"}


def from_kkt_conditions(seed, size, rank, active, weak=0, repeated=0, spread=0):
    """Return a QP, its variable, a function that judges a point, and the least objective.

    Of the `active` inequalities, `weak` have a zero multiplier and `repeated` are sums of others.
    The units of rows and columns span `spread` powers of ten.
    """
    rng = np.random.default_rng(seed)
    best, F = rng.standard_normal(size), rng.standard_normal((rank, size))
    E, G = rng.standard_normal((size // 10, size)), rng.standard_normal((2 * size, size))
    G[:repeated] = G[repeated : 2 * repeated] + G[active - repeated : active]
    y, slack = rng.uniform(0.5, 2, (2, len(G)))
    y[active - weak :], slack[:active] = 0, 0
    q = -(F.T @ F @ best + G.T @ y + E.T @ rng.standard_normal(len(E)))
    units, rows = (10 ** (spread * rng.uniform(-0.5, 0.5, count)) for count in (size, len(G)))
    x, h = cp.Variable(size), G @ best + slack
    cost = cp.sum_squares(F / units @ x) / 2 + q / units @ x
    limits = [rows[:, None] * G / units @ x <= rows * h, E / units @ x == E @ best]

    def judged(point):
        z = point / units
        violation = max((G @ z - h).max(), abs(E @ (z - best)).max())
        return norm(F @ z) ** 2 / 2 + q @ z, violation, norm(z - best) / norm(best)

    return cp.Problem(cp.Minimize(cost), limits), x, judged, judged(best * units)[0]


HARD = {
    "weakly active": {"size": 30, "rank": 30, "active": 20, "weak": 10},
    "more active rows than variables": {"size": 30, "rank": 30, "active": 50, "repeated": 10},
    "singular": {"size": 30, "rank": 5, "active": 10},
    "linear and degenerate": {"size": 30, "rank": 1, "active": 45, "weak": 15, "repeated": 5},
    "badly scaled": {"size": 30, "rank": 30, "active": 15, "spread": 8},
    "all at once": {"size": 40, "rank": 8, "active": 30, "weak": 8, "repeated": 5, "spread": 6},
    "larger": {"size": 120, "rank": 30, "active": 70, "weak": 20, "repeated": 10, "spread": 4},
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("seed", range(3))
def test_a_hard_qp_is_solved_in_one_tick(name, seed):
    shape = HARD[name]
    problem, x, judged, least = from_kkt_conditions(seed, **shape)
    step = co.compile(problem, tol="auto").step()
    value, violation, distance = judged(step[x])
    assert step.status == "ok"
    assert value == pytest.approx(least, rel=1e-6)
    assert violation < 1e-5
    if shape["rank"] == shape["size"]:  # so the minimiser is unique
        assert distance < 1e-4


@pytest.mark.parametrize("rounding", [1e-17, 1e-14, 4e-12])
@pytest.mark.parametrize("seed, demand", [(0, 0), (0, 1e3), (3, 0), (11, 0)])
def test_right_sides_that_are_rounded_zeros_do_not_set_the_units(rounding, seed, demand):
    rng, n = np.random.default_rng(seed), 120
    A = rng.standard_normal((50, n)) * (rng.random((50, n)) < 0.08)
    x, cost = cp.Variable(n), rng.standard_normal(n) * (np.arange(n) >= 10)

    def problem(b):
        limits = [A @ x == b, x >= 0, x <= 1e4, cp.sum(x[:30]) >= demand]
        return cp.Problem(cp.Minimize(cp.sum_squares(x[:20]) + cost @ x), limits)

    step = co.compile(problem(rounding * rng.standard_normal(50)), tol="auto").step()
    assert step.status == "ok"
    assert step.objective == pytest.approx(problem(0).solve(solver=cp.CLARABEL), rel=1e-6)


def test_multipliers_that_cancel_do_not_hide_the_cost(monkeypatch):
    def lie(solve, program, *rest):
        rows = program.structure.A.dense(program.A)
        y = 1e12 * np.linalg.svd(rows)[0][:, -1]
        y *= np.sign(y[~program.structure.equality])
        return solved(solve(program, *rest), u=np.zeros(2), y=y)

    replace_solve(monkeypatch, "CLARABEL", lie)
    x = cp.Variable(2)
    cost = cp.sum_squares(x - [1, -1])
    problem = cp.Problem(cp.Minimize(cost), [x[0] + x[1] == 0, x[0] + x[1] <= 0])
    step = co.compile(problem, tol="auto", prox_solver="CLARABEL").step()
    assert_allclose(step[x], [1, -1], atol=1e-6)


@pytest.mark.parametrize("ridge", [1, 1e-2, 1e-7])
@pytest.mark.parametrize("kink", [cp.abs, cp.pos, lambda r: cp.maximum(2 * r, -r - 1)])
@pytest.mark.parametrize("native", [False, IN_C])
def test_one_solver_follows_kinks_whose_weights_may_vanish(native, kink, ridge, monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(6)
    goal, weights = cp.Parameter(4), cp.Parameter(5, nonneg=True)
    cost = cp.sum_squares(rng.standard_normal((4, 6)) @ x - goal) + ridge * cp.sum_squares(x)
    cost += weights @ kink(rng.standard_normal((5, 6)) @ x - 0.3)
    problem = cp.Problem(cp.Minimize(cost), [budget := cp.sum(x) == 1, x >= -1])
    tracker, calls = co.compile(problem, tol="auto", native=native), watch_solvers(monkeypatch)
    for _ in range(10):
        step = tracker.step({goal: rng.standard_normal(4), weights: rng.integers(0, 3, 5)})
        exact(problem)
        assert step.objective == pytest.approx(problem.value, rel=1e-8, abs=1e-10)
        assert step.dual(budget) == pytest.approx(budget.dual_value, abs=1e-6)
    # With almost no ridge, whether an answer passes the check can turn on the processor's rounding.
    others = [name for name in calls if name != "DAQP"]
    assert not calls if native else len(others) <= (ridge < 1e-6)


def test_a_precaution_that_every_tick_needs_is_remembered(monkeypatch):
    """A beamformer nulls a strong jammer, so its objective is far below its terms."""
    w, root = cp.Variable(12, complex=True), cp.Parameter((12, 12), complex=True)
    wanted = np.exp(0.3j * np.arange(12))
    gain = cp.real(wanted.conj() @ w) >= 1 + 0.3 * cp.norm(w)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ w)), [gain])
    tracker, calls = co.compile(problem, tol="auto"), watch_solvers(monkeypatch)
    for k in range(8):
        jammer = np.exp((2 + 0.01 * k) * 1j * np.arange(12))
        covariance = np.eye(12) + 1e3 * np.outer(jammer, jammer.conj())
        calls.clear()
        step = tracker.step({root: np.linalg.cholesky(covariance).conj().T})
    assert calls == ["CLARABEL"]
    assert step.objective == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
