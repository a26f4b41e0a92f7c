"""Small quadratic programs on the native kernel, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxonline as co
from benchmarks.field_models import MODELS, exact
from tests.native.marks import needs_c

pytestmark = needs_c

SMALL_QPS = ["quadcopter", "car", "point_mass", "actuators", "safety_filter", "dispatch", "stance"]


@pytest.mark.parametrize("name", SMALL_QPS)
def test_the_small_field_models_are_native_and_exact(name):
    problem, ticks = MODELS[name](seed=2)
    tracker = co.compile(problem, tol="auto", native=True)
    steps = [tracker.step(tick) for tick in ticks]
    assert all(step.is_native and step.status == "ok" for step in steps)
    for step, tick in list(zip(steps, ticks))[::8]:
        exact(problem, tick)
        assert step.objective == pytest.approx(problem.value, rel=1e-8, abs=1e-9)
        assert step.violation <= 1e-10


def controller(offset=0.0, unit=1.0, soft=None):
    """MPC of an unstable cart, whose position is `unit * metres + offset`."""
    N, dt = 15, 0.1
    raw, speed, push = (cp.Variable(n, name=name) for n, name in zip((N + 1, N + 1, N), "pvu"))
    now, moving, goal = cp.Parameter(), cp.Parameter(), cp.Parameter()
    rules = [raw[0] == now, speed[0] == moving, raw[1:] == raw[:-1] + unit * dt * speed[:-1]]
    rules += [speed[1:] == 1.2 * speed[:-1] + dt * push, cp.abs(push) <= 4]
    cost = cp.sum_squares((raw - goal) / unit) + 0.01 * cp.sum_squares(push)
    excess = (raw[2:] - (offset + 0.8 * unit)) / unit
    if soft == "slack":
        slack = cp.Variable(N - 1, nonneg=True)
        cost, rules = cost + 1e4 * cp.sum(slack), [*rules, excess <= slack]
    elif soft is not None:
        cost += 50 * cp.sum(soft(excess))

    def tick(state, target):
        return {now: offset + unit * state[0], moving: state[1], goal: offset + unit * target}

    return cp.Problem(cp.Minimize(cost), rules), tick


SOFT = {
    "none": None,
    "slack": "slack",
    "hinge": cp.pos,
    "squared hinge": lambda r: cp.square(cp.pos(r)),
    "huber": lambda r: cp.huber(r, 0.3),
}


@pytest.mark.parametrize("offset, unit", [(0, 1), (5.4e6, 1), (0, 1e-6), (3e9, 1e4)])
@pytest.mark.parametrize("soft", SOFT)
def test_a_loop_that_settles_is_right_at_any_offset_and_in_any_units(soft, offset, unit):
    (problem, tick), (plain, plain_tick) = (
        controller(offset, unit, SOFT[soft]),
        controller(soft=SOFT[soft]),
    )
    tracker, state, natives = co.compile(problem, tol="auto", native=True), np.zeros(2), 0
    for k in range(400):
        target = 1.0 if k < 200 else 0.0
        step = tracker.step(tick(state, target))
        natives += step.is_native
        if k % 50 == 1 and step.is_native:
            for parameter, value in plain_tick(state, target).items():
                parameter.value = value
            assert_allclose(step["u"], exact(plain)["u"], atol=2e-5)
        state = np.array([state[0] + 0.1 * state[1], 1.2 * state[1] + 0.1 * step["u"][0]])
    assert natives == 400


@pytest.mark.parametrize("seed", range(30))
def test_moving_matrices_with_dependent_rows_kinks_and_flat_directions(seed):
    rng, n = np.random.default_rng(seed), 7
    x, F, E = cp.Variable(n), cp.Parameter((4, n)), cp.Parameter((2, n))
    price, weights, cap = cp.Parameter(n), cp.Parameter(3, nonneg=True), cp.Parameter(n)
    G, K, inside = rng.standard_normal((5, n)), rng.standard_normal((3, n)), rng.uniform(-1, 1, n)
    cost = cp.sum_squares(F @ x - 1) + price @ x + weights @ cp.abs(K @ x - 0.2)
    cost += cp.sum(cp.maximum(x[:2], -2 * x[2:4])) + cp.norm_inf(x[3:])
    rules = [E @ (x - inside) == 0, cp.sum(E @ (x - inside)) == 0, x >= -2, x <= cap, x <= 3]
    rules += [G @ x <= G @ inside + 0.5, G[0] @ x + G[1] @ x <= (G[0] + G[1]) @ inside + 1]
    problem = cp.Problem(cp.Minimize(cost), rules)
    tracker, natives = co.compile(problem, tol="auto", native=True), 0
    for k in range(6):
        tick = (
            {F: rng.standard_normal((4, n)), E: rng.standard_normal((2, n))} if k % 2 == 0 else {}
        )
        tick |= {price: rng.standard_normal(n), weights: rng.choice([0.0, 1, 30], 3)}
        step = tracker.step(tick | {cap: rng.choice([1, np.inf], n)})
        best = tracker.reference()
        natives += step.is_native
        assert step.objective == pytest.approx(best.objective, rel=1e-7, abs=1e-7)
        assert step.violation <= (1e-12 if step.is_native else 1e-6)
    assert natives >= 5


def test_zeros_and_bounds_are_exact():
    rng, x, b = np.random.default_rng(0), cp.Variable(20), cp.Parameter(30)
    cost = cp.sum_squares(rng.standard_normal((30, 20)) @ x - b) + 8 * cp.norm1(x)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [x <= 0.1]), tol="auto", native=True)
    for _ in range(5):
        found = tracker.step({b: 2 * rng.standard_normal(30)})[x]
        for level in (0, 0.1):
            assert set(found[abs(found - level) < 1e-9]) == {level}


@pytest.mark.parametrize(
    "error, tick", [(co.InfeasibleError, (2.0, 1.0)), (co.StepError, (0.0, -1.0))]
)
def test_python_names_a_conflict_or_a_ray(error, tick):
    x, floor, price = cp.Variable(3), cp.Parameter(), cp.Parameter()
    cost = cp.sum_squares(x[:2]) + price * x[2]
    problem = cp.Problem(cp.Minimize(cost), [x[0] + x[1] >= floor, x[:2] <= 0.75, x[2] >= x[0]])
    tracker = co.compile(problem, tol="auto", native=True)
    assert_allclose(tracker.step({floor: 1.0, price: 1.0})[x], [0.25, 0.75, 0.25], atol=1e-14)
    with pytest.raises(error):
        tracker.step(dict(zip((floor, price), tick)))
    assert tracker.step().is_native


def test_a_ray_is_not_taken_for_a_distant_minimiser():
    rng, x, F = np.random.default_rng(0), cp.Variable(5), cp.Parameter((4, 5))
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(F @ x) + x[4])), tol="auto")
    for _ in range(300):
        # Its leading columns are nearly dependent, so rounding leaves a large last pivot.
        matrix = rng.standard_normal((4, 5))
        matrix[:, 3] = matrix[:, 2] + 10 ** rng.uniform(-3, -1) * matrix[:, 3]
        assert tracker._native.lowered.runner.advance((matrix,), True, 0.0) is None


def test_a_regulator_stays_native_while_its_state_underflows():
    problem, tick = controller()
    tracker = co.compile(problem, tol="auto")
    assert all(tracker.step(tick(np.array([1, -2]) * 0.1**k, 0.0)).is_native for k in range(330))


@pytest.mark.parametrize("step_size", [None, "backtracking"])
def test_a_prox_with_a_quadratic_and_kinks_of_its_own(step_size):
    rng, x, aim, weight = (
        np.random.default_rng(0),
        cp.Variable(5),
        cp.Parameter(5),
        cp.Parameter(nonneg=True),
    )
    moved = weight * cp.sum_squares(cp.diff(x))
    cost = cp.sum_squares(cp.multiply(np.arange(1, 6), x - aim)) + moved + cp.norm1(cp.diff(x, 2))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 1])
    tracker = co.compile(problem, nonsmooth=[moved], step_size=step_size, native=True)
    point = np.zeros(5)
    for k in range(5):
        step = tracker.step({aim: rng.standard_normal(5), weight: rng.uniform(1, 30)})
        centre = point - step.step_size * tracker.gradient({x: point})[x]
        prox = tracker.nonsmooth + cp.sum_squares(x - centre) / (2 * step.step_size)
        point = step[x]
        exact(cp.Problem(cp.Minimize(prox), problem.constraints))
        assert step.is_native or not k  # Python finds how long a step on such an h may be
        assert_allclose(point, x.value, atol=1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_nor_is_one_along_which_the_equalities_cancel_the_curvature(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    F, price = rng.standard_normal((3, 4)).round(1), cp.Parameter(4)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(F[0] @ x) + price @ x), [F[seed % 2 :] @ x == 1]
    )
    with pytest.raises(co.StepError, match="unbounded"):
        co.compile(problem, tol="auto").step({price: rng.standard_normal(4)})


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("weight", [1e-2, 1e3, 1e5])
@pytest.mark.parametrize("midnight", [0, 1.7e9, 1.7e12])
def test_an_offset_hides_no_slope_along_a_flat_direction(midnight, weight, size):
    t, price = cp.Variable(size), cp.Parameter()
    cost = weight * cp.sum_squares(cp.diff(t) - 600) + price * cp.sum(t)
    problem = cp.Problem(cp.Minimize(cost), [t >= midnight, t <= midnight + 86400])
    tracker = co.compile(problem, tol="auto")
    for sign, end in ((-1.0, 86400), (1.0, 0)):
        log = tracker._native.lowered.runner.advance((np.array(sign),), False, 0.0)
        assert log is not None or midnight
        assert log is None or midnight + end in np.frombuffer(log)[:size]


def test_a_huber_loss_stays_native_near_zero():
    x, aim = cp.Variable(), cp.Parameter()
    tracker = co.compile(cp.Problem(cp.Minimize(cp.square(x - aim) + cp.huber(x))), tol="auto")
    for value in 10.0 ** -np.arange(30):
        step = tracker.step({aim: value})
        assert step.is_native
        assert step[x] == pytest.approx(value / 2, rel=1e-12, abs=0)
