"""The centre and the units of a solve that has no last answer."""

import numpy as np
import pytest

from cvxonline._solvers.cold_start import least_squares_point
from cvxonline._solvers.program import Cones, Pattern, Program, Structure
from cvxonline._solvers.scaling import from_data, with_columns
from cvxonline._solvers.workspace import Workspace


def stated(P, q, A, lower, upper):
    (of_P, P), (of_A, A), size = Pattern.of(P), Pattern.of(A), len(q)
    sides = lower == upper, np.isfinite(lower), np.isfinite(upper)
    structure = Structure(size, of_P, of_A, *sides, Cones(), of_A, np.arange(size))
    return Program(structure, P, q, A, lower, upper)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_the_centre_fits_the_sides_and_moves_with_the_origin(offset):
    rng, P = np.random.default_rng(0), np.diag([4.0, 0, 0])
    A, b, origin = rng.normal(size=(5, 3)), rng.normal(size=5), offset * rng.normal(size=3)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    lower = b + A @ origin - [0, 1, 0, np.inf, np.inf]
    upper = b + A @ origin + [0, 1, np.inf, 0, np.inf]
    program = stated(P, np.array([-8.0, 5, 0]) - P @ origin, A, lower, upper)
    found = least_squares_point(program, with_columns(program, np.ones(3), 1.0))
    # The last row has no side, and a price with no curvature pulls to no point.
    best = np.linalg.lstsq(np.vstack([[2, 0, 0], A[:4]]), np.r_[4, b[:4]])[0]
    assert found - origin == pytest.approx(best, abs=1e-8 * (1 + offset))


def test_a_workspace_gives_a_linear_part_the_units_of_its_present_sides():
    """A restored run has a new workspace, and must go on as its original does."""
    sides = np.array([1.0, 1e3])
    first = stated(np.diag([1.0, 0]), np.array([1, 1e-6]), np.eye(2), -sides, sides)
    second = first._replace(lower=first.lower * [1, 10], upper=first.upper * [1, 10])
    workspace = Workspace(first.structure)
    assert workspace.data_scaling(first, True).columns == pytest.approx([1, 1e3])
    assert workspace.data_scaling(second, True).columns == pytest.approx([1, 1e4])
    assert from_data(second).columns == pytest.approx([1, 1e4])
