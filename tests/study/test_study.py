"""The fields of a Run, against hand computation and independent solves."""

import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co

A = np.random.default_rng(0).standard_normal((8, 4))
MU, L = np.linalg.eigvalsh(A.T @ A)[[0, -1]]
STREAM = 2 * np.sin(0.2 * np.arange(12)[:, None] + np.arange(8))
WEIGHT, BOX = 0.3, 0.5
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def lasso(weight=WEIGHT, maximise=False):
    x, b = cp.Variable(4, name="x"), cp.Parameter(8, name="b")
    cost = cp.sum_squares(A @ x - b) / 2 + weight * cp.norm1(x)
    goal = cp.Maximize(-cost) if maximise else cp.Minimize(cost)
    return cp.Problem(goal, [x >= -BOX, x <= BOX]), x, b


def ticks(stream=STREAM):
    return [{"b": value} for value in stream]


def prox(y, alpha, box=BOX):
    return np.clip(np.sign(y) * np.maximum(abs(y) - alpha * WEIGHT, 0), -box, box)


def cost(path):
    return ((path @ A.T - STREAM) ** 2).sum(axis=1) / 2 + WEIGHT * abs(path).sum(axis=1)


def norms(rows):
    return np.linalg.norm(rows, axis=1)


@pytest.fixture(scope="module")
def minimisers():
    problem, x, b = lasso()
    found = []
    for b.value in STREAM:
        problem.solve(solver=cp.CLARABEL, **TIGHT)
        found.append(x.value)
    return np.array(found)


@pytest.mark.parametrize("maximise", [False, True])
def test_every_field_matches_hand_computation(minimisers, maximise):
    problem, x, b = lasso(maximise=maximise)
    alpha, bias, margin = 0.9 / L, np.array([0.1, 0, -0.2, 0]), 0.1

    def biased(point):
        return {x: A.T @ (A @ point[x] - b.value) + bias}

    run = co.run(co.compile(problem, step_size=alpha, gradient=biased, margin=margin), ticks())

    path, centres = [np.zeros(4)], []
    for value in STREAM:
        centres.append(path[-1] - alpha * (A.T @ (A @ path[-1] - value) + bias))
        path.append(prox(centres[-1], alpha, BOX - margin))
    path, y = np.array(path[1:]), np.array(centres)
    exact = prox(y, alpha)
    d, r, e = norms(path - minimisers), norms(path - exact), np.full(12, np.linalg.norm(bias))
    phi = [2 * alpha * WEIGHT * abs(z).sum(axis=1) + norms(z - y) ** 2 for z in (path, exact)]
    eps = np.sqrt(phi[0] - phi[1])
    sigma = np.append(0, norms(np.diff(minimisers, axis=0)))
    before, rho = np.append(np.linalg.norm(minimisers[0]), d[:-1]), 1 - alpha * MU
    theorem_1 = (rho * before[0] + np.cumsum(rho * sigma + alpha * e + r)) / (1 - rho)
    theorem_4 = (before[0] ** 2 + np.cumsum(sigma**2 + 2 * sigma * before + eps**2)) / (2 * alpha)
    theorem_4 += np.cumsum((eps / alpha + e) * d)
    sign = -1 if maximise else 1
    expected = {
        "error": d,
        "drift": sigma,
        "path_length": sigma.cumsum(),
        "gradient_error": e,
        "cumulative_gradient_error": e.cumsum(),
        "prox_error": r,
        "cumulative_prox_error": r.cumsum(),
        "prox_precision": eps,
        "step_size": alpha,
        "contraction": rho,
        "violation": 0,
        "objective": sign * cost(path),
        "regret": np.cumsum(cost(path) - cost(minimisers)),
        "bound": rho * (before + sigma) + alpha * e + r,
        "cumulative_bound": theorem_1,
        "asymptotic_bound": (rho * sigma.max() + alpha * e.max() + r.max()) / (1 - rho),
        "regret_bound": theorem_4,
    }
    assert r.max() > 0.05
    for name, values in expected.items():
        assert_allclose(getattr(run, name), values, rtol=1e-5, atol=1e-6, err_msg=name)
    assert_allclose(run[x], path, atol=1e-12)
    assert_allclose(run.reference["x"], minimisers, atol=1e-7)
    assert_allclose(run.reference.objective, sign * cost(minimisers), atol=1e-7)
    assert (run.tick_time > 0).all() and (run.solve_time > 0).all()
    assert not run.unmet and not run.failures


