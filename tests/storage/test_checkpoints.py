"""`save` and `restore`: carrying on exactly, refusing the wrong file, and opening old files."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from tests.fixtures import saved_run
from tests.fixtures.checkpoint_files import rewrite
from tests.fixtures.runs import BLACK_BOX, ROOT, RUNS, flat, lasso, path, polytope, start

FIXTURES = {n: ROOT / "tests" / "fixtures" / f"checkpoint-v{n}.npz" for n in (1, 2)}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings(BLACK_BOX)
def test_a_tracker_rewinds_to_its_own_checkpoint(name, file):
    problem, tracker, tick = start(name)
    saved = path(tracker, tick, 0, 4)[-1]
    tracker.save(file)
    best, expected = tracker.reference(), path(tracker, tick, 4, 9)
    tracker.restore(file)
    assert_array_equal(flat({v: v.value for v in problem.variables()}), saved)
    assert tracker.reference().objective == pytest.approx(best.objective)
    assert_allclose(path(tracker, tick, 4, 9), expected, atol=1e-10)


def test_a_checkpoint_from_before_the_first_tick(file):
    (problem, tick), (other, _) = lasso(), lasso()
    tracker, restored = co.compile(problem, x0={"x": np.ones(5)}), co.compile(other)
    tracker.save(file)
    restored.restore(file)
    assert other.var_dict["x"].value is None
    assert_array_equal(path(restored, tick, 0, 2), path(tracker, tick, 0, 2))


@pytest.mark.parametrize("make", [lambda: co.Noisy(0.1), lambda: co.Bandit(4, 0.01)])
def test_the_random_state_of_an_unseeded_run_is_saved(make, file):
    (problem, tick), (other, _) = lasso(), lasso()
    tracker, restored = co.compile(problem, gradient=make()), co.compile(other, gradient=make())
    path(tracker, tick, 0, 3)
    tracker.save(file)
    restored.restore(file)
    assert_array_equal(path(restored, tick, 3, 6), path(tracker, tick, 3, 6))


def test_a_checkpoint_restores_under_other_options(file):
    choices = [{}, {"metric": "hessian"}, {"accelerate": True, "predict": 2}, {"tol": 1e-8}]
    choices += [{"prox_solver": s, "closed_form": False} for s in ("OSQP", "SCS", "CLARABEL")]
    tick = polytope()[1]
    trackers = [co.compile(polytope()[0], **options) for options in choices]
    for saver, restorer in zip(trackers, trackers[1:] + trackers[:1]):
        path(saver, tick, 0, 3)
        saver.save(file)
        restorer.restore(file)
        assert restorer.step().violation < 1e-6


def reshaped(start, change):
    if isinstance(start, tuple):
        return tuple(reshaped(part, change) for part in start)
    if isinstance(start, dict):
        return {name: reshaped(part, change) for name, part in start.items()}
    return change(start) if isinstance(start, np.ndarray) else start


@pytest.mark.parametrize("name", ["DAQP", "capped OSQP", "capped SCS", "hessian", "overlap"])
@pytest.mark.parametrize(
    "change",
    [lambda a: np.append(a, [1.0, 2, 3]), lambda a: a.ravel()[1:], lambda a: "text"],
    ids=["longer", "shorter", "text"],
)
def test_a_warm_start_of_another_form_is_dropped_and_the_rest_kept(name, change, file):
    (_, tracker, tick), (_, cold, _) = start(name), start(name)
    path(tracker, tick, 0, 3)
    tracker.save(file)

    def edit(state):
        assert state["warm starts"]
        for saved in state["warm starts"].values():
            saved["start"] = reshaped(saved["start"], change)
        state["memory"]["from a later release"] = state["from a later release"] = (1, 2.0)

    rewrite(file, tracker, edit)
    tracker.restore(file)
    rewrite(file, tracker, lambda state: state["warm starts"].clear())
    cold.restore(file)
    assert_allclose(path(tracker, tick, 3, 6), path(cold, tick, 3, 6), atol=1e-10)


def test_damaged_newer_and_foreign_files_are_refused_and_change_nothing(file):
    (problem, tracker, tick), (_, twin, _) = start("plain"), start("plain")
    path(tracker, tick, 0, 2), path(twin, tick, 0, 3)
    tracker.save(file)
    tracker.step(tick(2))
    whole, before = file.read_bytes(), problem.param_dict["b"].value
    with np.load(file, allow_pickle=False) as members:
        newer = {**members, "version": np.array(3)}
    for damage, words in (
        (lambda: file.write_bytes(whole[: len(whole) // 2]), "truncated"),
        (lambda: file.write_bytes(b""), "truncated"),
        (lambda: np.savez(file, **newer), "version 3.*Upgrade"),
        (lambda: np.savez(file, x=np.ones(5)), "not a cvxonline checkpoint"),
        (lambda: rewrite(file, tracker, lambda state: state.pop("x")), "corrupt"),
        (lambda: rewrite(file, tracker, lambda state: state.update(x=np.ones(4))), "corrupt"),
        (lambda: rewrite(file, tracker, lambda state: state.update(parameters=[1, 2])), "corrupt"),
    ):
        file.write_bytes(whole)
        damage()
        with pytest.raises(co.CheckpointError, match=words):
            tracker.restore(file)
    assert problem.param_dict["b"].value is before
    assert_array_equal(path(tracker, tick, 3, 5), path(twin, tick, 3, 5))


A = np.random.default_rng(0).standard_normal((4, 3))


def model(
    A=A,
    sign=1,
    weight=0.5,
    threshold=1.0,
    norm=2,
    pick=(0, 1),
    limit=lambda x, p: [x <= np.array([1, 1e20, np.inf])],
    bounds=(-5, 5),
    nonneg=False,
    shape=4,
):
    x, p = cp.Variable(3, bounds=list(bounds)), cp.Parameter(shape, nonneg=nonneg)
    cost = cp.sum_squares(A @ x - p if sign > 0 else A @ x + p) + weight * cp.norm(x, norm)
    cost += cp.sum(cp.huber(x[list(pick)], threshold))
    return cp.Problem(cp.Minimize(cost), limit(x, p))


def saved_model(file, **changes):
    problem = model(**changes)
    tracker = co.compile(problem)
    tracker.step({problem.parameters()[0]: np.ones(4)})
    tracker.save(file)
    return tracker


OTHERS = {
    "one entry": {"A": A + 1e-5 * np.eye(4, 3, k=2)},
    "row order": {"A": A[::-1]},
    "sign": {"sign": -1},
    "weight": {"weight": 0.6},
    "threshold": {"threshold": 2.0},
    "norm": {"norm": 3},
    "index": {"pick": (0, 2)},
    "no constraint": {"limit": lambda x, p: []},
    "direction": {"limit": lambda x, p: [x >= np.array([1, -1e20, -np.inf])]},
    "attribute": {"nonneg": True},
    "shape": {"shape": ()},
}
ONLY_IN_THE_TREES = {
    "beside a huge entry": {"limit": lambda x, p: [x <= np.array([2, 1e20, np.inf])]},
    "bounds": {"bounds": (-5, 6)},
}


@pytest.mark.parametrize("change", OTHERS | ONLY_IN_THE_TREES)
def test_another_model_is_refused(change, file):
    saved_model(file)
    with pytest.raises(co.CheckpointError, match="another model"):
        co.compile(model(**(OTHERS | ONLY_IN_THE_TREES)[change])).restore(file)


@pytest.mark.parametrize("matrix", [A, A * (1 + 1e-15), np.asfortranarray(A), sp.csr_array(A)])
def test_generated_names_storage_and_rounding_do_not_make_another_model(matrix, file):
    tracker, restored = saved_model(file), co.compile(model(A=matrix))
    restored.restore(file)
    assert_allclose(flat(restored.step()), flat(tracker.step()), atol=1e-8)


def from_another_cvxpy(state):
    state["model"].update(builder="scheme 1, cvxpy 0.0", trees="other trees")


def test_under_another_cvxpy_a_model_is_known_by_its_values(file):
    rewrite(file, saved_model(file), from_another_cvxpy)
    co.compile(model()).restore(file)
    for changes in OTHERS.values():
        with pytest.raises(co.CheckpointError, match="another model"):
            co.compile(model(**changes)).restore(file)


ODD_ATOMS = {
    "geo_mean": lambda x, c: (-cp.geo_mean(x, [1, 2, c]), [x <= 1]),
    "power": lambda x, c: (cp.sum(cp.power(x, 1 + c / 7)), []),
    "mask": lambda x, c: (cp.norm1(x[np.array([True, c == 2, c != 2])]), []),
    "slice": lambda x, c: (cp.norm1(x[:: c - 1][:2]), []),
    "sum_largest": lambda x, c: (cp.sum_largest(x, c), []),
    "power cone": lambda x, c: (0, [cp.PowCone3D(x[0], x[1], x[2], 1 / c)]),
    "perspective": lambda x, c: (
        cp.perspective(cp.sum_squares(x - c), cp.Variable(nonneg=True)),
        [],
    ),
    "indicator": lambda x, c: (cp.transforms.indicator([x <= c]), []),
    "support": lambda x, c: (cp.suppfunc(y := cp.Variable(3), [cp.norm(y) <= c])(x), []),
    "partial": lambda x, c: (
        cp.transforms.partial_optimize.partial_optimize(
            cp.Problem(cp.Minimize(cp.norm1(y := cp.Variable(3))), [y >= x + c]), [y]
        ),
        [],
    ),
}


@pytest.mark.parametrize("atom", ODD_ATOMS)
def test_constants_that_an_atom_keeps_to_itself_count(atom, file):
    def tracker(constant):
        x = cp.Variable(3)
        with warnings.catch_warnings(action="ignore"):
            term, constraints = ODD_ATOMS[atom](x, constant)
        return co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x) + term), constraints))

    tracker(2).save(file)
    tracker(2).restore(file)
    with pytest.raises(co.CheckpointError, match="another model"):
        tracker(3).restore(file)


@pytest.mark.parametrize("version", FIXTURES)
@pytest.mark.parametrize("another_cvxpy", [False, True])
def test_a_file_of_each_version_restores_and_carries_on(version, another_cvxpy, file):
    (problem, tracker), (_, whole) = saved_run.compile_model(), saved_run.compile_model()
    file.write_bytes(FIXTURES[version].read_bytes())
    with np.load(file) as members:
        assert members["version"] == version
    if another_cvxpy:
        rewrite(file, tracker, from_another_cvxpy)
    tracker.restore(file)
    assert_allclose(problem.var_dict["S"].value[1], [2, 3], atol=0.01)
    assert_allclose(problem.var_dict["z"].value, 1 + 2j, atol=0.01)
    assert_array_equal(problem.param_dict["cap"].value, [1, np.inf])
    with pytest.raises(co.ParameterError, match="missing: 'north'"):
        tracker.step({"goal": pd.Series([1, 2, 3], index=["west", "south", "east"])})
    assert tracker.step(saved_run.tick(saved_run.SAVED_AT)).k == saved_run.SAVED_AT + 1
    # A later release may step differently, but on the same noise two runs come together.
    first, stop = saved_run.SAVED_AT + 1, saved_run.SAVED_AT + 80
    expected = path(whole, saved_run.tick, 0, stop)[-1]
    assert_allclose(path(tracker, saved_run.tick, first, stop)[-1], expected, atol=1e-6)


@pytest.mark.parametrize("version", FIXTURES)
def test_a_file_of_each_version_is_refused_by_another_model(version):
    with pytest.raises(co.CheckpointError, match="another model"):
        saved_run.compile_model(limit=1.6)[1].restore(FIXTURES[version])
