"""Two-sided rows as the one-sided ones that Clarabel and SCS take: G u + s = b, s in a cone."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Answer, Program, Structure
from cvxonline._tolerances import DISTANT_SIDE


def near_sides(program: Program) -> tuple[Array, Array]:
    """Mark the linear rows' lower and upper sides that are near enough to bind.

    A distant one would cost a solver its accuracy. If it does bind, the check shows that.
    """
    structure = program.structure
    lower, upper = program.lower[: structure.linear], program.upper[: structure.linear]
    return (lower > -DISTANT_SIDE) | structure.equality, (upper < DISTANT_SIDE) | structure.equality


class Sides:
    """The equalities, the upper sides, the lower sides, and then the rows of the cones."""

    def __init__(self, structure: Structure, near: tuple[Array, Array], cone_rows: Array) -> None:
        """`cone_rows` lists the rows of the cones in the solver's order."""
        equality, self._height = structure.equality, structure.A.height
        parts = [*map(np.flatnonzero, (equality, near[1] & ~equality, near[0] & ~equality))]
        self._key = near[0].tobytes() + near[1].tobytes()
        self.equalities, self.inequalities = len(parts[0]), len(parts[1]) + len(parts[2])
        self._upper, self._lower = np.concatenate(parts[:2]), np.append(parts[2], cone_rows)
        self._rows = np.append(self._upper, self._lower)
        self._signs = np.repeat([1.0, -1.0], [len(self._upper), len(self._lower)])
        self.G = structure.A.take(self._rows, self._signs)

    def are(self, near: tuple[Array, Array]) -> bool:
        return near[0].tobytes() + near[1].tobytes() == self._key

    def right_sides(self, program: Program) -> Array:
        return np.concatenate((program.upper[self._upper], -program.lower[self._lower]))

    def by_row(self, duals: Array, slacks: Array) -> tuple[Array, Array]:
        """Return the multipliers and slacks of an `Answer`."""
        both, count = np.zeros((2, self._height)), len(self._upper)
        both[1, self._upper], both[0, self._lower] = slacks[:count], slacks[count:]
        return np.bincount(self._rows, self._signs * duals, self._height).astype(float), both

    def by_side(self, start: Answer, program: Program) -> tuple[Array, Array]:
        """Return a solver's multipliers and slacks from an `Answer`."""
        duals = self._signs * start.y[self._rows]
        inequalities = duals[self.equalities : self.equalities + self.inequalities]
        np.maximum(inequalities, 0.0, out=inequalities)
        if start.slacks is None:
            return duals, self.right_sides(program) - self.G.matrix(program.A) @ start.u
        return duals, np.concatenate((start.slacks[1, self._upper], start.slacks[0, self._lower]))
