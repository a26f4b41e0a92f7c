import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from tests.streams import SETS, Stream, design, settle


@pytest.mark.parametrize("kind", SETS)
def test_a_given_step_is_equation_8(kind):
    stream = Stream(kind)
    tracker, x = co.compile(stream.problem, step_size=0.07), np.zeros(6)
    for k in range(1, 5):
        step = tracker.step(stream.tick())
        x = stream.prox(x - 0.07 * stream.gradient(x), 0.07)
        np.testing.assert_allclose(step["x"], x, atol=2e-6)
        assert (step.k, step.steps, step.step_size, step.status) == (k, 1, 0.07, "ok")


def test_a_given_step_uses_the_gradient_as_written_from_an_infeasible_start():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - 20 * cp.sum(x)), [x <= 2, x >= -9])
    step = co.compile(problem, step_size=0.05, x0={x: [4.0, 0.0]}).step()
    np.testing.assert_allclose(step[x], [2, 0.95])
    step = co.compile(problem, step_size=0.1, x0={x: [4.0, 0.0]}).step()
    np.testing.assert_allclose(step[x], [4 - 0.1 * (np.exp(4) - 20), 1.9])


def test_steps_is_plain_repetition():
    stream = Stream()
    once, thrice = co.compile(stream.problem), co.compile(stream.problem, steps=3)
    step = thrice.step()
    np.testing.assert_array_equal(step["x"], settle(once, 3)["x"])
    assert step.steps == 3


def test_the_derived_step_contracts_fastest():
    step = co.compile(Stream(condition=10).problem).step()
    assert step.step_size == pytest.approx(2 / 11)


def test_the_derived_step_is_one_over_l_without_strong_convexity():
    x = cp.Variable(2)
    assert co.compile(
        cp.Problem(cp.Minimize(cp.square(x[0] + x[1] - 1)))
    ).step().step_size == pytest.approx(1 / 4)


@pytest.mark.parametrize("n", [4, 40])
def test_the_step_follows_a_matrix_that_jumps(n):
    rng = np.random.default_rng(0)
    x, A = cp.Variable(n), cp.Parameter((2 * n, n))
    target = rng.standard_normal(n)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ target))))
    for size in (1, 1e3, 1e-3, 1):
        matrix = size * design(rng, 2 * n, n)
        tracker.reset()
        errors = [np.linalg.norm(tracker.step({A: matrix})[x] - target) for _ in range(60)]
        assert max(errors) < np.linalg.norm(target) and errors[-1] < 1e-3 * errors[0]
        assert tracker.lipschitz == pytest.approx(20 * size**2)


def test_backtracking_recovers_when_the_curvature_falls():
    rng = np.random.default_rng(0)
    x, weight, b = cp.Variable(5), cp.Parameter(nonneg=True), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(weight * cp.sum_squares(design(rng, 5, 5) @ (x - b))))
    tracker = co.compile(problem, step_size="backtracking")
    for value in (1.0, 1e8, 1e-8):
        tracker.step({weight: value, b: rng.standard_normal(5)})
        np.testing.assert_allclose(settle(tracker, 120)[x], b.value, atol=1e-4)


def test_backtracking_never_raises_the_objective():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(3 * x)) - [1, 50, 2000] @ x + cp.norm1(x)))
    tracker = co.compile(problem, x0={x: [5.0, -5.0, 0.0]})
    values = [tracker.step().objective for _ in range(100)]
    assert tracker.lipschitz == np.inf and (np.diff(values) <= 1e-9).all()


def test_an_l_that_is_proved_but_far_too_large_does_not_stall():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(-cp.sum(cp.log(x)) + [1, 2, 3] @ x), [x >= 1e-6])
    tracker = co.compile(problem)
    assert tracker.lipschitz == pytest.approx(1e12)
    np.testing.assert_allclose(settle(tracker)[x], [1, 1 / 2, 1 / 3], atol=1e-6)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
@pytest.mark.parametrize("cost", [1e-6, 1, 1e6])
def test_a_linear_program_converges_at_any_scale(size, cost):
    x = cp.Variable(2)
    limits = [x >= 0, x[0] + 2 * x[1] <= 4 * size, 3 * x[0] + x[1] <= 6 * size]
    tracker = co.compile(cp.Problem(cp.Maximize(cost * cp.sum(x)), limits))
    np.testing.assert_allclose(settle(tracker, 40)[x] / size, [1.6, 1.2], atol=1e-7)


@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_a_problem_with_no_smooth_part_follows_its_drift(size):
    x, b = cp.Variable(3), cp.Parameter(3)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.norm1(x - b))))
    for k in range(2000):
        step = tracker.step({b: size * np.sin(0.05 * k + np.arange(3))})
        assert k < 30 or np.allclose(step[x] / size, b.value / size)


def test_an_unbounded_problem_raises():
    x = cp.Variable(2)
    tracker = co.compile(cp.Problem(cp.Minimize(x[0] - x[1]), [x >= 0]))
    with pytest.raises(co.StepError, match="bounded"):
        settle(tracker, 200)


