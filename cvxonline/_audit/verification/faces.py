"""The faces of the cones at a point s that is near them, as planes n' s = 0.

A cone's corank says which face: 0 is its inside, 1 a smooth part of its boundary, and 2 its tip.
For a semidefinite cone it counts the eigenvalues that vanish. The planes of a face are orthonormal,
and span its normals.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxonline._arrays import Array
from cvxonline._solvers.program import Cones

# A point that is outside a cone by this share of its length is nearer to the tip than to a side.
_NEAR_TIP = 0.1
# The planes of a semidefinite face are dense. Past this many entries they are not written out.
_MOST_CELLS = 20_000
_FAR, _TINY = 1e30, 1e-300


class Eigenpairs(NamedTuple):
    """One semidefinite cone's part of s. Its eigenvalues ascend."""

    cone: int
    rows: slice
    values: Array
    vectors: Array

    def on_face(self, corank: int, v: Array) -> Array:
        """Return the part of v that is normal to a face."""
        null = self.vectors[:, :corank]
        return packed(null @ (null.T @ unpacked(v) @ null) @ null.T)

    def planes(self, corank: int) -> Array:
        (i, j, weights), null = _triangle(len(self.values)), self.vectors[:, :corank].T
        a, b, own = _triangle(corank)
        products = null[a][:, i] * null[b][:, j] + null[b][:, i] * null[a][:, j]
        return own[:, None] * weights * products / 2


