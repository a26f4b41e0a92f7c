"""Solve a program whose cones have rows of very different sizes, by restating those cones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array, largest
from cvxonline._solvers.cone_units import row_blocks, row_factors
from cvxonline._solvers.deadline import Deadline, is_late
from cvxonline._solvers.program import Answer, Pattern, Program
from cvxonline._solvers.workspace import Unconverged

_ROUNDS = 3
# An answer that is not good, and this many times the point that it was balanced at, is not close.
_MOST_GROWTH = 1e3
_ROOT_HALF = 0.5**0.5


def solve_balanced(
    program: Program,
    solution: Array | None,
    solve: Callable[[Program, Array | None], tuple[Answer, bool]],
    deadline: Deadline | None = None,
) -> tuple[Answer, bool] | None:
    """Balance the cones by the data, and if that is not enough, by the answer.

    `solve` returns an answer and whether it is good. Return the same for `program`, or None if it
    has no cone to balance or no answer came close.
    """
    best = None
    for _ in range(_ROUNDS):
        if is_late(deadline):
            break
        if (restated := _with_balanced_cones(program, solution)) is None:
            return None
        try:
            answer, is_good = solve(restated[0], solution)
        except Unconverged as failure:
            if (solution := failure.point) is None:
                break
            continue
        size = 0.0 if solution is None else largest(solution)
        has_run_away = 0 < _MOST_GROWTH * size < largest(answer.u)
        if is_good or (best is None and not has_run_away):
            slacks = np.zeros((2, len(answer.y)))
            values = program.structure.A.sparse(program.A) @ answer.u
            for row, side in zip(slacks, (values - program.lower, program.upper - values)):
                row[np.isfinite(side)] = side[np.isfinite(side)]
            y = restated[1].T @ answer.y
            best = Answer(answer.claim, answer.u, y, answer.iterations, slacks), is_good
        if is_good:
            break
        solution = answer.u
    return best


def _with_balanced_cones(program: Program, solution: Array | None) -> tuple[Program, Any] | None:
    """Map each cone onto itself so that its rows are of one size. Return the program and the map.

    CVXPY builds powers from u v >= |w|^2, and logarithms from v exp(u / v) <= w. There u, v and w
    may differ by many orders, which no factor on a whole cone can mend. But the first holds just
    when (f^2 u) (g^2 v) >= |f g w|^2, and the second just when v exp((u + v log k) / v) <= k w.
    A power cone is like the first, with other exponents.
    """
    structure, cones = program.structure, program.structure.cones
    sizes, linear, height = cones.sizes, structure.linear, structure.A.height
    heads, exponential = structure.heads, structure.exponential_heads
    powers = range(len(heads) - len(cones.power), len(heads))
    A = structure.A.sparse(program.A).tocsr()
    products = structure.products
    differences = abs(abs(A[heads[products]]) - abs(A[heads[products] + 1])).sum(axis=1)
    products = products[np.ravel(differences) == 0]
    if not (len(products) or len(exponential) or len(powers)):
        return None

    rotation = _rotation(heads[products], height)
    rotated = _with_rows(program, rotation @ A, rotation)
    labels = 2 * structure.groups
    labels[exponential + 2] += 1
    blocks, second_blocks = row_blocks(structure, labels[linear:]), np.full(height, -1)
    for block, cone in enumerate([*products, *powers], blocks.max() + 1):
        head = heads[cone]
        second_blocks[head : head + sizes[cone]] = block
        second_blocks[head], blocks[head + 1] = blocks[head], block
    shares = np.full(height, 0.5)
    shares[heads[powers] + 2] = cones.power
    factors = row_factors(rotated, blocks, second_blocks, shares, solution)
    factors[:linear] = 1.0
    shear = np.zeros(height - 1)
    shear[exponential] = np.log(factors[exponential + 2] / factors[exponential])
    mixing = sp.diags_array([np.ones(height), shear], offsets=[0, 1]) @ rotation
    mixing = (mixing @ sp.diags_array(factors)).tocsr()
    return _with_rows(rotated, mixing @ (rotation @ A), mixing), mixing @ rotation


def _with_rows(program: Program, A: Any, mixing: Any) -> Program:
    pattern, values = Pattern.of(A)
    linear, lower = program.structure.linear, program.lower.copy()
    lower[linear:] = mixing[linear:, linear:] @ lower[linear:]
    return program._replace(structure=replace(program.structure, A=pattern), A=values, lower=lower)


def _rotation(heads: Array, height: int) -> Any:
    """Return the map that separates u from v in those cones. It is its own inverse."""
    diagonal, beside = np.ones(height), np.zeros(height - 1)
    diagonal[heads], diagonal[heads + 1], beside[heads] = _ROOT_HALF, -_ROOT_HALF, _ROOT_HALF
    return sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1]).tocsr()
