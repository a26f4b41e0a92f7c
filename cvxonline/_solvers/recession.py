"""The programs that show whether another is unbounded, where no solver gave a certificate."""

from dataclasses import replace

import numpy as np

from cvxonline._solvers.program import Pattern, Program, recession_sides
from cvxonline._solvers.scaling import Scaler, from_data


def steepest_ray(program: Program) -> Program:
    """Return: minimise q' d, with P d = 0, A d in the recession cone, and each |d_i| at most 1.

    Its least value is negative just if the objective falls for ever along some direction. It is in
    units in which the largest entry of q is at most 1.
    """
    structure = program.structure
    scaled = Scaler(structure, from_data(program), None).program(program)
    P, A, width = structure.P, structure.A, structure.width
    each, added = np.arange(width), 2 * width
    rows = np.concatenate((P.rows, width + each, added + A.rows))
    cols = np.concatenate((P.cols, each, A.cols))
    marks = np.repeat([True, False], width), np.ones(added, bool), np.ones(added, bool)
    old = structure.equality, structure.has_lower, structure.has_upper
    equality, has_lower, has_upper = map(np.append, marks, old)
    nothing = Pattern(width, width, each[:0], each[:0])
    ray = replace(
        structure,
        P=nothing,
        A=Pattern(added + A.height, width, rows, cols),
        equality=equality,
        has_lower=has_lower,
        has_upper=has_upper,
        origins=replace(nothing, height=added + A.height),
    )
    lower, upper = recession_sides(scaled)
    box, values = np.repeat([0.0, 1.0], width), np.concatenate((scaled.P, np.ones(width), scaled.A))
    return Program(
        ray, np.zeros(0), scaled.q, values, np.append(-box, lower), np.append(box, upper)
    )


def without_cost(program: Program) -> Program:
    """Return a program that has a minimum just if this one is feasible."""
    return program._replace(q=np.zeros(len(program.q)), constant=float)
