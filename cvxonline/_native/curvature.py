"""Lower the Hessian of a quadratic g, and the bounds mu and L."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxonline._graph.formula import is_fixed
from cvxonline._graph.linear import dense
from cvxonline._native.builder import require_small
from cvxonline._native.formulas import TracedData
from cvxonline._native.traced import Traced
from cvxonline._smooth.curvature import Curvature, Part
from cvxonline._smooth.spectrum import Gram, Spectrum, proved_least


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


def lower_bounds(data: TracedData, curvature: Curvature) -> Any:
    """Return the fields of the quick `Spectrum`, as a vector."""
    if curvature.quick is curvature.exact and curvature.shaping:
        bounds = _small_spectrum(data, curvature)
    else:
        data.shapes[curvature.quick] = (len(Spectrum._fields),)
        bounds = data[curvature.quick]
    return bounds if isinstance(bounds, Traced) else np.stack(bounds)


def _small_spectrum(data: TracedData, curvature: Curvature) -> Spectrum:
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
