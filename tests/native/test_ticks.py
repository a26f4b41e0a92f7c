"""What a user sees of the core: where it runs, how a run passes to Python and back, and why not."""

import copy
import gc
import itertools
import pickle
import signal
import tracemalloc
import warnings
import weakref

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from benchmarks.workloads import WORKLOADS
from cvxonline._native import extension
from tests.api.test_failures import interrupted
from tests.fixtures.runs import flat, lasso, path, polytope, start
from tests.native.marks import needs_c

NATIVE_RUNS = ["plain", "given step", "backtracking", "tol", "margin", "window", "barrier"]


def without_extension(monkeypatch):
    monkeypatch.setattr(extension, "core", None)
    monkeypatch.setattr(extension, "why_missing", "the C extension is not built")


def test_with_no_extension_python_does_the_ticks_and_says_why(monkeypatch):
    expected = path(*start("plain")[1:], 0, 5)
    without_extension(monkeypatch)
    problem, tracker, tick = start("plain")
    assert_allclose(path(tracker, tick, 0, 5), expected, atol=1e-13)
    assert not tracker.step().is_native
    assert "It runs in Python, since the C extension is not built" in tracker.explain()
    with pytest.raises(co.CompileError, match="extension is not built"):
        co.compile(problem, native=True)


def test_native_false_and_a_value_that_is_no_flag():
    problem, tracker, tick = start("plain", native=False)
    assert not tracker.step(tick(0)).is_native
    assert "It runs in Python, since native=False is set." in tracker.explain()
    with pytest.raises(co.CompileError, match="native must be True or False"):
        co.compile(problem, native="yes")


@needs_c
@pytest.mark.parametrize(
    "name, reason",
    [
        ("momentum", "accelerate="),
        ("predict", "predict="),
        ("diagonal", "diagonal"),
        ("noisy", "gradient="),
        ("DAQP", "prox_solver="),
        ("capped OSQP", "prox_iters="),
        ("feasible", "feasible="),
        ("overlap", "prox_iters="),
        ("structured", "complex"),
    ],
)
def test_native_true_says_why_not(name, reason):
    with pytest.raises(co.CompileError, match=reason):
        start(name, native=True)
    _, tracker, tick = start(name)
    assert not tracker.step(tick(0)).is_native
    assert reason in tracker.explain().split("It runs in Python, since")[1]


@needs_c
@pytest.mark.parametrize("name", [*NATIVE_RUNS, "labelled"])
def test_every_tick_is_native_and_has_pythons_fields(name):
    (_, tracker, tick), (_, python, _) = start(name, native=True), start(name, native=False)
    assert "It runs in C" in tracker.explain()
    pairs = [(tracker.step(tick(k)), python.step(tick(k))) for k in range(40)]
    for ours, theirs in pairs:
        assert ours.is_native or (name, ours.k) == ("barrier", 1)  # it starts outside the domain
        assert (ours.k, ours.status) == (theirs.k, theirs.status)
        assert 0 < ours.time < 10
        assert_allclose(flat(ours), flat(theirs), atol=1e-6 if name == "tol" else 1e-11)
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
        if name != "tol":
            assert ours.step_size == pytest.approx(theirs.step_size, rel=1e-6)
    ours, theirs = pairs[20]
    assert ours.error_bound == pytest.approx(theirs.error_bound, rel=1e-3, abs=1e-6)
    assert pickle.loads(pickle.dumps(ours)).is_native


@needs_c
@pytest.mark.parametrize("options", [{}, {"step_size": "backtracking", "steps": 3}])
@pytest.mark.parametrize("name", sorted(WORKLOADS.keys() - {"lowrank"}))
def test_the_workloads_have_pythons_iterates(name, options):
    problem, ticks = WORKLOADS[name](seed=3)
    ours, python = (co.compile(problem, native=native, **options) for native in (True, False))
    for tick in itertools.islice(ticks, 20):
        step = ours.step(tick)
        assert step.is_native
        assert_allclose(flat(step), flat(python.step(tick)), atol=1e-9)


@needs_c
@pytest.mark.parametrize("options", [{"steps": 2}, {"tol": "auto"}])
def test_readings_may_come_and_go(options):
    x, load = cp.Variable(3), cp.Parameter(2)
    voltage = np.array([[1.0, 2, 0], [0, 1, 1]]) @ x + load
    problem = cp.Problem(cp.Minimize(cp.sum_squares(voltage - 1) + cp.sum_squares(x)), [x >= 0])
    options |= {"measured": [voltage], "x0": {x: np.zeros(3)}}
    ours, python = (co.compile(problem, native=native, **options) for native in (True, False))
    for k in range(12):
        tick = {load: np.sin([k, 2.0 * k]), **({voltage: np.cos([k, 0.5])} if k % 3 else {})}
        step, expected = ours.step(tick), python.step(tick)
        assert (step.is_native, step.status) == (True, expected.status)
        assert_allclose(step[x], expected[x], atol=1e-12)


