"""Check a value against the attributes that its parameter was declared with.

A check takes a fresh array with no NaN, corrects in place what is wrong only by rounding, and
raises a `Refusal` for anything worse.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxonline._arrays import Array
from cvxonline._input.conversion import (
    Refusal,
    Shape,
    bad_entry,
    dense_array,
    entry_name,
    first_index,
    sparse_entries,
)
from cvxonline._tolerances import INPUT_ROUNDING, INPUT_ROUNDING_FLOOR

# Absolute. However large an integer is, an entry may miss it by no more than this.
_INTEGER_ROUNDING_CAP = 1e-4
# The error of a computed matrix, as a share of its diagonal, in the tests for symmetry and PSD.
_DOUBLE_MATRIX_ERROR = 1e-8
# The same for a matrix that was ever single precision, for each square root of its order.
_SINGLE_MATRIX_ERROR = 1e-6
# The test for PSD adds this share of the largest entry to the diagonal, so a zero row passes.
_PSD_TEST_SHIFT = 1e-12
Check = Callable[[Array], None]

# Magnitudes from here on stand for "no limit", and say nothing about the scale of the data.
_HUGE = 1e15


class BadEntries(Exception):
    """Some entries fail a check. Only the reader knows where a sparse value's entries sit."""

    def __init__(self, expected: str, flags: Array) -> None:
        self.expected = expected
        self.position = int(flags.argmax())


class Pattern:
    """The entries that a `sparsity` or `diag` attribute allows to be nonzero, in C order."""

    def __init__(self, leaf: Any) -> None:
        self._shape: Shape = leaf.shape
        if leaf.attributes["diag"]:
            self._expected = "be diagonal"
            *batch, diagonal = np.indices(self._shape[:-1]).reshape(leaf.ndim - 1, -1)
            coordinates = (*batch, diagonal, diagonal)
        else:
            self._expected = "be zero outside its sparsity pattern"
            coordinates = leaf.sparse_idx
        self.positions = np.unique(np.ravel_multi_index(coordinates, self._shape))
        rows, self._columns = np.divmod(self.positions, self._shape[-1])
        self._row_starts = rows.searchsorted(np.arange(math.prod(self._shape[:-1]) + 1))

    def gather(self, value: Any, is_complex: bool) -> Array:
        """Return the value's entries on the pattern."""
        if sp.issparse(value):
            positions, entries = sparse_entries(value, self._shape, is_complex)
            if np.array_equal(positions, self.positions):
                return entries
        else:
            array = dense_array(value, self._shape, is_complex)
            positions = np.flatnonzero(array)
            entries = array.take(positions)
        slots = self.positions.searchsorted(positions)
        inside = np.append(self.positions, -1)[slots] == positions
        stray = ~inside & (entries != 0)
        if stray.any():
            index = np.unravel_index(positions[stray][0], self._shape)
            raise bad_entry(self._expected, index, entries[stray][0])
        gathered = np.zeros(self.positions.size, entries.dtype)
        gathered[slots[inside]] = entries[inside]
        return gathered

    def sparse(self, entries: Array) -> sp.csr_array:
        """Return the matrix that stores the whole pattern, zeros included."""
        structure = (self._columns.copy(), self._row_starts.copy())
        matrix = sp.csr_array((entries, *structure), shape=self._shape)
        matrix.has_canonical_format = True
        matrix.data.setflags(write=False)
        return matrix

    def dense(self, entries: Array) -> Array:
        array = np.zeros(self._shape, entries.dtype)
        array.put(self.positions, entries)
        return array


