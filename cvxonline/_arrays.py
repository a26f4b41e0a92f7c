"""Array types and the few array helpers that every part shares."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

Array = NDArray[Any]

EPSILON = float(np.finfo(float).eps)

# SciPy's BLAS wrappers cost less per call than NumPy's, but on long vectors they wake a second
# thread pool that fights NumPy's.
_SHORT = 10_000
_FEW_PROBES = 6
# make(Class, fields) builds a named tuple in a third of the time that calling its class takes.
make: Any = tuple.__new__
_ddot, _daxpy = blas.ddot, blas.daxpy


def dot_for(size: int) -> Callable[[Array, Array], float]:
    """Return the fastest inner product of flat float vectors of this size. It never warns."""
    return blas.ddot if 0 < size < _SHORT else _long_dot


def dot(left: Array, right: Array) -> float:
    """Return the inner product of flat float vectors. It never warns."""
    return _ddot(left, right) if 0 < len(left) < _SHORT else _long_dot(left, right)


def axpy(a: float, x: Array, y: Array) -> Array:
    """Add a * x to y in place, and return y."""
    if 0 < (size := len(x)) < _SHORT:
        return _daxpy(x, y, size, a)
    y += a * x
    return y


def norm(vector: Array) -> float:
    """Return the 2-norm of a flat float vector. It neither overflows nor warns."""
    return blas.dnrm2(vector) if len(vector) else 0.0


def largest(vector: Array) -> float:
    """Return the largest magnitude: 0 if there is none, NaN if one is NaN."""
    sizes = np.abs(vector)
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0


def largest_by(owners: Array, values: Array, count: int) -> Array:
    """Return the largest of each owner's values, or 0 if that is more."""
    found = np.zeros(count)
    np.maximum.at(found, owners, values)
    return found


def scattered(size: int) -> Array:
    """Return a fixed direction that no structure in a model lines up with."""
    return np.sin(np.arange(1, size + 1) ** 2.0)


@lru_cache(maxsize=16)
def probes(size: int) -> Array:
    """Return a few columns whose mean outer product is about the identity, as random errors' is."""
    if size <= _FEW_PROBES:
        return size**0.5 * np.eye(size)
    return np.random.default_rng(0).standard_normal((size, _FEW_PROBES))


def _long_dot(left: Array, right: Array) -> float:
    return float(np.vdot(left, right))
