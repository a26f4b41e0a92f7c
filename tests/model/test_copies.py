"""Leaves with one id are one leaf, as they are to CVXPY."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co


def pickled(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("options", [{}, {"closed_form": False}, {"tol": 1e-8}], ids=str)
@pytest.mark.parametrize("attributes", [{}, {"symmetric": True}, {"complex": True}], ids=str)
def test_a_copied_variable_is_the_same_variable(attributes, options, tmp_path):
    x = cp.Variable((2, 2), name="x", **attributes)
    twin, unnamed = pickled(x), cp.Variable((2, 2), var_id=x.id, **attributes)
    real = cp.real if x.is_complex() else lambda part: part
    cost = cp.sum_squares(x) + cp.sum_squares(unnamed - 1)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [real(twin) >= 1]), **options)
    step = tracker.step()
    assert len(step) == 1 and step.objective == pytest.approx(4)
    values = [step[key] for key in (x, twin, "x", pickled(x))] + [twin.value, unnamed.value]
    assert_allclose([*values, tracker.reference()[twin]], 1, atol=1e-7)
    tracker.save(tmp_path / "run.npz")
    twin.value = None
    tracker.restore(tmp_path / "run.npz")
    assert_allclose([twin.value, pickled(tracker).step()["x"]], 1, atol=1e-7)


def with_copied_parameter():
    """The minimiser is 2 b."""
    x, b = cp.Variable(2), cp.Parameter(2, name="b", value=np.ones(2))
    twin = pickled(b)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - b - twin)), [x <= twin + 100])
    return x, b, twin, co.compile(problem)


def test_a_value_given_to_any_copy_of_a_parameter_counts_for_all():
    x, b, twin, tracker = with_copied_parameter()
    for value, key in enumerate([b, twin, "b"]):
        assert_allclose(tracker.step({key: [value, 1]})[x], [2 * value, 2])
        assert_array_equal([b.value, twin.value], [[value, 1]] * 2)
    for value, leaf in enumerate([b, twin, twin, b]):
        leaf.value = np.full(2, value + 5.0)
        assert_allclose([tracker.step()[x], tracker.reference()[x]], 2 * value + 10)


def test_copies_that_are_given_different_values_are_refused():
    x, b, twin, tracker = with_copied_parameter()
    with pytest.raises(co.ParameterError, match="different values"):
        tracker.step({b: [1, 2], twin: [1, 3]})
    b.value, twin.value = np.zeros(2), np.full(2, 3.0)
    with pytest.raises(co.ParameterError, match="different values"):
        tracker.step()
    assert_allclose(tracker.step({b: [1, 2], twin: np.array([1, 2])})[x], [2, 4])


def test_a_failed_tick_leaves_each_copy_as_it_was():
    x, b, twin, tracker = with_copied_parameter()
    tracker.step()
    twin.value, before = np.full(2, np.inf), b.value
    for _ in range(2):
        with pytest.raises(co.ParameterError, match="finite"):
            tracker.step()
        assert b.value is before
    twin.value = np.full(2, 4.0)
    assert_allclose(tracker.step()[x], 8)


def test_a_reading_of_a_variable_counts_for_its_copy():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x - 1) + cp.square(pickled(x) - 1)))
    assert co.compile(problem, measured=[x]).step({x: 3.0})[x] == pytest.approx(-2)


def test_a_deep_copy_is_another_variable():
    x = cp.Variable()
    other = copy.deepcopy(x)
    step = co.compile(cp.Problem(cp.Minimize(cp.square(x - 1) + cp.square(other - 2)))).step()
    assert (step[x], step[other]) == pytest.approx((1, 2))


def test_leaves_of_another_shape_or_role_only_share_an_id():
    x = cp.Variable(2)
    y, b = cp.Variable(3, var_id=x.id), cp.Parameter(2, id=x.id, value=np.ones(2))
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - b) + cp.sum_squares(y - 2))))
    for point in (tracker.step(), tracker.reference()):
        assert_allclose(np.append(point[x], point[y]), [1, 1, 2, 2, 2])


@pytest.mark.parametrize("declared", [{"name": "y"}, {"nonneg": True}], ids=str)
def test_leaves_that_cvxpy_would_merge_by_accident_are_refused(declared):
    x = cp.Variable(2, name="x")
    other = cp.Variable(2, var_id=x.id, **declared)
    with pytest.raises(co.CompileError, match="same id"):
        co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.sum_squares(other))))
    with pytest.raises(KeyError):
        co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x)))).step()[other]