@needs_c
@pytest.mark.parametrize("options", [{"steps": 1}, {"tol": "auto"}])
def test_a_function_that_the_core_lacks_is_called_in_python_only_when_it_changes(options):
    x, aim, S = cp.Variable(2), cp.Parameter(2), cp.Parameter((2, 2), PSD=True)
    cost = cp.matrix_frac(x - aim, S) + cp.norm(S, 2) * cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(cost), [x >= 0])
    ours, python = (co.compile(problem, native=native, **options) for native in (True, False))
    assert "C calls Python" in ours.explain()
    for k in range(9):
        tick = {aim: np.sin([k, 2.0]), **({} if k % 3 else {S: np.eye(2) + k * np.ones((2, 2))})}
        step = ours.step(tick)
        assert step.is_native
        assert_allclose(step[x], python.step(tick)[x], atol=1e-12)
    with pytest.raises(co.ParameterError, match="positive definite"):
        ours.step({S: np.zeros((2, 2))})
    assert_allclose(ours.step()[x], python.step()[x], atol=1e-12)


def declining():
    """The guard on a bound declines when it crosses by rounding, which Python forgives."""
    x, aim, cap = cp.Variable(3, name="x"), cp.Parameter(3, name="aim"), cp.Parameter(name="cap")
    cost = cp.sum_squares(cp.multiply([1, 2, 3], x - aim))
    problem = cp.Problem(cp.Minimize(cost), [x[0] >= 0.3, x <= cap])

    def tick(k, is_declined=False):
        return {"aim": np.sin(np.arange(3.0) + k), "cap": 0.3 - 1e-14 if is_declined else 1.0}

    return problem, tick


@needs_c
@pytest.mark.parametrize("options", [{"steps": 1}, {"step_size": "backtracking"}, {"tol": "auto"}])
def test_a_run_passes_back_and_forth(options):
    problem, tick = declining()
    ours, python = (co.compile(problem, native=native, **options) for native in (True, False))
    for k in range(20):
        step = ours.step(tick(k, k % 4 == 2))
        assert (step.k, step.is_native) == (k + 1, k % 4 != 2)
        assert_allclose(flat(step), flat(python.step(tick(k, k % 4 == 2))), atol=1e-12)


@needs_c
def test_a_run_that_keeps_declining_seldom_tries_and_then_recovers(monkeypatch):
    problem, tick = declining()
    tracker, tries = co.compile(problem, steps=1), []
    attempt = tracker._native._try
    monkeypatch.setattr(tracker._native, "_try", lambda *given: tries.append(1) or attempt(*given))
    assert not any(tracker.step(tick(k, True)).is_native for k in range(300))
    assert len(tries) < 20
    assert [tracker.step(tick(k)).is_native for k in range(40)][33:] == [True] * 7


@needs_c
@pytest.mark.parametrize("options", [{"steps": 1}, {"tol": "auto"}])
@pytest.mark.parametrize("bad", [{"demand": 6}, {"b": np.full(8, np.nan)}, {"typo": 1.0}])
def test_a_failed_tick_changes_nothing(bad, options):
    (problem, tick), (other, _) = polytope(), polytope()
    tracker, twin = co.compile(problem, **options), co.compile(other, **options)
    path(tracker, tick, 0, 3), path(twin, tick, 0, 3)
    before = [leaf.value for leaf in problem.variables() + problem.parameters()]
    with pytest.raises(co.Error):
        tracker.step({**tick(50), **bad})
    assert all(a.value is b for a, b in zip(problem.variables() + problem.parameters(), before))
    for values in (None, {"demand": 0.5}, tick(9)):
        step = tracker.step(values)
        assert step.is_native
        assert_allclose(flat(step), flat(twin.step(values)), atol=1e-13)


@needs_c
@pytest.mark.parametrize("name", NATIVE_RUNS)
def test_a_checkpoint_opens_with_or_without_the_extension(name, tmp_path, monkeypatch):
    (_, tracker, tick), (_, again, _) = start(name), start(name)
    path(tracker, tick, 0, 5), tracker.save(tmp_path / "c.npz"), again.restore(tmp_path / "c.npz")
    copied, expected = copy.deepcopy(tracker), path(tracker, tick, 5, 12)
    rounding = 1e-13 if name in ("tol", "margin") else 0  # the kernel's factors are not saved
    assert_allclose(path(again, tick, 5, 12), expected, rtol=0, atol=rounding)
    assert_allclose(path(copied, tick, 5, 12), expected, rtol=0, atol=rounding)
    without_extension(monkeypatch)
    _, python, _ = start(name)
    python.restore(tmp_path / "c.npz")
    assert_allclose(path(python, tick, 5, 8), expected[:3], atol=1e-6)
    python.save(tmp_path / "python.npz"), again.restore(tmp_path / "python.npz")
    assert_allclose(path(again, tick, 8, 12), expected[3:], atol=1e-6)


