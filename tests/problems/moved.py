"""State a problem again with the origin of its variables far away."""

import cvxpy as cp
import numpy as np


def moved(problem, origins):
    """Return the same problem in the variables x + origin, with the same names and parameters."""
    stand_ins, limits = {}, []
    for name, old in problem.var_dict.items():
        new = (
            cp.Variable(old.shape, name=name, symmetric=old.attributes["symmetric"]) - origins[name]
        )
        stand_ins[id(old)] = new
        limits += [limit.tree_copy({id(old): new}) for limit in old.domain]
    limits += [limit.tree_copy(stand_ins) for limit in problem.constraints]
    return cp.Problem(problem.objective.tree_copy(stand_ins), limits)


def distant_origins(point, offset):
    """Return a power of two for each variable, about `offset` times its size at this point."""
    sizes = {name: np.abs(value).max() for name, value in point.items()}
    least = 1e-3 * max(sizes.values())
    return {
        name: 2.0 ** np.round(np.log2(offset * max(size, least))) for name, size in sizes.items()
    }
