"""What a run remembers of conflicts by rounding.

A solver is slow to find a conflict, and a loop that rides a limit meets one at tick after tick. So
the next solves look at the same rows first, which are few.
"""

from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Program, Structure

# After a conflict, this many solves look for another. Each one that comes unwatched doubles that.
_FIRST_WATCH, _LONGEST_WATCH = 8, 512


class Conflicts(NamedTuple):
    rows: Array | None = None  # where they were
    units: Array | None = None  # the likely sizes of the entries of u
    watch: int = 0  # how many solves look there after each
    left: int = 0  # of those

    def after(self, program: Program, rows: Array, units: Array) -> "Conflicts":
        """Return the memory with a conflict that was not watched for."""
        A, is_entry = program.structure.A, program.A != 0
        marked = np.isin(np.arange(A.height), rows if self.rows is None else [*rows, *self.rows])
        # The next one is likely among the same entries of u, as a horizon moves on. Equations
        # alone stay alone, since they need no solver.
        is_outside = is_entry & ~np.isin(A.cols, A.cols[marked[A.rows] & is_entry])
        if not np.isin(np.flatnonzero(marked), np.flatnonzero(program.structure.equality)).all():
            marked |= (A.counts > 0) & (np.bincount(A.rows, is_outside, A.height) == 0)
        watch = min(2 * self.watch or _FIRST_WATCH, _LONGEST_WATCH)
        return Conflicts(_with_whole_cones(program.structure, marked), units, watch, watch)

    def fits(self, structure: Structure) -> bool:
        """Say whether a saved memory is one for this structure."""
        rows, units = self.rows, self.units
        if rows is None or units is None:
            return rows is units and not self.left
        marked = np.isin(np.arange(structure.A.height), rows)
        return bool(
            rows.dtype.kind == "i"
            and marked.any()
            and np.array_equal(rows, _with_whole_cones(structure, marked))
            and units.shape == (structure.width,)
            and (np.isfinite(units) & (units > 0)).all()
        )


def _with_whole_cones(structure: Structure, marked: Array) -> Array:
    return np.flatnonzero(np.isin(structure.groups, structure.groups[marked]))
