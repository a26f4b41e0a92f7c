"""The exported C against the tracker, and against Clarabel or a formula where it stands alone."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from benchmarks.field_models import MODELS, PLANTS, exact
from tests.export.built import BAD_INPUT, CAPPED, NO_ANSWER, OK, Built
from tests.native.marks import needs_c

pytestmark = needs_c

TICKS = 6
A = np.random.default_rng(0).standard_normal((9, 5))


def first_ticks(name):
    if name not in PLANTS:
        problem, ticks = MODELS[name]()
        return problem, ticks[:TICKS]
    twin = PLANTS[name]()
    return PLANTS[name]().problem, twin.run(co.compile(twin.problem, tol="auto").step, TICKS).ticks


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"tomography"}))
def test_a_field_model_has_the_trackers_answers_among_bad_ticks(name, tmp_path):
    """One more variable, equal to a parameter and at most 1, makes infeasible ticks."""
    problem, ticks = first_ticks(name)
    floor, spare = cp.Parameter(name="floor", value=0.0), cp.Variable(name="spare")
    limits = [*problem.constraints, spare == floor, spare <= 1]
    problem = cp.Problem(problem.objective, limits)
    tracker = co.compile(problem, tol="auto")
    built = Built(tracker, tmp_path)
    built.step({p.name(): p.value for p in problem.parameters()}), built.reset()
    for k, tick in enumerate(ticks):
        if k in (0, 3):
            before, key = built.flat(), next(iter(tick))
            assert built.step(tick | {"floor": 2.0}) == NO_ANSWER
            assert built.step(tick | {"floor": 0.0, key: np.nan * tick[key]}) == BAD_INPUT
            assert_array_equal(built.flat(), before)
        step = tracker.step(tick)
        assert built.step(tick) == OK
        assert norm(built.flat() - step._x) <= 1e-6 * norm(step._x)


def regression(cost=cp.norm1, *limits):
    x, b = cp.Variable(5, name="x"), cp.Parameter(9, name="b", value=np.ones(9))
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cost(x)), [f(x) for f in limits])


def overlapping(x):
    return cp.norm(x[:3]) + cp.norm(x[2:])


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (regression(), {}),
        (regression(cp.tv), {"steps": 3}),
        (regression(overlapping), {"step_size": 0.01}),
        (regression(cp.norm1, lambda x: cp.sum(x) == 1, lambda x: x >= 0), {"margin": 0.01}),
        (regression(lambda x: cp.sum(cp.logistic(x)), lambda x: A[:3] @ x <= 0.1), {}),
        (regression(lambda x: -cp.sum(cp.log(x))), {"step_size": "backtracking"}),
        (regression(), {"metric": "hessian"}),
    ],
)
def test_steps_are_the_trackers(problem, options, tmp_path):
    tracker = co.compile(problem, x0=np.zeros(5), **options)
    built = Built(tracker, tmp_path)
    for _ in range(2):
        for k in range(8):
            tick = {"b": np.sin(0.3 * k + np.arange(9))}
            assert built.step(tick) == OK
            assert_allclose(built["x"], tracker.step(tick)["x"], atol=1e-8)
        built.reset(), tracker.reset()


def test_a_matrix_that_stops_moving_gets_the_trackers_exact_step(tmp_path):
    rng, x = np.random.default_rng(0), cp.Variable(40, name="x")
    M, b = cp.Parameter((60, 40), name="M"), cp.Parameter(60, name="b")
    M.value, b.value = rng.standard_normal(M.shape), np.ones(60)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(M @ x - b)), [x >= 0]))
    built = Built(tracker, tmp_path)
    for k in range(6):
        tick = {"b": rng.standard_normal(60)} | ({} if k % 3 else {"M": M.value + 0.1})
        built.step(tick)
        assert_allclose(built["x"], tracker.step(tick)["x"], atol=1e-9)


def test_a_step_reaches_a_unix_time_from_zero(tmp_path):
    x, t = cp.Variable(name="x"), cp.Parameter(name="t", value=1.7e9)
    built = Built(co.compile(cp.Problem(cp.Minimize(cp.square(x - t) + cp.abs(x)))), tmp_path)
    assert built.step({"t": 1.7e9}) == OK
    assert built["x"] == pytest.approx(1.7e9 - 0.5, abs=1e-4)


@pytest.mark.parametrize("tol", [None, "auto"])
def test_a_reading_is_an_input(tol, tmp_path):
    x, goal = cp.Variable(2, name="x"), cp.Parameter(2, name="goal", value=np.ones(2))
    output = A[:2, :2] @ x
    problem = cp.Problem(cp.Minimize(cp.sum_squares(output - goal) + cp.sum_squares(x)), [x <= 1])
    tracker = co.compile(problem, measured=[output], tol=tol)
    built = Built(tracker, tmp_path)
    for k in range(5):
        reading, is_absent = 1.3 * A[:2, :2] @ built["x"] + 0.1, k == 2
        status = built.step({"goal": 1, "measured_0": reading, "measured_0_absent": is_absent})
        step = tracker.step({} if is_absent else {output: reading})
        assert status == {"ok": OK, "capped": CAPPED}[step.status]
        assert_allclose(built["x"], step["x"], atol=1e-10)


def test_a_model_that_python_would_step_on_exports_the_kernel(tmp_path):
    x, b = cp.Variable(300, name="x"), cp.Parameter(300, name="b", value=np.zeros(300))
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - b) + cp.norm(x))), tol="auto")
    assert "gradient steps are likely to cost less" in tracker.explain()
    built, given = Built(tracker, tmp_path), np.sin(np.arange(300))
    assert built.step({"b": given}) == OK
    assert_allclose(built["x"], given * (1 - 0.5 / norm(given)), atol=1e-6)


@pytest.mark.parametrize("cost", [cp.norm1, overlapping])
def test_a_distance_that_cannot_be_met_is_capped(cost, tmp_path):
    problem, tick = regression(cost), {"b": 3 * np.ones(9)}
    for name, tol, status in (("loose", 1e-5, OK), ("tight", 1e-18, CAPPED)):
        built = Built(co.compile(problem, tol=tol), tmp_path, name)
        assert built.step(tick) == status
        assert norm(built["x"] - exact(regression(cost), tick)["x"]) <= 1e-5


def test_an_unbounded_tick_has_no_answer(tmp_path):
    x, c = cp.Variable(2, name="x"), cp.Parameter(2, name="c", value=np.ones(2))
    built = Built(co.compile(cp.Problem(cp.Minimize(c @ x), [x >= 1]), tol="auto"), tmp_path)
    assert [built.step({"c": c}) for c in ([1, 2], [1, -1], [3, 1])] == [OK, NO_ANSWER, OK]
    assert_array_equal(built["x"], [1, 1])


@pytest.mark.parametrize("limit", ["soft", "ball"])
def test_a_plant_at_rest_or_moving_along_one_axis_has_answers(limit, tmp_path):
    """Their optimal values, or whole blocks of their answers, are exactly zero."""
    x, u = cp.Variable((11, 6), name="x"), cp.Variable((10, 3), name="u")
    now = cp.Parameter(6, name="now", value=np.zeros(6))
    F = np.kron(np.eye(3), [[1, 0.1], [0, 1]])
    G = np.kron(np.eye(3), [[0.005], [0.1]]) @ [[1, -1, 0], [0, 1, -1], [1, 1, 1]]
    cost = cp.sum_squares(x[:, ::2]) + 0.1 * cp.sum_squares(u)
    cost += 1000 * cp.sum(cp.pos(cp.abs(x[1:, 1::2]) - 0.5)) * (limit == "soft")
    limits = [cp.norm(u, axis=1) <= 1] if limit == "ball" else [cp.abs(u) <= 1]
    problem = cp.Problem(cp.Minimize(cost), [x[0] == now, x[1:] == x[:-1] @ F.T + u @ G.T, *limits])
    built = Built(co.compile(problem, tol="auto"), tmp_path)
    assert built.step({"now": np.zeros(6)}) in (OK, CAPPED)
    assert abs(built["u"]).max() < 1e-7
    built.reset()
    tick = {"now": np.eye(6)[4]}
    assert built.step(tick) == OK
    assert_allclose(built["u"], exact(problem, tick)["u"], atol=1e-5)


def test_values_are_checked_as_in_python(tmp_path):
    x = cp.Variable(2, name="x")
    w, S = cp.Parameter(2, "w", nonneg=True), cp.Parameter((2, 2), "S", PSD=True)
    c = cp.Parameter(2, "c", bounds=[np.array([0, 5.0]), np.array([1, 6.0])])
    D, n = cp.Parameter((2, 2), "D", diag=True), cp.Parameter(name="n", integer=True)
    top = cp.Parameter(name="top")
    cost = w @ cp.abs(x) + cp.quad_form(x, S) + cp.sum_squares(D @ x - c - n)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [x <= top]), tol="auto")
    with pytest.warns(co.TrackingWarning, match="example program has no answer to check"):
        built = Built(tracker, tmp_path)
    good = {
        "w": [1, 0.0],
        "S": np.eye(2),
        "D": np.diag([1, 2.0]),
        "c": [0.5, 5.5],
        "n": 1,
        "top": 2,
    }
    changes = [{}, {"w": [1, -1e-17]}, {"w": [1, -1e-3]}, {"w": [np.inf, 1]}, {"top": np.inf}]
    changes += [{"S": [[1, 2], [2, 1]]}, {"S": [[1, 0.1], [0, 1]]}, {"D": np.ones((2, 2))}]
    changes += [{"c": [1, 5]}, {"c": [5, 5]}, {"n": 0.5}, {"top": np.nan}]
    for change in changes:
        status = built.step(good | change)
        try:
            step = tracker.step(good | change)
        except co.ParameterError:
            assert status == BAD_INPUT, change
        else:
            assert status == OK, change
            assert_allclose(built["x"], step["x"], atol=1e-9)


def test_structured_variables_come_out_whole(tmp_path):
    X, z = cp.Variable((2, 2), symmetric=True, name="X"), cp.Variable(2, complex=True, name="z")
    D, M = cp.Variable((2, 2), diag=True, name="D"), cp.Parameter((2, 2), name="M")
    M.value = np.array([[1.0, 2], [4, 8]])
    cost = cp.sum_squares(X - M) + cp.sum_squares(D - M)
    cost += cp.sum_squares(cp.real(z) - M[0]) + cp.sum_squares(cp.imag(z) - M[1])
    built = Built(co.compile(cp.Problem(cp.Minimize(cost)), tol="auto"), tmp_path)
    assert built.step({"M": M.value}) == OK
    assert_allclose(built["X"], [[1, 3], [3, 8]])
    assert_allclose(built["D"], [[1, 0], [0, 8]])
    assert_allclose(built["z"], M.value.T)


def heating():
    """A linear program in watts and kelvin."""
    q, T = cp.Variable(12, name="x"), cp.Variable(13, name="T")
    price = cp.Parameter(12, name="p", value=7e-5 * (1 + 0.1 * np.cos(np.arange(12))))
    limits = [T[0] == 293, T[1:] == 0.94 * T[:-1] + 0.06 * 275 + 4e-4 * q, q >= 0, q <= 8000]
    return cp.Problem(cp.Minimize(price @ q + 10 * cp.sum(cp.pos(292 - T))), limits)


def contacts():
    """The equalities of the legs on the ground are all zeros."""
    f, swing = cp.Variable((6, 4), name="x"), cp.Parameter((6, 4), name="p", value=np.zeros((6, 4)))
    limits = [cp.sum(f, axis=1) == 100, cp.multiply(swing, f) == 0, f >= 0]
    return cp.Problem(cp.Minimize(cp.sum_squares(f)), limits)


def allocation():
    """The target can be met exactly."""
    u, B = cp.Variable(4, name="x"), cp.Parameter((3, 4), name="p")
    B.value = np.array([[1.0, 1, 1, 1], [1, -1, 0, 0], [0, 0, 1, -1]])
    return cp.Problem(cp.Minimize(cp.sum_squares(B @ u - [1, 0.2, 0.1])), [u >= 0, u <= 1])


@pytest.mark.parametrize("build", [heating, contacts, allocation])
def test_plain_models_need_no_python(build, tmp_path):
    problem = build()
    tracker, tick = co.compile(problem, tol="auto"), {"p": problem.param_dict["p"].value}
    built, step = Built(tracker, tmp_path), tracker.step()
    assert (built.step(tick), step.is_native) == (OK, True)
    assert_allclose(built["x"], step["x"])
    assert step.objective == pytest.approx(problem.solve(cp.HIGHS), rel=1e-7, abs=1e-8)


def test_a_slowly_falling_cost_is_no_answer(tmp_path):
    y, c = cp.Variable(3, name="y"), cp.Parameter(name="c", value=1.0)
    steep = cp.norm(y[:2] - 1) + 1e3 * cp.abs(y[0]) + c * y[2]
    for name, cost, slopes in [("a", steep, [-1e-5, -1e-7]), ("b", c * y[2] - cp.log(y[2]), [0])]:
        problem = cp.Problem(cp.Minimize(cost), [y[2] >= y[0], cp.abs(y[:2]) <= 5])
        built = Built(co.compile(problem, tol="auto"), tmp_path, name)
        assert {built.step({"c": slope}) for slope in slopes} == {NO_ANSWER}


def test_steps_recover_from_a_huge_tick(tmp_path):
    x, y = cp.Variable(name="x"), cp.Parameter(name="y", value=1.0)
    built = Built(co.compile(cp.Problem(cp.Minimize(cp.square(x)), [x >= y])), tmp_path)
    assert [built.step({"y": value}) for value in (1e300, 2, 3)] == [OK, CAPPED, OK]
    assert built["x"] == 3


def test_a_hessian_that_gets_worse_caps_a_distance(tmp_path):
    x, Q = cp.Variable(2, name="x"), cp.Parameter((2, 2), name="Q", PSD=True, value=np.eye(2))
    q = cp.Parameter(2, name="q", value=np.array([1.0, 44]))
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 - q @ x), [x >= -100])
    built, statuses = Built(co.compile(problem, tol=1e-8), tmp_path), []
    for power in range(0, 44, 6):
        matrix = np.array([[1, 1], [1, 1 + 2.0**-power]])
        statuses.append(built.step({"Q": matrix, "q": matrix @ [1, 44]}))
        assert statuses[-1] != OK or norm(built["x"] - [1, 44]) <= 1e-8
    assert statuses[:3] == [OK] * 3
