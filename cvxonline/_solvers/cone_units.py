"""Estimate the factors that balance the rows of a program's cones.

Each variable, and each constraint or part of a cone, gets one factor, chosen so that every block of
data is of order one. The fit is to the logarithms, as in Curtis and Reid's scaling, so the units
that the user chose drop out. It minimises absolute errors, so that the majority outvotes a huge
bound or a coefficient that is nearly zero.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxonline._arrays import Array, largest, largest_by
from cvxonline._solvers.program import Program, Structure

# A side below this share of the data's longest length, and of 1, may be a zero that was rounded.
_ROUNDED_SIDE = 1e-10
# Data whose blocks are all within this many powers of two from 1 are left alone.
_WELL_SCALED = 7
# How much each kind of evidence says about units. A bound may be far away, and the weights in a
# cost are often tiny on purpose.
_TRUST_SOLUTION, _TRUST_STRUCTURE, _TRUST_BOUND, _TRUST_COST = 1e3, 1.0, 0.2, 0.03
_REWEIGHTINGS, _LARGEST_DENSE = 12, 100


class _Equations(NamedTuple):
    """For each block of data: three unknown logarithms, whose weighted sum must cancel its own."""

    unknowns: Array
    shares: Array  # of the first, against the second
    logs: Array
    trust: Any


def row_blocks(structure: Structure, cone_labels: Array) -> Array:
    """Number the linear rows by their constraint and variables, and the others by their labels."""
    A, origins, linear = structure.A, structure.origins, structure.linear
    keys = np.zeros((3, A.height), np.intp)
    keys[0, origins.rows] = origins.cols + 1
    np.maximum.at(keys[1], A.rows, structure.variables[A.cols] + 1)
    keys[2, :linear] = A.counts[:linear] == 1
    keys[0, linear:], keys[1, linear:], keys[2, linear:] = cone_labels, 0, 2
    flat = np.ravel_multi_index(tuple(keys), keys.max(axis=1, initial=0) + 1)
    return np.unique(flat, return_inverse=True)[1]


def row_factors(
    program: Program, blocks: Array, second_blocks: Array, shares: Array, solution: Array | None
) -> Array:
    """Return each row's factor: its block's to the power 2 share, times any second's to the rest.

    The unknowns are the logarithms of the variables' units, of the unit of the sides, which is held
    at zero, of the factor on the cost, and of the factors on the blocks of rows.
    """
    structure, A, P = program.structure, program.structure.A, program.structure.P
    columns = structure.variables
    one = int(columns.max()) + 1
    cost, blocks = one + 1, blocks + one + 2
    second_blocks = np.where(second_blocks < 0, one, second_blocks + one + 2)
    count = max(cost, blocks.max(initial=0), second_blocks.max(initial=0)) + 1

    def equations(entries: Array, trust: float, *factors: Any, shares: Any = 0.5) -> _Equations:
        shape, kept = (count,) * 3, (entries != 0) & np.isfinite(entries)
        keys, groups = np.unique(np.ravel_multi_index(factors, shape)[kept], return_inverse=True)
        sizes = largest_by(groups, np.abs(entries[kept]), keys.size)
        own = largest_by(groups, np.broadcast_to(shares, kept.shape)[kept], keys.size)
        return _Equations(
            np.column_stack(np.unravel_index(keys, shape)), own, np.log2(sizes), trust
        )

    is_bound = np.zeros(A.height, bool)
    is_bound[: structure.linear] = ~structure.equality
    sides = _side_sizes(program)
    evidence = [
        equations(
            program.A,
            _TRUST_STRUCTURE,
            blocks[A.rows],
            second_blocks[A.rows],
            columns[A.cols],
            shares=shares[A.rows],
        ),
        equations(sides * ~is_bound, _TRUST_STRUCTURE, blocks, second_blocks, one, shares=shares),
        equations(sides * is_bound, _TRUST_BOUND, blocks, second_blocks, one),
        equations(program.q, _TRUST_COST, cost, one, columns),
        equations(program.P, _TRUST_COST, cost, columns[P.rows], columns[P.cols]),
    ]
    if solution is not None:
        sizes = equations(solution, _TRUST_SOLUTION, one, one, columns)
        evidence.append(sizes._replace(logs=-sizes.logs))
    if all(np.abs(part.logs).max(initial=0.0) <= _WELL_SCALED for part in evidence):
        return np.ones(A.height)
    logs = np.round(_least_absolute_errors(evidence, count, one))
    return 4.0 ** (shares * logs[blocks] + (1 - shares) * logs[second_blocks])


def _side_sizes(program: Program) -> Array:
    """Return each row's larger finite side, or 0 where that says nothing of the units."""
    lower, upper = (np.where(np.isfinite(s), abs(s), 0.0) for s in (program.lower, program.upper))
    sides, curvature = np.maximum(lower, upper), largest(program.P)
    longest = max(largest(sides), largest(program.q) / curvature if curvature else 0.0)
    return np.where(sides < _ROUNDED_SIDE * min(longest, 1.0), 0.0, sides)


def _least_absolute_errors(evidence: list[_Equations], count: int, held: int) -> Array:
    """Solve the equations by iteratively reweighted least squares."""
    unknowns = np.concatenate([part.unknowns for part in evidence]).ravel()
    targets = -np.concatenate([part.logs for part in evidence])
    trust = np.concatenate([np.full(part.logs.shape, part.trust) for part in evidence])
    places = (np.repeat(np.arange(targets.size), 3), unknowns)
    shares = np.concatenate([part.shares for part in evidence])
    entries = np.column_stack((2 * shares, 2 - 2 * shares, np.ones(len(shares)))).ravel()
    system = sp.csr_array((entries * (unknowns != held), places), shape=(targets.size, count))
    # An unknown that no equation fixes stays at zero.
    ridge, solve = _TRUST_COST * 2.0**-22 * sp.eye_array(count), spsolve
    if count <= _LARGEST_DENSE:
        system, ridge, solve = system.toarray(), ridge.toarray(), np.linalg.solve
    weights = trust
    for _ in range(_REWEIGHTINGS):
        weighted = system.T * weights
        solution = solve(weighted @ system + ridge, weighted @ targets)
        weights, before = trust / np.maximum(np.abs(system @ solution - targets), 1.0), weights
        if np.allclose(weights, before, rtol=0.1):
            break
    return solution
