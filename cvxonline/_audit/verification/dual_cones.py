"""Put a solver's multipliers into the dual cones, where it only came close.

A multiplier just outside proves nothing, and can make a real gap look like zero.
"""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._audit.verification.faces import packed, unpacked
from cvxonline._solvers.program import Cones
from cvxonline._solvers.triples import into_dual_triples


@np.errstate(all="ignore")
def into_dual_cones(cones: Cones, duals: Array) -> Array:
    """Return a copy. `duals` is -y on the cones' rows."""
    duals, end = duals.copy(), sum(cones.second_order)
    owners = cones.groups(0)[:end]
    is_head = np.diff(owners, prepend=-1) > 0
    lengths = np.sqrt(np.bincount(owners, np.where(is_head, 0.0, duals[:end] ** 2)))
    duals[:end][is_head] = np.maximum(duals[:end][is_head], lengths)

    for side in cones.semidefinite:
        rows = slice(end, end := end + side * (side + 1) // 2)
        values, vectors = np.linalg.eigh(unpacked(duals[rows]))
        duals[rows] -= packed(vectors * np.minimum(values, 0.0) @ vectors.T)

    into_dual_triples(cones, duals)
    return duals
