"""Keep a huge price on an idle slack from hiding every other cost, from a solver or the check."""

import numpy as np

from cvxonline._arrays import Array, largest
from cvxonline._solvers.program import Answer, Program

# In the check, a slope counts as at most this multiple of the free one, or this share of itself.
_MOST_SLOPE, _LEAST_SLOPE = 30.0, 1e-7
# A solver is given a smaller unit for a variable whose price is this many times the other costs.
_HUGE_PRICE = 1e3


def free_slopes(program: Program, gradient: Array, y: Array) -> Array:
    """Return the size of each slope, less what the variable's own bounds take of it."""
    A, cells, slopes = program.structure.A, program.structure.bound_cells, np.abs(gradient)
    if not len(cells):
        return slopes
    left = np.abs(
        gradient + np.bincount(A.cols[cells], program.A[cells] * y[A.rows[cells]], A.width)
    )
    return np.minimum(slopes, left) * (left > _LEAST_SLOPE * slopes)


def slope_limit(steepest: float, free: float) -> float:
    """Return the most that a slope counts for, given the steepest, and the steepest free one."""
    return min(max(_MOST_SLOPE * free, _LEAST_SLOPE * steepest), steepest) if free else steepest


def discounts(slopes: Array, free: Array, curvatures: Array) -> Array | None:
    """Return the factor on each unit that brings its scaled slope down to the others', or None."""
    usual = largest(free + curvatures)
    if not 0 < _HUGE_PRICE * usual < largest(slopes):
        return None
    return usual / np.maximum(slopes, usual)


def discounted(program: Program, factors: Array) -> tuple[Program, Array]:
    """Return the program in those units, and the factors that keep its bounds of unit length."""
    structure, P, q, A, lower, upper, constant = program
    at, cells, rows = structure.A, structure.bound_cells, np.ones(len(lower))
    rows[at.rows[cells]] = 1 / factors[at.cols[cells]]
    P = P * factors[structure.P.rows] * factors[structure.P.cols]
    A = A * factors[at.cols] * rows[at.rows]
    return Program(structure, P, q * factors, A, lower * rows, upper * rows, constant), rows


def undiscounted(answer: Answer, factors: Array, rows: Array) -> Answer:
    slacks = None if answer.slacks is None else answer.slacks / rows
    return answer._replace(u=answer.u * factors, y=answer.y * rows, slacks=slacks)