def checks_for(leaf: Any, pattern: Pattern | None) -> list[Check]:
    """Return the leaf's checks. With a pattern they apply to the entries on it."""
    has = leaf.attributes
    checks: list[Check] = []
    if has["imag"]:
        checks.append(_imaginary)
    for kind in ("integer", "boolean"):
        if has[kind] is not False:
            checks.append(Integer(_chosen(has[kind], leaf.shape, pattern), kind == "boolean"))
    if has["nonneg"] or has["pos"]:  # CVXPY too accepts zero for `pos` and `neg`
        checks.append(LowerLimit(0.0, "be nonnegative"))
    if has["nonpos"] or has["neg"]:
        checks.append(UpperLimit(0.0, "be nonpositive"))
    for side, bound in zip((LowerLimit, UpperLimit), has["bounds"] or ()):
        if sp.issparse(bound) and pattern is not None:
            bound = pattern.gather(bound, is_complex=False)
        # A bound may be an expression, which has no value to check against here.
        if isinstance(bound, np.ndarray) and np.isfinite(bound).any():
            checks.append(side(bound.astype(float) if bound.ndim else float(bound)))
    if has["symmetric"] or has["hermitian"] or has["PSD"] or has["NSD"]:
        checks.append(Symmetric(conjugate=bool(leaf.is_complex()) and not has["symmetric"]))
    if has["PSD"] or has["NSD"]:
        checks.append(Semidefinite(positive=bool(has["PSD"])))
    return checks


class _Limit:
    """One side of the range of the entries: a number, or one number for each."""

    sign: float
    words: str

    def __init__(self, limit: Any, expected: str | None = None) -> None:
        self.limit = limit
        self._expected = expected
        # Entries from this number inwards pass with no further test.
        self.safe = self.sign * float(np.max(self.sign * limit))

    def __call__(self, array: Array) -> None:
        raise NotImplementedError

    def _check_with_tolerance(self, array: Array) -> None:
        values, limit = self.sign * array, self.sign * self.limit
        with np.errstate(all="ignore"):
            bad = values < limit - _slack(array)
        if bad.any():
            bound = np.broadcast_to(self.limit, array.shape).flat[bad.argmax()]
            raise BadEntries(self._expected or f"be {self.words} {bound}", bad)
        np.copyto(array, self.limit, where=values < limit)


class LowerLimit(_Limit):
    sign, words = 1.0, "at least its lower bound"

    def __call__(self, array: Array) -> None:
        if array.item(array.argmin()) < self.safe:
            self._check_with_tolerance(array)


class UpperLimit(_Limit):
    sign, words = -1.0, "at most its upper bound"

    def __call__(self, array: Array) -> None:
        if array.item(array.argmax()) > self.safe:
            self._check_with_tolerance(array)


def _slack(array: Array) -> float:
    """How far rounding may have moved an entry."""
    sizes = np.abs(array)
    largest = float(np.max(sizes, where=sizes < _HUGE, initial=0.0))
    return max(INPUT_ROUNDING * largest, INPUT_ROUNDING_FLOOR)


def _imaginary(array: Array) -> None:
    if array.real.any():
        bad = np.abs(array.real) > _slack(array.imag)
        if bad.any():
            raise BadEntries("be purely imaginary", bad)
        array.real = 0.0


def _chosen(indices: Any, shape: Shape, pattern: Pattern | None) -> Any:
    """Return a mask of the entries that an `integer` or `boolean` attribute covers."""
    if indices is True or not shape:
        return bool(indices)
    mask = np.zeros(shape, bool)
    mask[tuple(indices) if len(indices) == len(shape) else indices] = True
    return mask if pattern is None else mask.take(pattern.positions)


class Integer:
    def __init__(self, mask: Any, boolean: bool) -> None:
        self.mask = mask
        self.boolean = boolean

    def __call__(self, array: Array) -> None:
        nearest = np.rint(array.real.clip(0.0, 1.0) if self.boolean else array)
        inexact = (nearest != array) & self.mask
        if inexact.any():
            with np.errstate(all="ignore"):
                slack = np.clip(
                    INPUT_ROUNDING * np.abs(nearest), INPUT_ROUNDING, _INTEGER_ROUNDING_CAP
                )
                bad = inexact & (np.abs(array - nearest) > slack)
            if bad.any():
                raise BadEntries("be boolean (0 or 1)" if self.boolean else "be integer", bad)
            np.copyto(array, nearest, where=inexact)


