"""The PSD cone and the nuclear norm on structured matrices: symmetric, complex, diagonal.

Such a matrix is M x + c. If M'M = a I, and the prox maps the structure into itself, then the prox
in x is the prox of the whole matrix, read back through M' / a.
"""

from collections.abc import Iterator

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import defer, is_fixed
from cvxonline._outcome import Kernel, Outcome, WarmStart
from cvxonline._prox.blocks import KernelBlock
from cvxonline._prox.kernels.cones import SemidefiniteCone
from cvxonline._prox.kernels.nuclear import NuclearNorm
from cvxonline._prox.recognition.matching import generic_data
from cvxonline._prox.recognition.partition import Partition
from cvxonline._prox.recognition.pieces import Units

# A map is an isometry, and a matrix has a structure, if it misses by at most this share.
_MATRIX_STRUCTURE_ROUNDING = 1e-12


class Embedding:
    """M, for matrices whose entries are each a multiple of at most one entry of x."""

    def __init__(self, units: Units) -> None:
        matrix, self.shape = units.argument.matrix, (-1, *units.shape)
        self.columns, places = np.unique(matrix.cols, return_inverse=True)
        self._places, self._slopes = np.zeros(matrix.height, int), np.zeros(matrix.height)
        self._places[matrix.rows], self._slopes[matrix.rows] = places, matrix.values
        self._squares = np.bincount(places, matrix.values**2)
        self._owners = np.zeros(len(self.columns), int)
        self._owners[places] = matrix.rows // units.width
        self.gains = np.zeros(units.sizes.height)  # a, for each matrix
        self.gains[self._owners] = self._squares
        self._is_selection = (matrix.counts() <= 1).reshape(self.shape).all(axis=(1, 2))

    def forward(self, x: Array) -> Array:
        return (self._slopes * x[self._places]).reshape(self.shape)

    def back(self, matrices: Array) -> Array:
        """Return the x whose matrices are nearest."""
        return np.bincount(self._places, self._slopes * matrices.ravel()) / self._squares

    def is_isometric(self) -> Array:
        uneven = abs(self._squares / self.gains[self._owners] - 1) > _MATRIX_STRUCTURE_ROUNDING
        even = np.bincount(self._owners, uneven, len(self.gains)) == 0
        return self._is_selection & even & (self.gains > 0)

    def spans(self, matrices: Array) -> Array:
        """Say whether each matrix has the structure."""
        miss = abs(self.forward(self.back(matrices)) - matrices).max(axis=(1, 2))
        return miss <= _MATRIX_STRUCTURE_ROUNDING * abs(matrices).max(axis=(1, 2))


class Embedded:
    """f(x) = kernel(M x + offset)."""

    def __init__(self, kernel: Kernel, embedding: Embedding, offset: Array) -> None:
        self._kernel, self._embedding = kernel, embedding
        self._offset = offset.reshape(embedding.shape)
        self._error_scale = float(embedding.gains.min()) ** -0.5

    def prox(
        self,
        y: Array,
        step: float | Array,
        warm: WarmStart,
        cap: int | None,
        accuracy: float | None,
    ) -> Outcome:
        matrices = self._embedding.forward(y) + self._offset
        matrices, warm, iterations, error, capped = self._kernel.prox(
            matrices, step, warm, cap, accuracy and accuracy / self._error_scale
        )
        x = self._embedding.back(matrices - self._offset)
        return x, warm, iterations, error * self._error_scale, capped


def structured_matrices(h: Partition) -> Iterator[KernelBlock]:
    for units, components in zip(h.units, h.of_unit):
        matrix = units.argument.matrix
        if units.kind not in ("semidefinite", "nuclear") or not is_fixed(matrix.values):
            continue
        usable = h.made_of([components], h.entrywise.idle)[components] & h.alone(components)
        units = units.take(np.flatnonzero(usable))
        if len(units.argument.matrix.rows):
            units = units.take(np.flatnonzero(_keeps_structure(h, units)))
        if len(units.argument.matrix.rows):
            yield _block(h, units)


def _keeps_structure(h: Partition, units: Units) -> Array:
    """The projection adds a polynomial in the symmetric part, and shrinking is an odd one in U.

    So it is enough that the offset and the first new power have the structure. Both are polynomial
    identities, which one random point decides.
    """
    embedding = Embedding(units)
    offset = generic_data(h.graph).read(h.graph.evaluate(units.argument.offset))
    offset = offset.reshape(embedding.shape)
    U = embedding.forward(np.random.default_rng(0).standard_normal(len(embedding.columns)))
    if units.kind == "semidefinite":
        S = U + U.mT
        needed = [offset + offset.mT, S, S @ S]
    else:
        needed = [offset, U @ U.mT @ U]
    return np.all([embedding.is_isometric(), *map(embedding.spans, needed)], axis=0)


def _block(h: Partition, units: Units) -> KernelBlock:
    embedding, is_cone = Embedding(units), units.kind == "semidefinite"
    if is_cone:
        method, kernel = "PSD cone", defer(SemidefiniteCone)
    else:
        weights = h.graph.evaluate(units.sizes.times(embedding.gains))
        method, kernel = "nuclear norm", defer(NuclearNorm, weights)
    kernel = defer(Embedded, kernel, embedding, h.graph.evaluate(units.argument.offset))
    method = f"closed form: {method}, on a structured matrix"
    return KernelBlock(method, h.claim(embedding.columns), kernel, is_exact=is_cone)