@pytest.mark.parametrize(
    "options",
    [
        {"gradient": co.Noisy(0.1, seed=0)},
        {"closed_form": False, "prox_solver": "OSQP", "prox_iters": 3},
        {"step_size": "backtracking", "steps": 2},
    ],
)
def test_a_study_changes_no_iterate_and_reports_the_steps_own_fields(options):
    problem, x, _ = lasso()
    studied, plain = co.compile(problem, **options), co.compile(problem, **options)
    run, steps = co.run(studied, ticks()), [plain.step(tick) for tick in ticks()]
    assert_array_equal(run[x], [step[x] for step in steps])
    for name in ("objective", "violation", "prox_error", "error_bound"):
        assert_allclose(getattr(run, name), [getattr(step, name) for step in steps], atol=1e-7)


def test_tick_time_is_the_steps_own(monkeypatch):
    tracker, steps = co.compile(lasso()[0]), []
    step = tracker.step
    monkeypatch.setattr(tracker, "step", lambda values: steps.append(step(values)) or steps[-1])
    assert_array_equal(co.run(tracker, ticks()).tick_time, [step.time for step in steps])


def test_generators_may_refill_a_buffer_or_set_values(minimisers):
    problem, x, b = lasso()

    def refilled():
        buffer = np.empty(8)
        for buffer[:] in STREAM:
            yield {b: buffer}

    def assigned():
        for k, b.value in enumerate(STREAM):
            yield None if k % 2 else {}

    expected = co.run(co.compile(lasso()[0]), ticks())
    for stream in (refilled, assigned):
        trackers = {n: co.compile(problem, steps=n, x0={x: np.zeros(4)}) for n in (1, 3)}
        runs = co.compare(trackers, stream())
        assert_allclose(runs[1][x], expected["x"], atol=1e-12)
        assert_allclose(runs[3].reference[x], minimisers, atol=1e-7)
        assert runs[3].error.mean() < runs[1].error.mean()


def test_copies_of_a_model_share_one_set_of_solves():
    trackers = {"one": co.compile(lasso()[0]), "two": co.compile(lasso()[0], steps=2)}
    runs = co.compare(trackers, iter(ticks()))
    assert list(runs) == ["one", "two"]
    assert_array_equal(runs["one"].solve_time, runs["two"].solve_time)
    assert_allclose(runs["two"].error, co.run(co.compile(lasso()[0], steps=2), ticks()).error)


def test_copies_at_different_parameters_get_their_own_solves(minimisers):
    (first, _, b), (second, _, other) = lasso(), lasso()
    b.value, other.value = STREAM[0], STREAM[5]
    with pytest.warns(co.TrackingWarning, match="different parameter values"):
        runs = co.compare({0: co.compile(first), 5: co.compile(second)}, [None] * 3)
    for k, run in runs.items():
        assert_allclose(run.reference["x"][-1], minimisers[k], atol=1e-7)


def test_bad_arguments_are_refused():
    tracker = co.compile(lasso()[0])
    with pytest.raises(co.CompileError, match="different models"):
        co.compare({"a": tracker, "b": co.compile(lasso(weight=0.4)[0])}, ticks())
    with pytest.raises(co.CompileError, match="same tracker"):
        co.compare({"a": tracker, "b": tracker}, ticks())
    with pytest.raises(co.CompileError, match="at least one"):
        co.compare({}, ticks())
    with pytest.raises(co.CompileError, match="got Problem"):
        co.run(lasso()[0], ticks())
    with pytest.raises(co.ParameterError, match="one mapping for each tick"):
        co.run(tracker, "b")
    with pytest.raises(co.ParameterError, match=r"a row for each tick, in the shape \(ticks, 8\)"):
        co.run(tracker, {"b": STREAM[0]})


