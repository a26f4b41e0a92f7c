"""Schedules, update rules, plots of ideas, and settings that have no effect."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import cvxonline as co
from tests.study.test_study import STREAM, A, L, lasso, prox, ticks

pytestmark = pytest.mark.usefixtures("closed_figures")


@pytest.fixture
def closed_figures():
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("size", [lambda k: 1 / (L * k), lambda k: (0.2 + 0.4 * (k % 3)) / L])
def test_a_scheduled_step_is_the_formula_and_keeps_the_bounds(size):
    problem, x, _ = lasso()
    run, point = co.run(co.compile(problem, step_size=size), ticks()), np.zeros(4)
    for k, b in enumerate(STREAM, 1):
        point = prox(point - size(k) * A.T @ (A @ point - b), size(k))
        assert_allclose(run[x][k - 1], point, atol=1e-12)
    assert list(run.unmet) == ["Theorem 2"] * int(size(12) < size(3))
    assert (run.error <= run.bound + 1e-9).all()
    assert (run.error.cumsum() <= run.cumulative_bound).all()
    assert (run.regret <= run.regret_bound).all()


def test_the_cap_and_the_noise_follow_their_schedules_across_a_restore(tmp_path):
    asked = []

    def tracker():
        noise = co.Noisy(lambda k: float(k == 3), seed=0)
        options = {"closed_form": False, "prox_solver": "OSQP", "steps": 2, "gradient": noise}
        return co.compile(
            lasso()[0], prox_iters=lambda k: asked.append(k) or np.ceil(k / 2), **options
        )

    first, second = tracker(), tracker()
    run = co.run(first, ticks()[:4])
    assert asked == [1, 2, 3, 4]
    assert run.prox_iters.tolist() == [2, 2, 4, 4]
    assert (run.gradient_error > 1e-9).tolist() == [False, False, True, False]
    first.save(tmp_path / "run.npz"), second.restore(tmp_path / "run.npz")
    assert second.step(ticks()[4]).prox_iters == 6
    assert "capped by the schedule" in second.explain()


def test_a_bad_value_of_a_schedule_fails_its_tick():
    tracker = co.compile(lasso()[0], step_size=lambda k: 0.01 * (2 - k))
    tracker.step(ticks()[0])
    with pytest.raises(co.ParameterError, match="step_size at tick 2 must be a positive number"):
        tracker.step()
    for many in (tracker.step_many, lambda ticks: co.run(tracker, ticks)):
        with pytest.raises(co.ParameterError, match="at tick 2"):
            many(ticks())
    with pytest.raises(co.CompileError, match="a number below 2"):
        co.compile(lasso()[0], step_size=lambda k: 1.0, metric="hessian")


def test_a_rule_written_from_gradient_and_prox_is_the_tracker():
    (problem, x, _), seen = lasso(), []

    def update(tracker, point, k):
        seen.append(k)
        alpha = 1 / tracker.lipschitz
        return tracker.prox(point[x] - alpha * tracker.gradient(point)[x], alpha)

    entries = {"mine": co.Rule(problem, update), "built in": co.compile(problem, step_size=1 / L)}
    stream = [*ticks()[:3], {"b": np.full(8, np.nan)}, *ticks()[3:]]
    mine, built_in = co.compare(entries, stream).values()
    assert seen == list(range(1, len(STREAM) + 1))
    for field in ("error", "regret", "violation"):
        assert_allclose(getattr(mine, field), getattr(built_in, field), atol=1e-6)
    assert not (mine.error > mine.error_bound + 1e-9).any()
    assert np.nanmax(mine.error_bound / mine.error) < 4
    assert "the entry is a Rule" in mine.unmet["Lemma 1"]


def test_a_rule_is_refused_or_fails_clearly():
    problem = lasso()[0]
    with pytest.raises(co.CompileError, match="step_size= has no effect on a Rule"):
        co.Rule(problem, print, step_size=1)
    with pytest.warns(co.TrackingWarning, match="update's result is not usable"):
        co.run(co.Rule(problem, lambda tracker, point, k: np.full(4, np.inf)), ticks()[:2])


def test_a_reference_at_other_values_changes_nothing():
    problem, x, b = lasso()
    tracker = co.compile(problem)
    step = tracker.step(ticks()[0])
    found = tracker.reference(ticks()[5])
    with pytest.raises(co.ParameterError):
        tracker.reference({b: np.zeros(3)})
    assert_allclose([*b.value, *x.value], [*STREAM[0], *step[x]], atol=0)
    b.value = STREAM[5]
    assert found.objective == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-7)


def test_a_setting_with_no_effect_says_so():
    problem = lasso()[0]
    with pytest.warns(co.TrackingWarning, match="prox_iters= has no effect"):
        tracker = co.compile(problem, prox_iters=1, prox_solver="SCS")
    assert "prox_solver= has no effect" in tracker.explain()
    assert "prox_iters= has no effect" in co.run(tracker, ticks()[:2]).summary()
    assert "predict= has no effect" in co.compile(problem, tol="auto", predict=2).explain()
    for effective in ({"closed_form": False}, {"tol": "auto"}, {"metric": "hessian"}):
        assert "no effect" not in co.compile(problem, prox_iters=9, **effective).explain()
    with pytest.raises(AttributeError, match="step_size is fixed"):
        tracker.step_size = 0.1


@pytest.fixture(scope="module")
def twelve():
    problem = lasso()[0]
    sizes = np.linspace(0.1, 1, 12)[::-1] / L
    return co.compare({size: co.compile(problem, step_size=size) for size in sizes}, ticks())


@pytest.mark.parametrize("size", [None, (12, 8), (6, 4)])
def test_legends_hide_nothing_with_twelve_entries(twelve, size):
    given = size and pyplot.subplots(2, 2, figsize=size)[1].ravel()
    axes = [*twelve.plot(given), twelve.plot_plane(), twelve.plot_against("step size")]
    for ax in axes:
        ax.figure.canvas.draw()
        points = np.concatenate([ax.transData.transform(line.get_xydata()) for line in ax.lines])
        for legend in [ax.get_legend(), *ax.figure.legends]:
            assert (
                legend.get_window_extent().count_contains(points[np.isfinite(points).all(1)]) == 0
            )
    names = axes[0].get_legend() if size else axes[0].figure.legends[0]
    assert len({tuple(line.get_color()) for line in names.get_lines()[:12]}) == 12


def test_plots_of_an_option_and_of_the_plane_show_the_runs(twelve):
    sizes, means = twelve.plot_against("step size", after=4).lines[0].get_data()
    assert list(sizes) == sorted(twelve)
    assert_allclose(means, [twelve[size].error[4:].mean() for size in sizes])
    run = twelve[sizes[0]]
    ax = run.plot_plane(entries=(3, 1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[3]", "x[1]")
    assert_allclose(ax.lines[0].get_xydata(), run["x"][:, [3, 1]])
    assert_allclose(ax.lines[1].get_xydata(), run.reference["x"][:, [3, 1]])
    named = co.Comparison({"first": run, "second": twelve[sizes[1]]}).plot_against("method")
    assert [label.get_text() for label in named.get_xticklabels()] == ["first", "second"]
    with pytest.raises(co.ParameterError, match="no entry 7"):
        run.plot_plane(entries=(0, 7))
