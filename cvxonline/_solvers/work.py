"""What each kind of solver costs on a structure, in operations on one entry of a sparse matrix."""

import numpy as np

from cvxonline._solvers.program import Structure

# In a dense iteration, and in a dense factorisation, an operation costs these shares.
_DENSE_SHARE, _FACTORING_SHARE = 0.4, 0.05
# An interior-point solve costs about this many ADMM iterations, besides its dense blocks.
_INTERIOR_POINT_COST = 200
# It costs about this many simplex steps, and one more for every 30 rows.
_SIMPLEX_STEPS = 40
# DAQP's set-up is cubic in the free variables. Past this many it needs a dense Hessian to pay.
_MOST_FREE = 400
# The overhead of calling a sparse solver from Python, and that of one of DAQP's iterations.
_CALL_COST, _LEAST_ITERATION = 100_000, 200
LARGEST_DENSE = 2000


def admm_steps(structure: Structure) -> int:
    """Return the ADMM iterations that cost as much as an interior-point solve."""
    sides = np.array(structure.cones.semidefinite, float)
    # Clarabel factors a dense block for each semidefinite cone, where ADMM finds eigenvalues.
    iteration = len(structure.P.rows) + 2 * len(structure.A.rows) + structure.order + sum(sides**3)
    factoring = _FACTORING_SHARE * 5 * sum((sides * (sides + 1) / 2) ** 3)
    cost = _INTERIOR_POINT_COST / (2 if structure.is_polyhedral else 1)  # PIQP is the faster
    return int(cost + (_CALL_COST + factoring) / iteration)


def simplex_steps(structure: Structure) -> int:
    """Likewise for the simplex method."""
    return _SIMPLEX_STEPS + structure.A.height // 30


def dense_steps(structure: Structure) -> int:
    """Likewise for DAQP."""
    return int(_sparse_work(structure) / max(_dense_iteration(structure), _LEAST_ITERATION))


def suits_dense(structure: Structure) -> bool:
    """Say whether a warm solve by DAQP is cheaper than an interior-point solve."""
    return _dense_work(structure) <= _sparse_work(structure)


def is_slow_to_factor(structure: Structure) -> bool:
    """Say whether a sparse solve is cheaper than the dense factorisation that DAQP needs."""
    return _FACTORING_SHARE * structure.width**2 * structure.order / 2 > _sparse_work(structure)


def proxes_per_sparse_solve(structure: Structure, size: int) -> float:
    """Return how many warm proxes on `size` variables cost as much as an interior-point solve."""
    return _sparse_work(structure) / (_dense_work(structure, size) + _CALL_COST / 20)


def _dense_work(structure: Structure, curved: int = 0) -> float:
    """`curved` counts the variables that get curvature from a metric that is not yet in P."""
    width, height, free = structure.width, structure.A.height, _free(structure)
    is_large = width > LARGEST_DENSE or width * height > 5 * LARGEST_DENSE**2
    is_sparse = free > _MOST_FREE and len(structure.P.rows) < width * width / 10
    if is_large or is_sparse or not structure.is_polyhedral:
        return np.inf
    flat = max(free - curved - int(np.count_nonzero(structure.P.counts)), 0)
    # Its active set changes in proportion to its size, and more where there is no curvature.
    iterations = 2 + free / 100 + flat / 2
    return iterations * _dense_iteration(structure) + _DENSE_SHARE * width * height


def _dense_iteration(structure: Structure) -> float:
    """DAQP's iterations are dense in the variables that the equalities leave free."""
    free, inequalities = _free(structure), structure.A.height - int(structure.equality.sum())
    return _DENSE_SHARE * free * (inequalities + free)


def _free(structure: Structure) -> int:
    return max(structure.width - int(structure.equality.sum()), 1)


def _sparse_work(structure: Structure) -> float:
    entries, counts = len(structure.P.rows) / 2 + len(structure.A.rows), structure.P.counts
    # The last term is the dozen factorisations of a dense Hessian.
    return _CALL_COST + _INTERIOR_POINT_COST * (entries + structure.order) + float(counts @ counts)
