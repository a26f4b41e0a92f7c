"""How far rounding may move each side of a program."""

import numpy as np

from cvxonline._arrays import Array, largest_by
from cvxonline._graph.rounding import Scales, bound_scales, is_exact, own_rounding, within
from cvxonline._solvers.program import Program

# A distance is at least this many times its own rounding.
_CLEAR = 1e3
# A side within this share of its variable's bound is the same offset again, and no distance.
_SAME_OFFSET = 1e-2


def allowances(program: Program, of_lower: Array, of_upper: Array) -> Array:
    """Return how far each lower side may move down, and in a second row each upper side up.

    The rounding that comes from the parameters is given. A cone's offsets may move either way.
    """
    structure, linear = program.structure, program.structure.linear
    sides = np.array([program.lower, program.upper])
    rounding = np.maximum(own_rounding(sides), [of_lower, of_upper])
    below, above = _scales(program, rounding.max(axis=0)).room(sides, rounding)
    if not structure.is_polyhedral:
        # A cone's offsets may hold a 1 that CVXPY added, which says nothing of the user's units.
        # The bound on a norm has none, and is of the size of the norm's argument.
        heads = structure.heads[: len(structure.cones.second_order)]
        heads = heads[program.lower[heads] == 0]
        of_cone = largest_by(structure.groups, below, len(below))[structure.groups[heads]]
        below[linear:] = np.minimum(of_lower, below)[linear:]
        below[heads] = of_cone
        above[linear:] = below[linear:]
    return np.array([below, above])


@np.errstate(all="ignore")
def _scales(program: Program, rounding: Array) -> Scales:
    """Return those of the rows. The variables' bounds are the rows with one entry."""
    structure, A, variables = program.structure, program.structure.A, program.structure.variables
    is_linear = (A.rows < structure.linear) & (program.A != 0)
    ends = np.array([program.lower[A.rows], program.upper[A.rows]]) / program.A
    ends = np.where(program.A > 0, ends, ends[::-1])
    is_bound, owners, count = is_linear & A.is_alone, variables[A.cols], variables.max() + 1
    scales = bound_scales(variables, A.cols[is_bound], *ends[:, is_bound])

    # A row between entries holds a distance, such as a job's length, unless it is a disturbance.
    sizes = np.where(np.isfinite(ends), np.abs(ends), 0.0)
    offsets = largest_by(owners, sizes.max(axis=0, initial=0.0) * is_bound, count)[owners]
    is_between = is_linear & ~A.is_alone & ((ends[0] != ends[1]) | is_exact(ends))
    is_between &= sizes > _CLEAR * rounding[A.rows] / abs(program.A)
    is_between &= np.abs(sizes - offsets) > _SAME_OFFSET * offsets
    distances = (sizes * is_between).max(axis=0, initial=0.0)
    if structure.cones.second_order:
        distances = np.maximum(distances, _radii(program, np.where(is_bound, ends[1], np.inf)))
    distances *= distances > scales.signed_zero[A.cols]
    scales = within(scales, _medians(owners, distances, count)[variables])
    return scales.at(A.cols).of_rows(A.rows, program.A, A.height)


def _medians(owners: Array, distances: Array, count: int) -> Array:
    """Return each owner's lower median, or 0. So neither an idle row nor a tiny side decides."""
    owners, distances = owners[distances > 0], distances[distances > 0]
    counts = np.bincount(owners, minlength=count)
    ordered = np.append(distances[np.lexsort((distances, owners))], 0.0)
    return ordered[np.where(counts, counts.cumsum() - counts + (counts - 1) // 2, -1)]


def _radii(program: Program, uppers: Array) -> Array:
    """For each entry of A in a ball, return its radius in that column's units, and otherwise 0."""
    structure, A = program.structure, program.structure.A
    highest, is_head = np.full(A.width, np.inf), np.zeros(A.height, bool)
    np.minimum.at(highest, A.cols, uppers)
    is_head[structure.heads[: len(structure.cones.second_order)]] = True
    is_head[structure.heads[structure.products]] = False
    terms = np.where(
        is_head[A.rows], np.where(program.A > 0, program.A * highest[A.cols], np.inf), 0
    )
    radii = np.where(is_head, np.bincount(A.rows, terms, A.height) - program.lower, 0.0)
    radii = largest_by(structure.groups, radii, A.height)[structure.groups[A.rows]] / abs(program.A)
    return np.where(np.isfinite(radii) & ~is_head[A.rows], radii, 0.0)
