"""The re-solve, and constraints with no variable, allow for single-precision rounding too."""

import cvxpy as cp
import pytest
from numpy.testing import assert_allclose

import cvxonline as co
from tests.problems import rounded_problems as rounded

CASES = [
    *(rounded.box, rounded.shared_headroom, rounded.redundant_equations, rounded.l2_ball),
    *(rounded.braking, rounded.speed_in_the_plane, rounded.no_variable),
]


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("case", CASES)
def test_reference(case, scale):
    problem, p, value = case(scale)
    tracker, x = co.compile(problem), problem.variables()[0]
    p.value = value
    unrounded = tracker.reference()[x]
    p.value = value * (1 + 6e-8)
    assert_allclose(tracker.reference()[x], unrounded, rtol=0, atol=2e-6 * scale)
    p.value = value * (1 + 1e-5)
    with pytest.raises(co.InfeasibleError):
        tracker.reference()


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_constraint_with_no_variable(scale):
    problem, p, value = rounded.no_variable(scale)
    tracker = co.compile(problem)
    assert tracker.step({p: value * (1 + 6e-8)}).violation == pytest.approx(6e-8 * value)
    with pytest.raises(co.InfeasibleError):
        tracker.step({p: value * (1 + 1e-5)})


def test_comparison_with_zero_has_cvxpys_tolerance():
    x, p = cp.Variable(), cp.Parameter()
    tracker = co.compile(cp.Problem(cp.Minimize(x**2), [p >= 0]))
    assert tracker.step({p: -5e-9}).violation == 5e-9
    with pytest.raises(co.InfeasibleError):
        tracker.step({p: -5e-8})
