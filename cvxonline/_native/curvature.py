"""Lower the Hessian of a quadratic g, and the bounds mu and L."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import Data, is_fixed
from cvxonline._graph.linear import dense
from cvxonline._native.builder import ZERO, require_small
from cvxonline._native.formulas import TracedData
from cvxonline._native.products import SPARSE_COST, entries_of, summed_entries, sums
from cvxonline._native.traced import Traced, cells_of, wrap
from cvxonline._smooth.curvature import Curvature, Part
from cvxonline._smooth.spectrum import Gram, Spectrum, proved_least
from cvxonline._smooth.terms import constant_hessian


def hessian(data: TracedData, parts: Sequence[Part], size: int, side: str = "upper") -> Any:
    """Return the sum of the parts' matrices, as a plain or a traced array."""
    fixed, moving = np.zeros((size, size)), []
    for part in parts:
        quantities = part.J, getattr(part, side), part.middle
        if is_fixed(*quantities):
            fixed += dense(Gram(*quantities).matrix())
        else:
            require_small(part.height * max(size, part.height if part.middle is not None else 0))
            moving.append(Gram(*(dense(data.read(q)) for q in quantities)).matrix())
    return sum(moving, fixed)


def hessian_entries(data: TracedData, parts: Sequence[Part], size: int) -> Entries:
    """Return the sum of the parts' matrices, with addresses as values."""
    builder = data.builder
    fixed = Data()[constant_hessian([part for part in parts if is_fixed(*part)], size)]
    matrices = [
        entries_of(builder, sp.diags_array(fixed.diagonal) if fixed.is_diagonal else fixed.entries)
    ]
    matrices += [_moving_gram(data, part) for part in parts if not is_fixed(*part)]
    return summed_entries(builder, size, matrices)


def _moving_gram(data: TracedData, part: Part) -> Entries:
    builder, J, weights = data.builder, data.read_entries(part.J), data.read(part.upper)
    used, columns = np.unique(J.cols, return_inverse=True)
    pairs = float(J.counts() @ J.counts())
    if part.middle is not None or SPARSE_COST * pairs > J.height * len(used) ** 2:
        require_small(J.height * max(len(used), J.height if part.middle is not None else 0))
        cells = np.full((J.height, len(used)), ZERO)
        cells[J.rows, columns] = J.values
        gram = entries_of(
            builder, Gram(wrap(builder, cells), weights, dense(data.read(part.middle))).matrix()
        )
        return Entries(gram.height, used[gram.rows], used[gram.cols], gram.values)
    require_small(pairs)
    count, paired = len(J.rows), J.take(J.rows)
    weighted = sums(builder, np.arange(count), cells_of(builder, weights)[J.rows], J.values, count)
    keys, owners = np.unique(
        columns[paired.rows] * len(used) + used.searchsorted(paired.cols), return_inverse=True
    )
    cells = sums(builder, owners, weighted[paired.rows], paired.values, len(keys))
    return Entries(len(used), used[keys // len(used)], used[keys % len(used)], cells)


def lower_bounds(data: TracedData, curvature: Curvature) -> Any:
    """Return the fields of the quick `Spectrum`, as a vector."""
    if curvature.quick is curvature.exact and curvature.matrix_inputs:
        bounds = lower_spectrum(data, curvature)
    else:
        data.shapes[curvature.quick] = (len(Spectrum._fields),)
        bounds = data[curvature.quick]
    return bounds if isinstance(bounds, Traced) else np.stack(bounds)


def lower_spectrum(data: TracedData, curvature: Curvature) -> Spectrum:
    """Return the exact one, from the eigenvalues of dense matrices."""
    parts, size = curvature.parts, curvature.size
    is_steep = any(is_fixed(p.upper) and not np.isfinite(p.upper).all() for p in parts)
    below = _extremes(data, parts, size, "lower")
    if is_steep or not curvature.complete:
        return Spectrum(below.mu, np.inf)
    return (
        below
        if curvature.is_constant
        else below._replace(L=_extremes(data, parts, size, "upper").L)
    )


def _extremes(data: TracedData, parts: Sequence[Part], size: int, side: str) -> Spectrum:
    parts = [p for p in parts if not is_fixed(getattr(p, side)) or getattr(p, side).any()]
    matrix = hessian(data, parts, size, side)
    least, most = np.linalg.eigvalsh(matrix)[[0, -1]]
    padded = proved_least(least, most, size, sum(part.height for part in parts))
    is_diagonal = abs(matrix[~np.eye(size, dtype=bool)]).sum() == 0
    return Spectrum(np.where(is_diagonal, np.maximum(least, 0.0), padded), np.maximum(most, 0.0))