@pytest.mark.parametrize("n", [4, 40])
def test_a_step_above_two_over_l_warns_once_and_then_diverges(n):
    rng = np.random.default_rng(0)
    x, A = cp.Variable(n), cp.Parameter((n, n))
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 1) / 2)), step_size=0.1)
    for _ in range(5):
        tracker.step({A: design(rng, n, n)})
    A.value = 2 * design(rng, n, n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pytest.raises(co.StepError, match="diverge"):
            settle(tracker, 50)
    (warning,) = caught
    assert "exceeds 2/L = 0.05" in str(warning.message) and "step_size" in str(warning.message)
    assert not warning.filename.endswith("tracker.py")


def test_a_jump_in_the_data_is_not_divergence():
    stream = Stream("none")
    tracker = co.compile(stream.problem, step_size=0.1)
    settle(tracker, 400)
    for _ in range(12):
        step = tracker.step({"b": stream.b.value * 10})
    assert np.linalg.norm(step["x"]) > 1e9


def test_bad_conditioning_warns_once_with_the_remedy():
    tracker = co.compile(Stream(condition=1e6).problem)
    with pytest.warns(co.TrackingWarning, match='ill-conditioned.*metric="hessian"') as caught:
        settle(tracker, 5)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("options", [{}, {"step_size": "backtracking"}, {"closed_form": False}])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_scaled_data_tracks_as_well(kind, options, size):
    paths = []
    for scale in (1.0, size):
        stream = Stream(kind, size=scale)
        tracker = co.compile(stream.problem, **options)
        paths.append([tracker.step(stream.tick())["x"] / scale for _ in range(15)])
    np.testing.assert_allclose(paths[1], paths[0], atol=1e-4)


def polytope(x):
    rows = np.random.default_rng(0).standard_normal((8, x.size))
    return [rows @ x <= 1, cp.abs(x) <= 1]


@pytest.mark.parametrize("weight", [1e-12, np.sin(np.pi) ** 2, 1e-200])
@pytest.mark.parametrize(
    "options",
    [{}, {"tol": 1e-6}, {"metric": "hessian"}, {"metric": "diagonal"}, {"feasible": True}],
)
def test_a_weight_near_zero_leaves_a_linear_program(weight, options):
    x, risk = cp.Variable(4), cp.Parameter(nonneg=True)
    cost = risk * cp.sum_squares(x) + [1, -2, 3, 1] @ x + cp.norm1(cp.diff(x)) / 10
    tracker = co.compile(cp.Problem(cp.Minimize(cost), polytope(x)), **options)
    for value in (weight, 1.0, weight):
        steps = [tracker.step({risk: value}) for _ in range(8)]
        best = tracker.reference()[x]
        assert max(step.violation for step in steps) < 1e-8
        assert all(np.linalg.norm(step[x] - best) <= step.error_bound + 1e-7 for step in steps)
        np.testing.assert_allclose(steps[-1][x], best, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"predict": 2}, {"tol": 1e-7}])
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_backtracking_survives_an_exponential_that_jumps(options, size):
    rng, x, b = np.random.default_rng(0), cp.Variable(4), cp.Parameter(8)
    cost = cp.sum(cp.exp(design(rng, 8, 4) @ x - b)) + cp.sum_squares(x)
    tracker = co.compile(cp.Problem(cp.Minimize(size * cost), polytope(x)), **options)
    usual = rng.standard_normal(8)
    for factor in [1] * 5 + [50] * 5 + [1] * 60:
        step = tracker.step({b: factor * usual})
    np.testing.assert_allclose(step[x], tracker.reference()[x], atol=1e-6)


@pytest.mark.parametrize("jump", [1e-6, 1e6])
def test_a_linear_program_recovers_from_a_jump(jump):
    x, price, floor = cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    tracker = co.compile(cp.Problem(cp.Minimize(price @ x), [x >= floor]))
    for cost, size in ((1, 1), (jump, 1), (1, jump), (1, 1)):
        tracker.step({price: cost * np.array([1, 2, 3]), floor: size * np.array([-1, 5, -2])})
        np.testing.assert_allclose(settle(tracker, 15)[x], floor.value)


def test_a_given_step_that_is_too_long_for_an_exponential_warns():
    x = cp.Variable()
    tracker = co.compile(cp.Problem(cp.Minimize(cp.exp(x) - 5 * x)), step_size=2)
    with pytest.warns(co.TrackingWarning, match="exceeds 2/L, which is at most"):
        tracker.step()


def test_uneven_units_warn_without_strong_convexity():
    x = cp.Variable(3)
    cost = cp.sum(cp.huber(cp.multiply([1, 1e2, 1e4], x) - 1))
    with pytest.warns(co.TrackingWarning, match='differs 1e.08 times.*metric="diagonal"'):
        co.compile(cp.Problem(cp.Minimize(cost))).step()


def test_a_barrier_that_keeps_the_steps_short_warns():
    x = cp.Variable(2)
    cost = cp.sum_squares(x - [5, -5]) - 1e-5 * cp.sum(cp.log(1 - x))
    with pytest.warns(co.TrackingWarning, match="nonsmooth=") as caught:
        settle(co.compile(cp.Problem(cp.Minimize(cost))), 400)
    assert len(caught) == 1


@pytest.mark.parametrize("native", [None, False])
def test_a_loop_that_leaves_its_rest_at_zero_is_not_diverging(native):
    x, target = cp.Variable(), cp.Parameter()
    output = 2 * x
    problem = cp.Problem(cp.Minimize(cp.square(output - target)))
    options = {"measured": [output], "step_size": 1 / 16, "x0": {x: 1.0}, "native": native}
    tracker, reading = co.compile(problem, **options), 2.0
    for goal in [0.0] * 40 + [k**2 / 100 for k in range(1, 21)]:
        expected = (reading + goal) / 2
        reading = 2 * float(tracker.step({target: goal, output: reading})[x])
        assert reading == pytest.approx(expected)