def test_a_failed_tick_is_recorded_and_skipped():
    clean = co.run(co.compile(lasso()[0]), ticks())
    stream = [{"c": 1}, *ticks()[:4], {"b": np.full(8, np.nan)}, *ticks()[4:]]
    run = co.run(co.compile(lasso()[0]), stream)
    assert [failure.tick for failure in run.failures] == [1, 6]
    assert all(isinstance(error, co.ParameterError) for _, error in run.failures)
    for name in ("error", "drift", "regret", "bound", "cumulative_bound", "path_length"):
        assert np.isnan(getattr(run, name)[[0, 5]]).all()
        assert_allclose(np.delete(getattr(run, name), [0, 5]), getattr(clean, name))
    assert np.isnan(run["x"][5]).all() and run.asymptotic_bound == clean.asymptotic_bound
    assert "Tick 6 failed with ParameterError" in run.summary()


def test_an_infeasible_tick_that_only_the_resolve_detects_keeps_the_bounds_true():
    x, total = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [x >= 0, cp.sum(x) <= total])
    tracker = co.compile(problem, step_size=0.1, closed_form=False, prox_solver="SCS", prox_iters=5)
    run = co.run(tracker, [{total: value} for value in (2, 2, 2, -0.5, 2, 2)])
    assert [(k, type(error)) for k, error in run.failures] == [(4, co.InfeasibleError)]
    assert run.violation[3] > 0.1 and np.isnan(run.error[3])
    assert np.isfinite(run.bound[4:]).all() and (run.error[4:] <= run.bound[4:] + 1e-7).all()


def test_a_run_with_no_good_tick_says_so():
    with pytest.warns(co.TrackingWarning, match="Every tick"):
        failed = co.run(co.compile(lasso()[0]), [{"c": 1}] * 5)
    for run, count in ((failed, 5), (co.run(co.compile(lasso()[0]), []), 0)):
        assert run["x"].shape == (count, 4) and run.asymptotic_bound == np.inf
        assert "a tick that did not fail" in " ".join(run.summary().split())


def test_paths_have_each_variables_shape_and_survive_pickling():
    S, z = cp.Variable((2, 2), symmetric=True, name="S"), cp.Variable(2, complex=True, name="z")
    t = cp.Parameter()
    goal = cp.sum_squares(S - t * np.array([[1, 2], [2, 3]])) + cp.sum_squares(z - 1j * t)
    run = co.run(co.compile(cp.Problem(cp.Minimize(goal))), [{t: 1}, {t: "bad"}, {t: 2}])
    copy = pickle.loads(pickle.dumps(run))
    assert_allclose(copy[S][2], [[2, 4], [4, 6]], atol=1e-6)
    assert_allclose(copy.reference["z"][:, 0], [1j, np.nan, 2j], atol=1e-6)
    assert copy.summary() == run.summary()
    run[S][:] = 0
    assert run[S][0].any()
    with pytest.raises(KeyError, match="not a variable"):
        run[cp.Variable((2, 2), name="S")]
    with pytest.raises(KeyError, match="No variable is named 'y'"):
        run["y"]


def test_a_long_run_lets_go_of_old_ticks(monkeypatch):
    monkeypatch.setattr("cvxonline._study.stream._BATCH_TICKS", 4)
    problem, _, b = lasso()
    held = []

    def stream():
        for value in np.tile(STREAM, (3, 1)):
            yield {b: value}
            held.append(weakref.ref(b.value))
        gc.collect()
        assert sum(value() is not None for value in held) <= 10

    assert len(co.run(co.compile(problem), stream()).error) == 36