def _single(array: Array) -> Array:
    return array.astype(np.complex64 if array.dtype.kind == "c" else np.float32)


def _is_single(array: Array) -> bool:
    return bool((_single(array) == array).all())


def _precision(array: Array) -> float:
    """The relative error to expect of a computed matrix: more if it was ever single precision."""
    if _is_single(array):
        return _SINGLE_MATRIX_ERROR * math.sqrt(array.shape[-1])
    return _DOUBLE_MATRIX_ERROR


class Symmetric:
    def __init__(self, conjugate: bool) -> None:
        self._conjugate = conjugate

    def __call__(self, array: Array) -> None:
        mirror = array.mT.conj() if self._conjugate else array.mT
        if array.tobytes() == mirror.tobytes():
            return
        with np.errstate(all="ignore"):
            gap = np.where(array == mirror, 0.0, np.abs(array - mirror))
            slack = INPUT_ROUNDING * np.max(np.abs(array), where=np.isfinite(array), initial=0.0)
            if gap.max() > slack:
                self._refuse_if_beyond_precision(array, gap - slack)
            mean = 0.5 * array + 0.5 * mirror
            # Stay in single precision, so that the test for PSD allows for it.
            np.copyto(array, _single(mean) if _is_single(array) else mean, where=gap > 0)

    def _refuse_if_beyond_precision(self, array: Array, gap: Array) -> None:
        roots = np.sqrt(np.abs(array.diagonal(axis1=-2, axis2=-1)))
        scale = np.maximum(roots[..., :, None] * roots[..., None, :], np.abs(array))
        bad = (gap > _precision(array) * scale) | np.isinf(gap)
        if bad.any():
            index = first_index(bad)
            opposite = (*index[:-2], index[-1], index[-2])
            found = f"{array[index]}"
            if opposite != index:
                found += f" and {entry_name(opposite)} is {array[opposite]}"
            raise bad_entry("be Hermitian" if self._conjugate else "be symmetric", index, found)


class Semidefinite:
    def __init__(self, positive: bool) -> None:
        self.positive = positive

    def __call__(self, array: Array) -> None:
        signed = array if self.positive else -array
        if array.ndim == 2:
            if not _has_cholesky(signed):
                self._check_with_tolerance(signed, "its")
            return
        for index in np.ndindex(array.shape[:-2]):
            self._check_with_tolerance(signed[index], f"in matrix {list(index)} the")

    def _check_with_tolerance(self, matrix: Array, whose: str) -> None:
        largest = np.abs(matrix).max()
        if largest == 0:
            return
        with np.errstate(all="ignore"):
            # Each diagonal entry is raised in proportion, so that a large one hides no small one.
            shifted = matrix / largest
            diagonal = shifted.diagonal().real
            np.fill_diagonal(shifted, diagonal * (1 + _precision(matrix)) + _PSD_TEST_SHIFT)
            if largest < math.inf and _has_cholesky(shifted):
                return
        worst = np.linalg.eigvalsh(matrix)[0] if largest < math.inf else -math.inf
        if self.positive:
            kind, found = "positive semidefinite (PSD)", f"smallest eigenvalue is {worst:.6g}"
        else:
            kind, found = "negative semidefinite (NSD)", f"largest eigenvalue is {-worst:.6g}"
        raise Refusal(f"must be {kind}, but {whose} {found}")


def _has_cholesky(matrix: Array) -> bool:
    factorise = lapack.zpotrf if matrix.dtype.kind == "c" else lapack.dpotrf
    # The transpose is in Fortran order. LAPACK can let an overflow through as NaN.
    factor, info = factorise(matrix.T, lower=1, clean=0)
    return info == 0 and factor.item(-1).real > 0
