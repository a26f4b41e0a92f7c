"""Restate a cone program in units that make its data, and so its solution, of order one.

A solver's tolerances are absolute for small data, and its own equilibration reaches only 1e4.
Here each variable and each constraint or cone gets one unit, so the units that the user chose
drop out. Units are powers of two, so nothing is rounded.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxonline._arrays import Array

# Data whose blocks are all within this many powers of two from 1 are left alone.
_WELL_SCALED = 7


class ConeProgram(NamedTuple):
    """Minimise cost_unit * (y'Py / 2 + q'y) with b - Ay in the cones, where x = units * y."""

    P: sp.csc_array
    q: Array
    A: sp.csc_array
    b: Array
    cones: Any
    units: Array
    cost_unit: float

    def rescaled(self, units: Array | float, cost_unit: float) -> "ConeProgram":
        """Return the same program with y and the cost counted in these multiples of their units."""
        columns = np.broadcast_to(units, self.q.shape)
        P = _scale(self.P, columns / cost_unit, columns)
        rows = np.max(columns)
        A = _scale(self.A, np.full(self.b.size, 1 / rows), columns)
        q, b = self.q * columns / cost_unit, self.b / rows
        return ConeProgram(P, q, A, b, self.cones, self.units * units, self.cost_unit * cost_unit)


def power_of_two(size: float) -> float:
    return float(2.0 ** np.round(np.log2(size))) if size > 0 else 1.0


def balanced(
    program: ConeProgram, constraint_sizes: Sequence[int], variable_sizes: Sequence[int]
) -> ConeProgram:
    """Return the program in its natural units, or the program itself if it is in them already."""
    P, q, A, b, cones = program[:5]
    row_block = _row_blocks(cones, constraint_sizes)
    column_block = np.repeat(np.arange(len(variable_sizes)), variable_sizes)
    # The unknowns are the logarithms of: each variable's unit, b's (held at zero), the factor on
    # the cost, and the factor on each block of rows. Each block of data asks to be of size one.
    one = len(variable_sizes)
    cost, first_row = one + 1, one + 2
    count = first_row + row_block.max(initial=-1) + 1

    data = sp.hstack([A, sp.csc_array(b[:, None])], format="csr")
    rotation, constant, square = _rotation(data, cones)
    data = rotation @ data if square.size else data
    level = data[:, [-1]].toarray().ravel()[constant] if square.size else np.zeros(0)
    entries, quadratic = data.tocoo(), P.tocoo()
    rows = first_row + row_block[entries.row]
    # In `constant * square >= |rest|^2` only the product of the two rows' factors is tied.
    weight, twin = np.ones(b.size), np.full(b.size, one)
    weight[constant], weight[square], twin[square] = 0.0, level, first_row + row_block[square]
    columns = np.append(column_block, one)[entries.col]
    demands = [
        _block_sizes(entries.data * weight[entries.row], count, rows, twin[entries.row], columns),
        _block_sizes(q, count, cost, one, column_block),
        _block_sizes(
            quadratic.data, count, cost, column_block[quadratic.row], column_block[quadratic.col]
        ),
    ]
    unknowns, logs = (np.concatenate(part) for part in zip(*demands))
    if np.abs(logs).max(initial=0.0) <= _WELL_SCALED:
        return program

    factors = 2.0 ** np.round(_fit(unknowns, -logs, count, one))
    units, row_factors = factors[column_block], factors[first_row + row_block]
    boost = 2.0 ** np.round(np.log2(level * row_factors[constant]))
    row_factors[constant] /= boost
    row_factors[square] *= boost
    data = _scale(data.tocsc(), row_factors, np.append(units, 1.0))
    if square.size:
        halves = np.ones(b.size)
        halves[constant] = halves[square] = 0.5
        data = (rotation.T @ _scale(data, halves, np.ones(q.size + 1))).tocsc()
    P, q = _scale(P, units, units), q * units
    cost_unit = power_of_two(max(np.abs(q).max(), np.abs(P.data).max(initial=0.0)))
    A, b = data[:, :-1], data[:, [-1]].toarray().ravel()
    return ConeProgram(P / cost_unit, q / cost_unit, A, b, cones, units, cost_unit)


def _scale(matrix: sp.csc_array, rows: Array, columns: Array) -> sp.csc_array:
    entries = matrix.data * rows[matrix.indices] * np.repeat(columns, np.diff(matrix.indptr))
    return sp.csc_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def _row_blocks(cones: Any, constraint_sizes: Sequence[int]) -> Array:
    """Number the rows by linear constraint, and then by cone."""
    linear = cones.zero + cones.nonneg
    sizes = [
        size for size, end in zip(constraint_sizes, np.cumsum(constraint_sizes)) if end <= linear
    ]
    sizes += [*cones.soc, *(n * (n + 1) // 2 for n in cones.psd)]
    sizes += [3] * (cones.exp + len(cones.p3d)) + [len(weights) + 1 for weights in cones.pnd]
    return np.repeat(np.arange(len(sizes)), np.array(sizes, dtype=int))


def second_order_heads(cones: Any) -> Array:
    """Return the first row of each second-order cone."""
    sizes = np.array(cones.soc, dtype=int)
    return cones.zero + cones.nonneg + np.cumsum(sizes) - sizes


def _rotation(data: sp.csr_array, cones: Any) -> tuple[Any, Array, Array]:
    """Find squares, which CVXPY writes as the cone (1 + t, 1 - t, 2x) whatever the size of x.

    Return the map from each such pair of rows to (2, 2t), and the rows of each kind.
    """
    heads = second_order_heads(cones)[np.array(cones.soc, dtype=int) > 2]
    if not heads.size:
        return None, heads, heads
    signs = np.zeros(heads.size)
    for sign in (1.0, -1.0):
        pair = data[heads] + sign * data[heads + 1]
        is_constant = abs(pair[:, :-1]).sum(axis=1) == 0
        is_positive = pair[:, [-1]].toarray().ravel() > 0
        signs[is_constant & is_positive & (abs(data[heads, :-1]).sum(axis=1) > 0)] = sign
    heads, signs = heads[signs != 0], signs[signs != 0]
    diagonal, above, below = np.ones(data.shape[0]), *np.zeros((2, data.shape[0] - 1))
    above[heads], below[heads], diagonal[heads + 1] = signs, 1.0, -signs
    return sp.diags_array([below, diagonal, above], offsets=[-1, 0, 1]).tocsr(), heads, heads + 1


def _block_sizes(entries: Array, count: int, *factors: Any) -> tuple[Array, Array]:
    """Group entries by the three factors that multiply them; give log2 of each group's largest."""
    keys = (np.asarray(factors[0], np.int64) * count + factors[1]) * count + factors[2]
    keys, groups = np.unique(keys[entries != 0], return_inverse=True)
    largest = np.zeros(keys.size)
    np.maximum.at(largest, groups, np.abs(entries[entries != 0]))
    return np.column_stack(np.unravel_index(keys, (count,) * 3)), np.log2(largest)


def _fit(unknowns: Array, targets: Array, count: int, held: int) -> Array:
    """Make each row's three unknowns sum to its target, with the least absolute error.

    Absolute errors let the majority outvote a huge bound or a coefficient that is nearly zero.
    """
    rows = np.repeat(np.arange(targets.size), 3)
    ones = (unknowns.ravel() != held).astype(float)
    system = sp.csr_array((ones, (rows, unknowns.ravel())), shape=(targets.size, count))
    ridge = 1e-6 * sp.eye_array(count)
    if count <= 100:
        system, ridge = system.toarray(), ridge.toarray()
    solve = np.linalg.solve if count <= 100 else spsolve
    weights = np.ones(targets.size)
    for _ in range(12):
        weighted = system.T * weights
        solution = solve(weighted @ system + ridge, weighted @ targets)
        weights = 1 / np.maximum(np.abs(system @ solution - targets), 1.0)
    return solution
