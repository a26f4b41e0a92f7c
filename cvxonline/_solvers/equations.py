"""Right sides for linear equations that contradict each other by rounding."""

from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Cones, Pattern, Program, Structure
from cvxonline._solvers.shifting import Shifter


class Equations:
    """The work on a matrix that every right side shares."""

    def __init__(self, matrix: Any) -> None:
        A, self._values = Pattern.of(matrix)
        none, every = Pattern(A.width, A.width, A.rows[:0], A.rows[:0]), np.ones(A.height, bool)
        variables = np.zeros(A.width, int)
        self._structure = Structure(A.width, none, A, every, every, every, Cones(), none, variables)
        self._shifter = Shifter(self._structure, np.arange(A.height), is_careful=True)

    def consistent(self, target: Array, room: Array) -> Array:
        """Return the nearest right side that has a solution, if each entry is within its room."""
        zeros = np.zeros(self._structure.width)
        program = Program(self._structure, zeros[:0], zeros, self._values, target, target)
        shifted = self._shifter.shifted(program, np.array([room, room]), zeros + 1)
        return target if shifted is None else shifted.sides[0]
