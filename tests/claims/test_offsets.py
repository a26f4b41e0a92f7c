"""An answer is as good far from the origin, and in raw units, as near it."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm

import cvxonline as co
from benchmarks.accuracy import Judge
from benchmarks.field_models import MODELS, PLANTS, exact
from tests.claims.claims import FAMILIES
from tests.problems.moved import distant_origins, moved

UTM, NOW = np.array([5e5, 5.4e6]), 1.76e9


@pytest.mark.parametrize("family", ["moved", "moved-conic"])
def test_nine_in_ten_moved_problems_are_solved_and_none_is_wrong(family):
    solved = 0
    for seed in range(100, 140):
        case = FAMILIES[family](seed)
        best, values = case.tick()
        try:
            step = co.compile(case.problem, tol="auto").step(values)
        except co.StepError as error:
            assert "passes the check" in str(error)
            continue
        if step.status == "ok":
            x, solved = case.point(step), solved + 1
            assert max(case.misses(x, best, values)) < 1e-5 or norm(x - best) < 1e-5 * norm(best)
    assert solved >= 36


@pytest.mark.parametrize("native", [None, False])
@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("moved-conic", 7305, id="a wedge magnifies the rounding of the centre"),
        pytest.param("moved", 4413, id="a wedge beside a stiff variable"),
        pytest.param("moved", 11671, id="a wedge with no other side"),
        pytest.param("moved", 22167, id="and one where the free minimum is the only length"),
        pytest.param("moved-conic", 7281, id="a diverged answer is the next one's centre"),
        pytest.param("moved", 20025, id="a plain step's rounding ends Newton's steps early"),
        pytest.param("moved", 3286, id="new units make one cost hide the others"),
        pytest.param("moved", 3174, id="an uncentred first answer is too coarse to see the sides"),
        pytest.param("moved", 3084, id="and so is a later one"),
        pytest.param("moved", 4136, id="and one in a wedge"),
        pytest.param("moved", 21605, id="an entry with no cost is given a tiny unit"),
    ],
)
def test_rounding_hides_nothing_that_is_large_beside_the_other_sides(family, seed, native):
    case = FAMILIES[family](seed)
    tracker = co.compile(case.problem, tol="auto", native=native)
    for best, values in [case.tick() for _ in range(3)]:
        if (step := tracker.step(values)).status == "ok":
            assert max(case.misses(case.point(step), best, values)) < 1e-5


@pytest.mark.parametrize(
    "options", [{"accelerate": True}, {"metric": "diagonal"}, {"step_size": "backtracking"}]
)
def test_gradient_steps_that_start_near_a_distant_minimiser_do_not_stop_there(options):
    """With a large L / mu, their bound is at its rounding from the first step."""
    solved = 0
    for seed in (20025, 20119, *range(100, 110)):
        case = FAMILIES["moved"](seed)
        best, values = case.tick()
        start = case.named(best + 0.05 * case.units * (np.arange(case.size) > 1))
        step = co.compile(case.problem, tol="auto", x0=start, steps=200, **options).step(values)
        if step.status == "ok":
            solved += 1
            assert max(case.misses(case.point(step), best, values)) < 1e-5
    assert solved >= (1 if "step_size" in options else 10)


@pytest.mark.parametrize("native", [None, False])
def test_a_tiny_budget_for_exponentials_is_no_conflict(native):
    x, budget = cp.Variable(3), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(-x)) <= budget])
    tracker = co.compile(problem, tol="auto", native=native)
    for value in (1e-6, 9e-7, 5e-7, 1e-7):
        assert tracker.step({budget: value}).objective == pytest.approx(3 * np.log(3 / value))


@pytest.mark.parametrize("name", MODELS)
def test_a_field_model_has_the_same_answers_a_million_sizes_away(name):
    if name in PLANTS:
        loop = PLANTS[name]()
        problem, ticks = loop.problem, loop.run(lambda tick: exact(loop.problem, tick), 2).ticks
    else:
        problem, ticks = MODELS[name]()
    points = [exact(problem, tick) for tick in ticks[:2]]
    judge, origins = Judge(problem, ticks, points), distant_origins(points[0], 1e6)
    tracker = co.compile(moved(problem, origins), tol="auto")
    for k, tick in enumerate(ticks[:2]):
        step = tracker.step(tick)
        assert step.status == "ok"
        assert not judge.is_wrong(k, {name: step[name] - origins[name] for name in origins})


@pytest.mark.parametrize("route", ["default", "python", "warm", "reference"])
@pytest.mark.parametrize(("origin", "noise"), [(UTM, 3.0), (np.array([NOW]), 40.0)])
def test_a_smoothed_series_is_right_to_a_small_share_of_its_noise(origin, noise, route):
    rng, D = np.random.default_rng(1), np.diff(np.eye(60), 2, axis=0)
    series = noise * rng.normal(size=(64, len(origin))).cumsum(axis=0)
    x, y = cp.Variable(series[:60].shape), cp.Parameter(series[:60].shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + 10 * cp.sum_squares(D @ x)))
    tracker = co.compile(problem, tol="auto", native=False if route == "python" else None)
    for k in range(4):
        y.value = origin + series[k : k + 60]
        problem.solve(method="warm") if route == "warm" else tracker.step()
        found = tracker.reference()[x] if route == "reference" else x.value
        best = np.linalg.solve(np.eye(60) + 10 * D.T @ D, y.value - origin)
        assert abs(found - origin - best).max() < 1e-3 * noise


BARRIERS = {
    "log": lambda z: cp.sum(z - cp.log(z)),
    "inv_pos": lambda z: cp.sum(z + cp.inv_pos(z)),
    "entr": lambda z: -cp.sum(z + cp.entr(z)),
    "power": lambda z: cp.sum(cp.power(z, 4) - 4 * z),
    "exp": lambda z: cp.sum(cp.exp(z - 1) - z),
    "logistic": lambda z: cp.sum(cp.logistic(z - 1) - z / 2),
}


@pytest.mark.parametrize("name", BARRIERS)
@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_a_smooth_term_has_its_minimum_one_unit_past_any_offset(name, offset):
    x, origin = cp.Variable(3), cp.Parameter(3)
    tracker = co.compile(cp.Problem(cp.Minimize(BARRIERS[name](x - origin))), tol="auto")
    for k in range(3):
        step = tracker.step({origin: offset + 0.1 * k * np.arange(3)})
        assert step.status == "ok"
        assert step[x] - origin.value == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("native", [None, False])
@pytest.mark.parametrize("is_moving", [True, False])
def test_an_ill_conditioned_fit_keeps_its_digits_far_from_the_origin(is_moving, native):
    """Multiplied out, its squares would lose 1e10 times the rounding of the offset."""
    rng, x = np.random.default_rng(0), cp.Variable(6)
    left, right = (np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2))
    F, target = left * np.logspace(0, -5, 6) @ right, cp.Parameter(6)
    matrix = cp.Parameter((6, 6), value=F) if is_moving else F
    cost = cp.sum_squares(matrix @ (x - 2.0**20) - target)
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) <= 6 * 2.0**20 + 100])
    tracker = co.compile(problem, tol="auto", native=native)
    for best in rng.normal(size=(3, 6)):
        step = tracker.step({target: F @ best})
        assert step.status == "ok"
        assert step[x] - 2.0**20 == pytest.approx(best, abs=1e-3)


def test_an_idle_row_and_a_constant_widen_no_tolerance():
    start, slack, opens = cp.Variable(4), cp.Variable(), cp.Parameter()
    rules = [start[0] >= opens, cp.diff(start) >= 600, slack >= 0, slack <= 1e12]
    problem = cp.Problem(cp.Minimize(cp.sum(start) + slack + 1e15), rules)
    for solver in ("DAQP", "HIGHS", "OSQP", "SCS", "PIQP", "CLARABEL"):
        tracker = co.compile(problem, tol="auto", prox_solver=solver)
        for now in (NOW, NOW + 7.5):
            step = tracker.step({opens: now})
            assert step.status == "ok"
            assert step[start] - now == pytest.approx(600 * np.arange(4), abs=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_a_minimax_fit_in_raw_units_is_not_unbounded(seed):
    rng, weights = np.random.default_rng(seed), cp.Variable(12)
    X = rng.normal(size=(20, 12))
    y = 1e5 * (X @ rng.normal(size=12) + rng.normal(size=20))
    misses = X * 10.0 ** rng.integers(-3, 6, 12) @ weights + cp.Variable() - y
    problem = cp.Problem(cp.Minimize(cp.norm_inf(misses) + 1e-5 * cp.sum_squares(weights)))
    step = co.compile(problem, tol="auto").step()
    assert step.status == "ok"
    assert step.objective <= problem.solve(solver="CLARABEL") * (1 + 1e-6)


@pytest.mark.parametrize("wealth", [1e4, 1e9])
def test_a_portfolio_has_the_same_optimum_in_dollars_as_in_shares(wealth):
    rng = np.random.default_rng(5)
    mu, risks, held = rng.normal(0, 5e-4, 30), rng.uniform(5e-3, 2e-2, 30), rng.dirichlet([1] * 30)

    def portfolio(total):
        w = cp.Variable(30)
        cost = 1e-3 / total**0.5 * cp.sum(cp.abs(w - total * held) ** 1.5) - mu @ w
        risk = cp.sum_squares(cp.multiply(risks, w)) <= (0.004 * total) ** 2
        return cp.Problem(cp.Minimize(cost), [cp.sum(w) == total, risk])

    step = co.compile(portfolio(wealth), tol="auto").step()
    assert step.status == "ok"
    assert step.objective / wealth == pytest.approx(portfolio(1).solve(solver="CLARABEL"), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_beside_cones_holds_although_its_terms_are_clipped(seed):
    counts = np.random.default_rng(seed).poisson(np.linspace(1, 25, 6), (120, 6))
    weights, totals, wanted = cp.Variable(120), cp.Variable(6), cp.Parameter(6, pos=True)
    rules = [counts.T @ weights == totals, weights >= 1, weights <= 100]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.kl_div(totals, wanted))), rules)
    tracker = co.compile(problem, tol="auto")
    for scale in np.linspace(1, 5, 8):
        step = tracker.step({wanted: np.full(6, scale * counts.sum(axis=0).max())})
        assert step.status == "ok" and step[weights].min() >= 1
        assert counts.T @ step[weights] == pytest.approx(step[totals], rel=1e-9)


ZERO_COSTS = {
    "norm": cp.norm,
    "pnorm": lambda e: cp.pnorm(e, 3),
    "squares": cp.sum_squares,
    "dead band": lambda e: cp.sum_squares(cp.pos(e - 1)),
    "hinge": lambda e: cp.sum(cp.pos(e - 1)),
}


@pytest.mark.parametrize("name", ZERO_COSTS)
@pytest.mark.parametrize("offset", [0.0, 2.0**20])
def test_an_objective_of_zero_is_accepted(name, offset):
    rng, x, target = np.random.default_rng(2), cp.Variable(7), cp.Parameter(7)
    cost = ZERO_COSTS[name](rng.normal(size=(14, 7)) @ (x - target))
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [cp.norm(x - offset) <= 10]), tol="auto")
    for _ in range(3):
        step = tracker.step({target: offset + rng.normal(size=7)})
        assert step.status == "ok"
        assert max(step.objective, tracker.reference().objective) < 1e-6


@pytest.mark.parametrize("loss", [cp.norm1, cp.norm_inf, cp.sum_squares])
@pytest.mark.parametrize("seconds", [600, 3600, 86400])
def test_a_line_is_fitted_against_unix_times(seconds, loss):
    """The column of times is within 1e-7 of a constant."""
    share, w = np.linspace(0, 1, 20), cp.Variable(2)
    y = 20 + 5 * share + 0.05 * np.random.default_rng(3).normal(size=20)
    best = cp.Problem(cp.Minimize(loss(w[0] + w[1] * share - y))).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(loss(w[0] + w[1] * (NOW + seconds * share) - y)))
    tracker = co.compile(problem, tol="auto")
    step = tracker.step()
    assert step.status == "ok" or seconds == 600
    assert step.status == "capped" or step.objective == pytest.approx(best, rel=1e-4)
    if seconds > 600:
        assert tracker.reference().objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("origin", [0.0, 5.4e6])
@pytest.mark.parametrize("price", [1e6, 1e8])
def test_a_huge_price_on_an_idle_slack_hides_no_other_cost(price, origin):
    def mpc(price, origin):
        p, v, u, now = (
            cp.Variable(11),
            cp.Variable(11),
            cp.Variable(10, "u"),
            cp.Parameter(2, "now"),
        )
        slack = cp.Variable(11, nonneg=True)
        rules = [p[0] == now[0] + origin, v[0] == now[1], v <= 1 + slack, cp.norm(u) <= 3]
        rules += [cp.diff(p) == 0.1 * v[:-1], cp.diff(v) == 0.1 * u]
        cost = cp.sum_squares(p - origin) + 0.1 * cp.sum_squares(v) + 0.01 * cp.sum_squares(u)
        return cp.Problem(cp.Minimize(cost + price * cp.sum(slack)), rules)

    tracker, usual = co.compile(mpc(price, origin), tol="auto"), mpc(1e3, 0.0)
    for now in np.array([[-3, 0], [-1, 0.9], [-0.1, 0.1], [-0.2, 0]]):
        step = tracker.step({"now": now})
        assert step.status == "ok"
        assert step["u"] == pytest.approx(exact(usual, {"now": now})["u"], abs=1e-3)


def test_a_cost_whose_value_grows_with_the_offset_widens_no_tolerance():
    x, near = cp.Variable(5), cp.Parameter(5, "near", value=np.arange(5.0))
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(x) + 0.05 * cp.sum_squares(x - near)))
    problem.solve(solver="CLARABEL")
    best = x.value
    step = co.compile(problem, tol="auto").step({near: near.value + 5.4e6})
    assert step[x] - 5.4e6 == pytest.approx(best, abs=2e-4)


@pytest.mark.parametrize("price", [1e2, 1e6])
def test_a_loop_with_an_idle_slack_and_a_cone_comes_to_rest(price):
    x, u, now = cp.Variable((2, 9)), cp.Variable(8), cp.Parameter(2)
    A, B, slack = np.array([[1, 0.3], [0, 1]]), np.array([0, 0.3]), cp.Variable(9, nonneg=True)
    rules = [x[:, 0] == now, x[:, 1:] == A @ x[:, :-1] + cp.outer(B, u), x[1] <= 1 + slack]
    cost = cp.sum_squares(x) + 0.01 * cp.sum_squares(u) + price * cp.sum(slack)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [*rules, cp.norm(u) <= 3]), tol="auto")
    state = np.array([-3.0, 0])
    for _ in range(120):
        step = tracker.step({now: state})
        assert step.status == "ok"
        state = A @ state + B * step[u][0]
    assert norm(state) < 1e-11


@pytest.mark.parametrize("seed", range(4))
def test_inverters_that_have_nothing_to_do_stay_at_zero(seed):
    """The cost and all of its slopes vanish, on a bound and inside the cones."""
    rng, sun = np.random.default_rng(seed), cp.Parameter(nonneg=True)
    cut, q = cp.Variable(7), cp.Variable(7)
    rise = 2e-3 * rng.random((14, 7)) @ (sun - cut + q)
    cost = cp.sum_squares(cut) + cp.sum_squares(q) + 200 * cp.sum_squares(cp.pos(rise - 0.045))
    rules = [cut >= 0, cut <= sun, cp.norm(cp.vstack([sun - cut, q]), axis=0) <= 1]
    tracker = co.compile(cp.Problem(cp.Minimize(cost), rules), tol="auto")
    for level in (0.01, 0.0, 0.6, 0.8):
        step = tracker.step({sun: level})
        assert step.status == "ok"
        assert max(norm(found[cut]) for found in (step, tracker.reference())) < 1e-6


WEIGHTED = {
    "log": lambda x: -cp.log(x),
    "log1p": lambda x: -cp.log1p(x),
    "entr": lambda x: -cp.entr(x),
    "abs": lambda x: cp.abs(x - 0.2),
}


@pytest.mark.parametrize("atom", WEIGHTED)
def test_weights_that_span_eight_orders_are_not_taken_for_units(atom):
    x, weights = cp.Variable(30), cp.Parameter(30, nonneg=True, value=np.logspace(0, -8, 30))
    rules = [np.random.default_rng(0).uniform(0, 1, (20, 30)) @ x <= 1, cp.norm(x) <= 0.5]
    problem = cp.Problem(cp.Minimize(weights @ WEIGHTED[atom](x)), rules)
    tracker = co.compile(problem, tol="auto", native=False)
    step, reference = tracker.step(), tracker.reference()
    assert step.status == "ok"
    best = pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
    assert step.objective == best
    assert reference.objective == best


@pytest.mark.parametrize(("target", "stages"), [(1.0, 5), (20.0, 10), (300.0, 10)])
def test_a_controller_that_settles_on_a_terminal_equality_is_not_taken_for_a_wedge(target, stages):
    A, B, rest = np.array([[1, 0.01], [0, 1]]), np.array([[5e-5], [0.01]]), np.array([target, 0])
    X, U, now = cp.Variable((2, stages + 1)), cp.Variable((1, stages)), cp.Parameter(2)
    rules = [X[:, 0] == now, X[:, 1:] == A @ X[:, :-1] + B @ U, X[:, -1] == rest]
    cost = cp.sum_squares(X - rest[:, None]) + cp.sum_squares(U)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), rules), tol="auto", native=False)
    state = np.array([target + 0.01, 0])
    for _ in range(8 * stages):
        step = tracker.step({now: state})
        assert step.status == "ok"
        state = A @ state + B @ step[U][:, 0]
    assert abs(state - rest).max() < 1e-6
