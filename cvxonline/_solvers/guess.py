"""Guess the size of a correction from the data alone, in the units of the scaling's columns."""

from math import inf

import numpy as np

from cvxonline._arrays import Array, largest
from cvxonline._solvers.matrices import Point
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import Scaling


def guessed_size(program: Program, scaling: Scaling, centre: Point, diagonal: Array) -> float:
    """Return the way to the free minimum or to a typical side, or 0. `diagonal` is that of P."""
    sides = (np.array([program.lower, program.upper]) - centre.rows) * scaling.rows
    sides = np.abs(sides[np.isfinite(sides) & (sides != 0)])
    moves = np.where(centre.gradient, -centre.gradient / diagonal, 0.0)
    pulls = np.abs(moves) / scaling.columns
    size = min(largest(pulls), float(np.median(sides)) if len(sides) else inf)
    if (longest := largest(pulls[pulls < inf])) > size:  # those sides may be other entries'
        size = max(size, largest(pulls[(pulls < inf) & _is_unblocked(program, centre, moves)]))
    return max(size if size < inf else longest, violation(program, scaling, centre))


def violation(program: Program, scaling: Scaling, centre: Point) -> float:
    misses = np.maximum(np.maximum(program.lower - centre.rows, centre.rows - program.upper), 0.0)
    return largest((misses * scaling.rows)[: program.structure.linear])


def _is_unblocked(program: Program, centre: Point, moves: Array) -> Array:
    """Mark the entries that could each make their move, and meet no side or cone."""
    A = program.structure.A
    changes, rows = program.A * moves[A.cols], centre.rows[A.rows]
    room = np.where(changes > 0, program.upper[A.rows] - rows, rows - program.lower[A.rows])
    is_blocked = (np.abs(changes) > room) | (A.rows >= program.structure.linear)
    return np.bincount(A.cols, is_blocked, A.width) == 0
