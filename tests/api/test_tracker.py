"""The members of `Tracker`, `Step` and `Solution`."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from tests.fixtures.runs import BLACK_BOX, RUNS, flat, lasso, path, polytope, start

A = np.array([[2.0, 1], [0, 1], [1, -1]])
B = np.array([3.0, -1, 2])


def small(**options):
    x, b = cp.Variable(2, name="x"), cp.Parameter(3, name="b")
    problem = cp.Problem(cp.Maximize(-cp.sum_squares(A @ x - b) - cp.norm1(x)), [x <= 1])
    return x, b, co.compile(problem, **options)


def gradient(x):
    return 2 * A.T @ (A @ x - B)


def prox(y, alpha):
    return np.minimum(np.sign(y) * np.maximum(np.abs(y) - alpha, 0), 1)


def test_a_tick_is_the_papers_step():
    x, b, tracker = small(step_size=0.1, x0={"x": [0.5, -2]})
    expected = np.array([0.5, -2])
    for k, values in enumerate([{b: B}, {"b": B}, {}, None], start=1):
        step, expected = tracker.step(values), prox(expected - 0.1 * gradient(expected), 0.1)
        for found in (step[x], step["x"], x.value, dict(step)[x]):
            assert_allclose(found, expected, atol=1e-14)
        assert (step.k, step.step_size, step.steps, step.status) == (k, 0.1, 1, "ok")
        cost = np.sum((A @ expected - B) ** 2) + np.abs(expected).sum()
        assert step.objective == pytest.approx(-cost)
        assert step.violation == step.prox_error == step.prox_iters == 0 < step.time
        assert np.linalg.norm(step[x] - tracker.reference()[x]) <= step.error_bound + 1e-8


def test_the_halves_of_a_step_and_the_constants():
    x, b, tracker = small()
    b.value, point = B, np.array([4.0, -2])
    assert_allclose(tracker.gradient({x: point})["x"], gradient(point))
    assert_allclose(tracker.prox({"x": point}, 0.5)[x], prox(point, 0.5))
    assert_allclose([tracker.strong_convexity, tracker.lipschitz], np.linalg.eigvalsh(2 * A.T @ A))
    assert x.value is None
    x.value = point
    assert tracker.smooth.value == pytest.approx(np.sum((A @ point - B) ** 2))
    assert tracker.nonsmooth.value == pytest.approx(6)
    for call, words in (
        (lambda: tracker.gradient({}), "no value for the variable 'x'"),
        (lambda: tracker.gradient({"y": point}), "No variable is named 'y'"),
        (lambda: tracker.prox({x: [1, np.nan]}, 1), "variable 'x' must be finite"),
        (lambda: tracker.prox({x: point}, 0), "step_size must be a positive"),
        (lambda: tracker.reset({x: [1, 2, 3]}), "shape"),
    ):
        with pytest.raises(co.ParameterError, match=words):
            call()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings(BLACK_BOX)
def test_looking_changes_nothing_and_reset_repeats_the_run(name, tmp_path):
    problem, tracker, tick = start(name)
    expected = path(tracker, tick, 0, 4)
    tracker.step(tick(0))
    tracker.reset()
    for k in range(4):
        step = tracker.step(tick(k))
        assert step.k == k + 1
        assert_allclose(flat(step), expected[k], atol=1e-10)
        leaves = problem.variables() + problem.parameters()
        before = [leaf._value for leaf in leaves]
        tracker.reference(), tracker.explain(), tracker.lipschitz, tracker.save(tmp_path / "a")
        tracker.gradient(step), tracker.prox(step, 0.3)
        assert all(leaf._value is value for leaf, value in zip(leaves, before))


def test_a_reset_tracker_is_a_new_one_also_when_a_matrix_stays():
    problem, tracker, tick = start("window")
    tracker.step(tick(0))
    tracker.reset({"x": np.ones(4)})
    new = co.compile(problem, x0={"x": np.ones(4)})
    assert_array_equal(path(tracker, tick, 1, 3), path(new, tick, 1, 3))


def test_the_reference_is_at_the_last_ticks_parameters():
    x, b, tracker = small()
    b.value = B
    before_any_tick = tracker.reference()
    tracker.step()
    b.value = -B
    assert_allclose(tracker.reference()[x], before_any_tick[x])
    assert tracker.reference().objective == pytest.approx(before_any_tick.objective)


def test_the_start_is_the_variables_value_when_compiled():
    x, y = cp.Variable(2, value=np.array([3.0, 4])), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.square(y)))
    tracker, partial = (co.compile(problem, step_size=0.25, x0=x0) for x0 in (None, {y: 2}))
    assert_allclose(flat(tracker.step()), [1.5, 2, 0])
    assert_allclose(flat(partial.step()), [1.5, 2, 1])


def test_parameters_need_no_values_until_the_first_tick():
    x, p = cp.Variable(2), cp.Parameter(2, name="p")
    double = cp.CallbackParam(lambda: 2 * p.value, 2, name="double")
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - double)), [x >= p]))
    assert "sum_squares" in tracker.explain() and "sum_squares" in tracker._repr_html_()
    assert_allclose(tracker.step({p: [1, -1]})[x], [2, -1])
    with pytest.raises(co.ParameterError, match="'double' takes its value from its callback"):
        tracker.step({double: [1, 1]})
    for call in (small()[2].reference, lambda: small()[2].gradient({"x": [1, 2]})):
        with pytest.raises(co.ParameterError, match="'b' has no value yet"):
            call()


def test_the_problem_is_not_modified():
    (problem, tick), (other, _) = polytope(), polytope()
    text, members = str(problem), {k: v for k, v in vars(problem).items() if "cache__" not in k}
    tracker = co.compile(problem, margin=0.1, closed_form=False)
    assert all(leaf.value is None for leaf in problem.variables() + problem.parameters())
    tracker.step(tick(0)), tracker.reference()
    assert str(problem) == text and problem.value is problem.status is None
    assert all(vars(problem)[name] is member for name, member in members.items())
    assert all(constraint.dual_value is None for constraint in problem.constraints)
    for name, value in tick(0).items():
        other.param_dict[name].value = value
    assert problem.solve() == pytest.approx(other.solve())


@pytest.mark.parametrize("name", RUNS)
def test_no_tick_goes_through_cvxpy(name, monkeypatch):
    _, tracker, tick = start(name)
    tracker.step(tick(0))

    def forbidden(*args, **keywords):
        pytest.fail("a tick called CVXPY")

    for method in ("solve", "get_problem_data"):
        monkeypatch.setattr(cp.Problem, method, forbidden)
    monkeypatch.setattr(cp.atoms.atom.Atom, "grad", property(forbidden))
    for leaf in (cp.Parameter, cp.Variable):
        monkeypatch.setattr(leaf, "value", property(forbidden, forbidden))
    assert np.isfinite(path(tracker, tick, 1, 5)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"stepsize": 1}, "Did you mean 'step_size'"),
        ({"step_size": -1}, "positive number"),
        ({"steps": 1.5}, "whole number"),
        ({"prox_solver": "OSPQ"}, "Did you mean 'OSQP'"),
        ({"x0": {"x": [1]}}, "x0 is not usable.*shape"),
        ({"x0": {"y": [1]}}, "x0 is not usable.*'y'"),
    ],
)
def test_mistyped_options(options, words):
    with pytest.raises(co.CompileError, match=words):
        small(**options)


def test_only_compile_makes_a_tracker_and_only_from_a_problem():
    problem, _ = lasso()
    with pytest.raises(TypeError, match="compile"):
        co.Tracker(problem)
    with pytest.raises(co.CompileError, match="Problem"):
        co.compile(problem.objective)


def test_the_public_surface():
    def public(item):
        return {name for name in dir(item) if not name.startswith("_")}

    _, b, tracker = small()
    mapping = {"get", "items", "keys", "values"}
    assert public(tracker) == {
        *("step", "reference", "explain", "smooth", "nonsmooth", "lipschitz", "strong_convexity"),
        *("gradient", "prox", "reset", "save", "restore", "step_many", "export"),
    }
    assert public(tracker.step({b: B})) - mapping == {
        *("k", "time", "step_size", "steps", "prox_iters", "status", "is_native"),
        *("objective", "violation", "prox_error", "error_bound", "dual"),
    }
    assert public(tracker.reference()) - mapping == {"objective", "time", "dual"}


def test_printing():
    _, b, tracker = small(tol=1e-9)
    step, best = tracker.step({b: B}), tracker.reference()
    assert repr(tracker).startswith("Tracker(k=1, entries=2, parameters=1")
    assert repr(step).startswith(f"Step(k=1, status=ok, objective={best.objective:.6g}")
    assert repr(best).startswith(f"Solution(objective={best.objective:.6g}, {{'x': [")
    assert "error_bound" in step._repr_html_() and "objective" in best._repr_html_()
    b.value = B.copy()
    b.value[0] = np.nan
    assert "must be finite" in tracker._repr_html_()