@needs_c
def test_values_and_steps_own_their_memory():
    problem, tracker, tick = start("plain")
    (x,), b = problem.variables(), problem.param_dict["b"]
    path(tracker, tick, 0, 3)
    given = tick(3)
    step, held, value = tracker.step(given), b.value, x.value
    expected, objective = value.copy(), problem.objective.value
    given["b"][:], value[:] = 0, 0
    path(tracker, tick, 4, 8)
    assert_array_equal(step[x], expected)
    assert_array_equal(held, tick(3)["b"])
    assert not held.flags.writeable
    assert step.objective == pytest.approx(objective, rel=1e-12)


@needs_c
def test_the_warnings_come_from_native_ticks_too():
    x, aim = cp.Variable(2), cp.Parameter(2, value=np.ones(2))
    weight = cp.Parameter(nonneg=True, value=1.0)
    problem = cp.Problem(cp.Minimize(weight * cp.sum_squares(cp.multiply([1, 0.03], x - aim))))
    given, default = co.compile(problem, step_size=0.5), co.compile(problem)
    assert all(given.step().is_native for _ in range(5))
    with pytest.warns(co.TrackingWarning, match="exceeds 2/L"):
        assert given.step({weight: 2.1}).is_native
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert all(default.step().is_native for _ in range(60))
    assert ["One step lags" in str(warning.message) for warning in caught] == [True]


@needs_c
@pytest.mark.parametrize("name", ["plain", "tol", "barrier"])
def test_ctrl_c_at_any_line_of_a_tick_that_python_takes_in(name):
    (_, tracker, tick), (_, twin, _) = start(name), start(name)
    for place in itertools.count():
        path(tracker, tick, place, place + 2), path(twin, tick, place, place + 2)
        listed = {key: value.tolist() for key, value in tick(30).items()}
        if not interrupted(lambda listed=listed: tracker.step(listed), place):
            break
        assert_allclose(flat(tracker.step()), flat(twin.step()), atol=1e-12)
    assert place > 40


@needs_c
@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_a_signal_ends_a_long_native_tick_and_undoes_it():
    problem, tick = lasso()
    tracker = co.compile(problem, steps=100_000, native=True)
    before, seen = tracker.step(tick(0)), []

    def handler(*_):
        seen.append(tracker._last.tick.k)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGALRM, handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002)
        with pytest.raises(KeyboardInterrupt):
            tracker.step(tick(20))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert seen == [1]
    assert_array_equal(problem.var_dict["x"].value, before["x"])
    assert_allclose(tracker.step()["x"], before["x"], atol=1e-12)


@needs_c
@pytest.mark.parametrize("options", [{"steps": 1}, {"tol": "auto"}])
def test_a_million_ticks_leave_memory_flat(options):
    problem, tick = polytope()
    tracker, ticks = co.compile(problem, **options), [tick(k) for k in range(100)]
    for values in ticks * 9_800:
        tracker.step(values)
    # Tracing slows a tick, and a leak of one byte a tick would show in these.
    tracemalloc.start()
    try:
        for values in ticks * 200:
            step = tracker.step(values)
        grown, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert (step.k, step.is_native) == (1_000_000, True)
    assert grown < 10_000


@needs_c
def test_a_tracker_that_its_problem_holds_is_collected():
    problem, tick = polytope()
    for k in range(5):
        for name, value in tick(k).items():
            problem.param_dict[name].value = value
        problem.solve(method="warm")
    gone = weakref.ref(problem)
    del problem
    gc.collect()
    assert gone() is None


@needs_c
def test_warm_solves_that_share_a_constraint_each_leave_their_own_dual():
    x, aim = cp.Variable(), cp.Parameter()
    limit = x <= 1
    problems = {w: cp.Problem(cp.Minimize(w * cp.square(x - aim) + 5), [limit]) for w in (1, 3)}
    for k, weight in enumerate([1, 3, 1, 3, 3, 1, 1, 3, 1, 3]):
        aim.value = 2.0 + k
        value = problems[weight].solve(method="warm")
        assert value == pytest.approx(weight * (1 + k) ** 2 + 5)
        if k % 3:
            assert limit.dual_value == pytest.approx(2 * weight * (1 + k), rel=1e-5)