class Faces:
    """`rounding` is that of each entry of s."""

    def __init__(self, cones: Cones, s: Array, rounding: Array) -> None:
        self.s, self.rounding, self._owners = s, rounding.copy(), cones.groups(0)
        self._normals, self._spectra = np.zeros(len(s)), []
        self._tips = np.full(len(cones.sizes), 2)  # their coranks
        end = sum(cones.second_order)
        self._normals[:end] = _second_order(s[:end], self._owners[:end])
        for cone, side in enumerate(cones.semidefinite, len(cones.second_order)):
            rows = slice(end, end := end + side * (side + 1) // 2)
            self._spectra.append(Eigenpairs(cone, rows, *np.linalg.eigh(unpacked(s[rows]))))
            # An eigenvalue is only as accurate as the largest entries are.
            self.rounding[rows] = np.linalg.norm(rounding[rows]) / side**0.5
            self._tips[cone] = side
        if end < len(s):
            triples, floors = s[end:].reshape(-1, 3).T, rounding[end:].reshape(-1, 3).T + _TINY
            self._normals[end:] = _nonsymmetric(cones, triples, floors).T.ravel()
        self._depths = self.sums(self._normals * s)

    def sums(self, values: Array) -> Array:
        """Add up each cone's entries."""
        return np.bincount(self._owners, values, len(self._tips))

    def each_row(self, values: Array) -> Array:
        return values[self._owners]

    def is_tip(self, coranks: Array) -> Array:
        return coranks >= self._tips

    def reached(self) -> Array:
        """Return the coranks of the faces that s is on, or beyond."""
        coranks = 1 * (self._depths <= self.sums(np.abs(self._normals) * self.rounding))
        squares = self.sums(self.s**2)
        is_near_tip = self._depths < -_NEAR_TIP * squares**0.5
        coranks[is_near_tip | (self.sums(np.abs(self.s) > self.rounding) == 0)] = 2
        for cone, rows, values, _ in self._spectra:
            coranks[cone] = np.count_nonzero(
                values <= self.rounding[rows.start] * len(values) ** 0.5
            )
        return coranks

    def active(self, duals: Array) -> Array:
        """Return the coranks of the faces on which the multipliers outweigh the slack."""
        coranks = 1 * (self.sums(self._normals * duals) > self._depths)
        coranks[self.sums(self.s**2) <= np.abs(self.sums(self.s * duals))] = 2
        for cone, rows, values, vectors in self._spectra:
            weights = (vectors * (unpacked(duals[rows]) @ vectors)).sum(axis=0)
            coranks[cone] = np.count_nonzero(weights > values)
        return coranks

    def normal_part(self, coranks: Array, duals: Array) -> Array:
        """Return the part of the multipliers that is complementary to those faces."""
        weights = np.maximum(self.sums(self._normals * duals), 0.0) * (coranks > 0)
        part = self.each_row(weights) * self._normals
        for spectrum in self._spectra:
            part[spectrum.rows] = spectrum.on_face(coranks[spectrum.cone], duals[spectrum.rows])
        return np.where(self.each_row(self.is_tip(coranks)), duals, part)

    def planes(self, coranks: Array) -> tuple[Any, list[tuple[Eigenpairs, int]]]:
        """Return the planes as the rows of a sparse matrix, and the faces too large for that."""
        is_tip, is_smooth = self.is_tip(coranks), coranks == 1
        is_smooth[[spectrum.cone for spectrum in self._spectra]] = False
        each, shape = np.arange(len(self.s)), (len(coranks), len(self.s))
        smooth = sparse.csr_array((self._normals, (self._owners, each)), shape)
        tips = sparse.eye_array(len(each), format="csr")[np.flatnonzero(self.each_row(is_tip))]
        blocks, large = [smooth[np.flatnonzero(is_smooth)], tips], []
        for spectrum in self._spectra:
            corank, columns = coranks[spectrum.cone], each[spectrum.rows]
            if not corank or is_tip[spectrum.cone]:
                continue
            if corank * (corank + 1) // 2 * len(columns) > _MOST_CELLS:
                large.append((spectrum, corank))
                continue
            block = sparse.csr_array(spectrum.planes(corank))
            parts = block.data, columns[block.indices], block.indptr
            blocks.append(sparse.csr_array(parts, (block.shape[0], len(each))))
        return sparse.vstack(blocks, format="csr"), large


def unpacked(v: Array) -> Array:
    """Return the symmetric matrix whose triangle is v, with the same 2-norm."""
    side = int((2 * len(v)) ** 0.5)
    matrix, (i, j, weights) = np.empty((side, side)), _triangle(side)
    matrix[i, j] = matrix[j, i] = v / weights
    return matrix


def packed(matrix: Array) -> Array:
    i, j, weights = _triangle(len(matrix))
    return matrix[i, j] * weights


@cache
def _triangle(side: int) -> tuple[Array, Array, Array]:
    i, j = np.triu_indices(side)
    return i, j, np.where(i == j, 1.0, 2**0.5)


def _second_order(s: Array, owners: Array) -> Array:
    """Return the inward normals of the nearest tangent planes."""
    is_head = np.diff(owners, prepend=-1) > 0
    lengths = np.sqrt(np.bincount(owners, np.where(is_head, 0.0, s * s)))[owners]
    normals = np.where(is_head, 1.0, -s / np.where(lengths > 0, lengths, np.inf))
    return normals / np.where(lengths > 0, 2**0.5, 1.0)


def _nonsymmetric(cones: Cones, s: Array, floors: Array) -> Array:
    """Return the same for the exponential and power cones, each of which is a column of s.

    One number r picks out a tangent plane. Any two entries of s suggest an r, as do the flat sides,
    and the plane that leaves s the least room is about the nearest.
    """
    count, alpha = cones.exponential, np.array(cones.power)
    a, b, c = s[0, :count], *np.maximum(s[1:, :count], floors[1:, :count])
    r = np.clip((a / b, np.log(c) - np.log(b), a + _FAR, a - _FAR), -_FAR, _FAR)
    slope = np.exp(np.minimum(r, 0.0))
    exponential = np.array((-slope, (r - 1) * slope, np.exp(-np.maximum(r, 0.0))))

    x, y, z = np.log(np.maximum((*s[:2, count:], np.abs(s[2, count:])), floors[:, count:]))
    r = np.array((y - x, (z - x) / (1 - alpha), (y - z) / alpha, x + _FAR, x - _FAR))
    logs = np.array(((1 - alpha) * r, -alpha * r, 0 * r))
    weights = np.array((alpha, 1 - alpha, -np.copysign(1.0, s[2, count:])))
    power = weights[:, None] * np.exp(logs - logs.max(axis=0))
    return np.hstack((_nearest(exponential, s[:, :count]), _nearest(power, s[:, count:])))


def _nearest(normals: Array, s: Array) -> Array:
    normals = normals / np.linalg.norm(normals, axis=0)
    nearest = (normals * s[:, None]).sum(axis=0).argmin(axis=0)
    return normals[:, nearest, np.arange(len(nearest))]
