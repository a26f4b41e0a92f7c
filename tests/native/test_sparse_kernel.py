"""The sparse kernel's answers against Clarabel's, and what it does where it has none."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from benchmarks import field_models
from cvxonline._native.conic import elimination
from tests.native.cone_models import MODELS, ROWS, SIZE, accurately, build, values
from tests.native.marks import needs_c

pytestmark = [needs_c, pytest.mark.usefixtures("sparse_only")]


@pytest.mark.parametrize(
    "name", ["descent", "factor_portfolio", "retirement", "cvar", "trend", "experts", "kelly"]
)
def test_the_field_models_are_native_and_right(name):
    problem, ticks = field_models.MODELS[name](seed=2)
    tracker = co.compile(problem, tol="auto")
    steps = [tracker.step(tick) for tick in ticks]
    assert np.mean([step.is_native for step in steps]) >= 0.95
    for step, tick in list(zip(steps, ticks))[::13]:
        field_models.exact(problem, tick)
        assert step.status == "ok"
        assert step.objective == pytest.approx(problem.value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("origin, unit", [(0, 1), (1e6, 1), (0, 1e-6), (3e9, 1e4)])
@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_row_through_jumps_at_any_offset_and_in_any_units(name, origin, unit):
    (problem, p), (plain, plain_p) = build(name, origin, unit), build(name)
    tracker = co.compile(problem, tol="auto", native=True)
    steps = [tracker.step({p: values(k)}) for k in range(24)]
    assert np.mean([step.is_native for step in steps]) >= (0.9 if origin else 1)
    for k in (0, 9, 10, 23):
        plain_p.value = values(k)
        assert steps[k].status == "ok"
        rounding = 1e-11 * origin / unit
        assert steps[k].objective == pytest.approx(accurately(plain), rel=1e-7, abs=1e-7 + rounding)
        assert steps[k].violation <= 1e-7


@pytest.mark.parametrize("name", MODELS)
def test_dual_values_are_clarabels(name):
    problem, p = build(name)
    tracker = co.compile(problem, tol="auto", native=True)
    step = [tracker.step({p: values(k)}) for k in range(3)][-1]
    accurately(problem)
    assert step.is_native
    for constraint in problem.constraints:
        ours, theirs = step.dual(constraint), constraint.dual_value
        if isinstance(theirs, list):
            ours, theirs = (np.hstack([np.ravel(part) for part in d]) for d in (ours, theirs))
        assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["quadratic", "long cone", "short cones", "exponentials"])
def test_it_is_the_prox_of_a_plain_step_and_prox_error_is_true(name):
    x, p = cp.Variable(SIZE), cp.Parameter(SIZE, value=values(0))
    constraints, centre = MODELS[name](x, p)[1], cp.Parameter(SIZE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 9 * p) / 2), constraints)
    projection = cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), constraints)
    tracker, before = co.compile(problem, step_size=0.5, native=True), np.zeros(SIZE)
    assert "the prox on the sparse interior-point kernel" in tracker.explain()
    for k in range(8, 12):
        step = tracker.step({p: values(k)})
        centre.value, before = (before + 9 * values(k)) / 2, step[x]
        best = accurately(projection)
        assert step.is_native and step.status == "ok"
        assert step.prox_error <= 1e-4 and step.violation <= 1e-8
        assert np.linalg.norm(step[x] - x.value) <= step.prox_error + 2e-4
        assert np.sum((step[x] - centre.value) ** 2) == pytest.approx(best, rel=1e-7)


def test_a_numeric_tol_is_met_on_a_curved_boundary():
    x, p = cp.Variable(SIZE), cp.Parameter(SIZE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 3 * p)), [cp.norm(x) <= 1])
    tracker = co.compile(problem, tol=1e-9, closed_form=False, native=True)
    for k in range(12):
        step = tracker.step({p: values(k)})
        assert step.is_native
        assert np.linalg.norm(step[x] - values(k) / np.linalg.norm(values(k))) <= 1e-9


def test_an_entropy_whose_entries_are_tiny():
    x, loss = cp.Variable(5), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(loss @ x - cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    tracker = co.compile(problem, tol="auto", native=True)
    for spread in (1, 2, 5, 10, 10.1, 1):
        step = tracker.step({loss: spread * np.arange(5)})
        weights = np.exp(-loss.value)
        assert step.is_native
        assert_allclose(step[x], weights / weights.sum(), atol=1e-6)


def test_a_poisson_likelihood_with_counts_of_zero():
    rate, counts = cp.Variable(6), cp.Parameter(6, nonneg=True)
    cost = cp.sum(cp.kl_div(counts, rate))
    problem = cp.Problem(cp.Minimize(cost), [rate[::2] == rate[1::2]])
    tracker = co.compile(problem, tol="auto", native=True)
    for seen in ([1, 3, 0, 2, 5, 5], [0, 4, 0, 1, 5, 6], [2, 4, 1, 1, 0, 6]):
        step = tracker.step({counts: np.array(seen, float)})
        assert step.is_native
        assert_allclose(step[rate][::2], np.reshape(seen, (3, 2)).mean(axis=1), rtol=1e-4)


@pytest.mark.parametrize("first", [1e-12, 1e12])
@pytest.mark.parametrize("name", ["linear", "short cones"])
def test_a_column_whose_size_changes_enormously(name, first):
    x, p, gains = cp.Variable(SIZE), cp.Parameter(SIZE, value=values(0)), cp.Parameter(SIZE)
    cost, rules = MODELS[name](cp.multiply(gains, x), p)
    problem = cp.Problem(cp.Minimize(cost), rules)
    tracker = co.compile(problem, tol="auto", native=True)
    tracker.step({gains: np.append(first, np.ones(SIZE - 1))})
    step = tracker.step({gains: np.ones(SIZE), p: values(1)})
    assert step.is_native and step.violation <= 1e-8
    assert step.objective == pytest.approx(accurately(problem), rel=1e-7)


@pytest.mark.parametrize("rows", [5, 8])
def test_answers_do_not_run_away_where_the_minimisers_are_unbounded(rows):
    rng, x, shift, q = np.random.default_rng(1), cp.Variable(8), cp.Parameter(3), cp.Parameter(8)
    A = rng.normal(size=(rows, 8))
    rules = [cp.ExpCone(*(A[i] @ x + shift[i] for i in range(3))), A[3:] @ x <= 1]
    tracker = co.compile(cp.Problem(cp.Minimize(q @ x), rules), tol="auto", native=True)
    for r in rng.uniform(-4, 0, 200):
        y = np.array([-1, r - 1, np.exp(-r)])  # on the boundary of the dual cone
        step = tracker.step({shift: rng.normal(size=3), q: y @ A[:3]})
        assert step.objective == pytest.approx(-y @ shift.value, abs=1e-6 * y[2])


def test_a_bound_that_moves_away_does_not_take_the_answer_along():
    x, low, aim = cp.Variable(3), cp.Parameter(), np.arange(3.0)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - aim)), [x >= low, cp.norm(x) <= 10])
    tracker = co.compile(problem, tol="auto", native=True)
    for value in (0.0, -1.0, 0.0, -1.0):
        assert_allclose(tracker.step({low: value})[x], aim, atol=1e-9)


@pytest.mark.parametrize("size", [1e-6, 1.0, 3e5, 1e10])
@pytest.mark.parametrize("cost, power", [(lambda x: -cp.log(x), 1), (cp.inv_pos, 0.5)])
def test_shares_of_a_budget_of_any_size(cost, power, size):
    x, budget, weights = cp.Variable(3), cp.Parameter(), np.array([1.0, 2.0, 2.0])
    problem = cp.Problem(cp.Minimize(weights @ cost(x)), [cp.sum(x) <= budget])
    tracker, shares = co.compile(problem, tol="auto"), weights**power / sum(weights**power)
    for growth in (1, 1.01, 1.1, 10):
        assert_allclose(tracker.step({budget: growth * size})[x], growth * size * shares, rtol=1e-4)


@pytest.mark.parametrize("price", [1e6, 1e12])
def test_an_idle_slacks_price_hides_no_move(price):
    x, aim, slack = cp.Variable(3), cp.Parameter(3), cp.Variable(nonneg=True)
    cost = cp.sum_squares(x - aim) + price * slack
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 10 + slack]), tol="auto")
    for k in range(5):
        assert_allclose(tracker.step({aim: np.arange(3) + 1e-4 * k})[x], aim.value, atol=1e-7)


def test_holdings_that_are_a_solvers_rounding_away_from_their_bounds():
    rng, w, gain, held = (
        np.random.default_rng(0),
        cp.Variable(100),
        cp.Parameter(100),
        cp.Parameter(100),
    )
    risk = np.vstack([0.004 * rng.normal(size=(8, 100)), np.diag(rng.uniform(0.005, 0.02, 100))])
    rules = [cp.sum(w) == 1, w >= 0, w <= 0.1, cp.norm(risk @ w) <= 0.004]
    problem = cp.Problem(cp.Maximize(gain @ w - 5e-4 * cp.norm1(w - held)), rules)
    gain.value, held.value = 5e-4 * rng.normal(size=100), np.full(100, 0.01)
    tracker, natives = co.compile(problem), 0
    for _ in range(20):
        step = tracker.step({gain: 0.95 * gain.value + 1.5e-4 * rng.normal(size=100)})
        assert step.objective == pytest.approx(problem.solve(cp.CLARABEL), abs=1e-8)
        natives, held.value = natives + step.is_native, w.value
    assert natives >= 19


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: cp.log_sum_exp(ROWS @ x) <= 3.3,
        lambda x: cp.sum(cp.rel_entr(x, 1 / SIZE)) <= 0.9,
        lambda x: cp.sum(cp.log(x + 0.2)) >= -10.5,
    ],
)
def test_an_exponential_cone_that_is_often_idle(rule):
    x, p = cp.Variable(SIZE), cp.Parameter(SIZE)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p / 3)), [cp.sum(x) == 1, rule(x)])
    tracker = co.compile(problem, tol="auto", native=True)
    for k in range(0, 60, 3):
        step = tracker.step({p: values(k)})
        assert step.is_native and step.objective == pytest.approx(accurately(problem), abs=1e-7)


def test_bounds_are_met_exactly_and_may_be_infinite():
    x, aim, top = cp.Variable(4), cp.Parameter(4), cp.Parameter(4)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - aim)), [x >= 0.1, x <= top, x[0] <= x[3]])
    tracker = co.compile(problem, tol="auto", native=True)
    for limit, expected in [(0.7, 0.7), (np.inf, 5.0), (0.3, 0.3)]:
        step = tracker.step({aim: np.array([-1, 5, 0.2, 0.25]), top: np.array([1, limit, 1, 1])})
        assert step.is_native
        assert_allclose(step[x], [0.1, expected, 0.2, 0.25], rtol=1e-12)
        assert step[x][0] == 0.1 and step[x][1] <= limit


@pytest.mark.parametrize(
    "error, tick",
    [(co.InfeasibleError, {"radius": 0.5}), (co.StepError, {"price": -1.0})],
)
def test_python_names_a_conflict_or_a_ray_and_the_kernel_carries_on(error, tick):
    x, y = cp.Variable(3), cp.Variable(nonneg=True)
    radius, price = cp.Parameter(name="radius"), cp.Parameter(name="price")
    rules = [cp.norm(x) <= radius, cp.sum(x) >= 1, x[0] <= y]
    tracker = co.compile(cp.Problem(cp.Minimize(x[1] + price * y), rules), native=True)
    before = tracker.step(good := {"radius": 1.0, "price": 1.0})
    with pytest.raises(error):
        tracker.step(tick)
    after = tracker.step(good)
    assert after.is_native and after.objective == pytest.approx(before.objective, abs=1e-8)


@pytest.mark.parametrize("damage", [np.nan, np.inf, -1e308, 1e-10, -1.0, 0.0, 1e30])
@pytest.mark.parametrize("name", ["linear", "short cones", "entropy"])
def test_no_number_in_the_state_can_pass_as_an_answer(name, damage):
    problem, p = build(name)
    tracker = co.compile(problem, tol="auto", native=True)
    tracker.step({p: values(0)})
    lowered, best = tracker._native.lowered, build(name)
    best[1].value = values(1)
    accurately(best[0])
    state = lowered.warms[0].state.of(lowered.arena)
    kept, answered = state.copy(), 0
    for cell in range(len(state)):
        state[:], state[cell] = kept, damage
        if lowered.runner.advance((values(1),), False, 0.0) is not None:
            answered += 1
            assert_allclose(state[:SIZE], best[0].variables()[0].value, atol=1e-3)
    assert answered > len(state) / 2


@pytest.mark.parametrize("name", ["linear", "long cone", "logarithms"])
def test_a_restored_run_carries_on_alike(name, tmp_path):
    first, second, python = (
        co.compile(build(name)[0], tol="auto", native=native) for native in (True, True, False)
    )
    for k in range(7):
        first.step({"p": values(k)})
    first.save(path := tmp_path / "run.npz"), second.restore(path), python.restore(path)
    assert first.explain().split("It runs in")[1] == second.explain().split("It runs in")[1]
    for k in range(7, 12):
        ours, again, theirs = (t.step({"p": values(k)}) for t in (first, second, python))
        assert_array_equal(again["raw"], ours["raw"])
        assert theirs.objective == pytest.approx(ours.objective, rel=1e-6)
    python.save(path), second.restore(path)
    assert second.step().is_native
    assert second.step().objective == pytest.approx(ours.objective, rel=1e-7)


@pytest.mark.parametrize("limit", ["MOST_ENTRIES", "MOST_PRODUCTS"])
def test_a_factor_past_the_limits_is_refused_at_compile_time(limit, monkeypatch):
    x, b = cp.Variable(200), cp.Parameter(200, value=np.ones(200))
    rows = sp.random_array((200, 200), density=0.03, rng=0) + sp.eye_array(200)
    problem = cp.Problem(cp.Minimize(cp.norm(rows @ x - b) + cp.norm1(x)))
    monkeypatch.setattr(elimination, limit, 4000)
    with pytest.raises(co.CompileError, match="too large for the sparse kernel"):
        co.compile(problem, native=True)
    assert co.compile(problem).step().objective == pytest.approx(accurately(problem), rel=1e-6)


@pytest.mark.parametrize("name", ["linear", "long cone", "exponentials"])
def test_ticks_that_time_limit_cuts_are_capped_and_add_up(name):
    problem, _ = build(name)
    tracker, best = co.compile(problem, tol="auto", time_limit=1e-9), accurately(problem)
    steps = [tracker.step()]
    while steps[-1].status == "capped" and len(steps) < 40:
        steps.append(tracker.step())
    assert all(step.is_native and step.prox_iters <= 3 for step in steps)
    assert len(steps) > 2 and steps[-1].status == "ok"
    assert steps[-1].objective == pytest.approx(best, rel=1e-7)


def test_a_time_limit_that_does_not_bind_changes_nothing():
    free, timed = (co.compile(build("long cone")[0], tol="auto", time_limit=t) for t in (None, 60))
    for k in range(12):
        ours, theirs = timed.step({"p": values(k)}), free.step({"p": values(k)})
        assert ours.is_native and ours.status == "ok"
        assert_array_equal(ours["raw"], theirs["raw"])
