"""The length that `tol="auto"` is a share of, for steps that are not a solver's.

The norm of x grows with the distance from the origin, so it only caps the length. What sets it is
sqrt(2 g / mu) if g is a sum of residuals, and otherwise how far the minimiser has been moving.
"""

from math import inf, sqrt

import numpy as np

from cvxonline._arrays import Array, largest, largest_by, norm
from cvxonline._compiler.plan import Plan
from cvxonline._step.tick import Tick

# The length is at least this share of x, which leaves a first tick right to about its rounding.
_LEAST_LENGTH = 1e-6
# Movement, and a length at the largest curvature, understate the length by about this factor.
_UNDERSTATEMENT = 100.0
# From one tick to the next it keeps at least the first share. It grows at most by the second
# factor, since a jump says nothing of how fine the problem's features are.
_MEMORY, _MOST_GROWTH = 0.9, 1e4
# A variable, or a step between its entries, is fine below this share of the largest entry.
_FINE_SHARE = 1e-4


def auto_length(plan: Plan, tick: Tick, x: Array, mu: float, L: float, moving: float) -> float:
    """Return the length at x. `moving` is a `moving_length`, or 0 if there is none."""
    size, curvature = norm(x), max(mu, L / _UNDERSTATEMENT**2 if L < inf else 0.0)
    length = inf
    if 0 < curvature < inf:  # the distance over which that curvature accounts for g's value
        length = sqrt(2 * abs(plan.g.value(x, tick.measured)) / curvature)
    length = max(length, _LEAST_LENGTH * size) if length < size else size
    return min(length, moving) if moving and not plan.g.is_sum_of_squares else length


def moving_length(start: Array, x: Array, known: float) -> float:
    """Return the length for a tick that went from `start` to x. `known` is the last tick's."""
    moved = min(_UNDERSTATEMENT * norm(x - start), _MOST_GROWTH * known)
    return min(max(moved, _MEMORY * known, _LEAST_LENGTH * norm(x)), norm(x))


def hides_a_variable(plan: Plan, x: Array, length: float) -> bool:
    """Say whether the length is only a share of an offset, beside a far smaller variable."""
    if length >= 2 * _LEAST_LENGTH * norm(x):
        return False
    variables = plan.h.variables
    sizes = largest_by(variables, np.abs(x), variables.max() + 1)
    steps = np.diff(x) * (variables[1:] == variables[:-1])
    return max(sizes.min(initial=inf, where=sizes > 0), largest(steps)) < _FINE_SHARE * largest(x)