TERMS = {
    "exp": lambda x, p: cp.sum(cp.exp(x - p)),
    "xexp": lambda x, p: cp.sum(cp.xexp(x)),
    "logistic": lambda x, p: p @ cp.logistic(x),
    "log": lambda x, p: -p @ cp.log(x),
    "barrier": lambda x, p: -cp.sum(cp.log(4 + p - x)),
    "log1p": lambda x, p: -cp.sum(cp.log1p(x)),
    "entr": lambda x, p: -cp.sum(cp.entr(x)),
    "kl_div": lambda x, p: cp.sum(cp.kl_div(x, p)),
    "rel_entr": lambda x, p: cp.sum(cp.rel_entr(p, x)),
    "powers": lambda x, p: cp.sum(x**4 + x**1.5 - cp.sqrt(x) + cp.inv_pos(x)),
    "huber": lambda x, p: cp.sum(cp.huber(x - 1, p[0])) + cp.huber(cp.norm(x - p)),
    "squared hinge": lambda x, p: cp.sum_squares(cp.pos(x - p)),
    "quad_over_lin": lambda x, p: cp.quad_over_lin(cp.cumsum(x), p[1]),
    "log_sum_exp": lambda x, p: cp.log_sum_exp(cp.multiply(p, x)),
    "log_det": lambda x, p: -cp.log_det(cp.diag(x) + p[0] * np.ones((3, 3))),
}
LIMITS = {
    "fixed": lambda x, p: [x >= 0.1, x <= 3],
    "moving": lambda x, p: [x >= 0.1, x >= p / 10, x <= 2 * p],
    "budget": lambda x, p: [x >= 0.1, p @ x <= 2],
    "rows": lambda x, p: [x >= 0.1, cp.diff(x) <= p[:2] / 9],
}


@needs_c
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("term", TERMS)
def test_every_smooth_atom_has_pythons_iterates(term, limits):
    x, p = cp.Variable(3, nonneg=True), cp.Parameter(3, pos=True)
    cost = TERMS[term](x, p) + cp.sum_squares(x - 2 * p)
    problem, options = cp.Problem(cp.Minimize(cost), LIMITS[limits](x, p)), {"x0": {x: np.ones(3)}}
    ours, python = (co.compile(problem, native=n, steps=2, **options) for n in (True, False))
    assert "calls Python" not in ours.explain()
    for k in range(8):
        step = ours.step({p: 1 + np.sin(np.arange(3) + k) / 2})
        assert step.is_native
        assert_allclose(step[x], python.step()[x], atol=1e-10)


PROXES = {
    "hinges": lambda x, p: (cp.norm1(x - p) + cp.sum(cp.pos(x + p) + cp.abs(x - 0.3)), [x <= p]),
    "l2 norm": lambda x, p: (p[0] * cp.norm(x) + cp.norm1(x), []),
    "l-infinity norm": lambda x, p: (p[0] * cp.norm_inf(x - p), []),
    "largest entry": lambda x, p: (p[0] * cp.max(-x), []),
    "total variation": lambda x, p: (p[0] * cp.tv(x) / 3, [x >= -1]),
    "l2 ball": lambda x, p: (0, [p[1] * cp.norm(x - p) <= p[0]]),
    "cut ball": lambda x, p: (0, [cp.norm(x) <= p[0], x[0] <= 0.2]),
    "l1 ball": lambda x, p: (0, [p @ cp.abs(x) <= 1]),
    "cone": lambda x, p: (0, [cp.norm(x[1:] - p[1:]) <= 2 * x[0]]),
    "simplex": lambda x, p: (cp.norm1(x - p / 3), [cp.sum(x) == p[0], x >= 0]),
    "slab": lambda x, p: (0, [cp.abs(np.array([1, -2, 300, 0]) @ x) <= p[0]]),
}


@needs_c
@pytest.mark.parametrize("name", PROXES)
def test_every_closed_form_with_no_decomposition_has_pythons_iterates(name):
    rng, x, p = np.random.default_rng(0), cp.Variable(4), cp.Parameter(4, pos=True)
    aim, (penalty, limits) = cp.Parameter(4), PROXES[name](x, p)
    cost = cp.sum_squares(cp.multiply([1, 2, 1, 3], x - aim)) + penalty
    problem = cp.Problem(cp.Minimize(cost), limits)
    ours, python = (co.compile(problem, native=native, steps=1) for native in (True, False))
    assert "closed form" in ours.explain()
    assert "calls Python" not in ours.explain()
    for _ in range(30):
        step = ours.step(
            {p: rng.uniform(0.5, 2, 4), aim: 10 ** rng.uniform(-1, 2) * rng.normal(size=4)}
        )
        assert step.is_native
        assert_allclose(step[x], python.step()[x], atol=1e-10)


@pytest.mark.parametrize("options", [{"steps": 1}, {"step_size": 1.0}])
def test_a_gradient_that_is_the_point_itself(options):
    x, floor = cp.Variable(2), cp.Parameter()
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2), [x >= floor]), **options)
    assert [tracker.step({floor: value})[x][0] for value in (5.0, 1.0, -1.0)] == [5, 1, 0]
