"""A centre for a solve with no last answer, which moves with the origin as the solution does.

A run from a distant origin is as coarse as that distance, and an interior point then drifts as far
along any flat direction. Later runs, centred there, could not tell that it had.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cvxonline._arrays import Array
from cvxonline._external import reraise_external
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import Scaler, Scaling

# Holds the directions that no row or curvature sees at the origin.
_RIDGE = 1e-10
# Past this many entries, SuperLU's ordering can take longer than the solve.
_MOST_ENTRIES = 50_000


def least_squares_point(program: Program, scaling: Scaling) -> Array | None:
    """Minimise the quadratic costs, plus the squares of each row's distance from its sides."""
    structure = program.structure
    P, A, width, order = structure.P, structure.A, structure.width, structure.order
    if len(P.rows) + len(A.rows) > _MOST_ENTRIES:
        return None
    scaler = Scaler(structure, scaling._replace(size=1.0, weight=1.0), None)
    scaled = scaler.program(program)
    sides = np.array([scaled.lower, scaled.upper])
    counts = np.isfinite(sides).sum(axis=0)
    middles = np.where(np.isfinite(sides), sides, 0.0).sum(axis=0) / np.maximum(counts, 1)
    slopes, of_A = scaled.q * (scaled.diagonal() > 0), scaled.A * (counts > 0)[A.rows]
    diagonal = np.arange(order)
    rows = np.concatenate((P.rows, A.cols, width + A.rows, diagonal))
    cols = np.concatenate((P.cols, width + A.rows, A.cols, diagonal))
    values = np.concatenate((scaled.P, of_A, of_A, np.where(diagonal < width, _RIDGE, -1.0)))
    try:
        factors = splu(sparse.csc_array((values, (rows, cols))), "MMD_AT_PLUS_A", 1e-3)
    except RuntimeError as error:
        reraise_external(error)
        return None
    return factors.solve(np.append(-slopes, middles))[:width] * scaler.of_u
