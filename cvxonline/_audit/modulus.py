"""How strongly convex g is between feasible points, which is all that a distance bound needs.

Two feasible points differ by a d with E d = 0, for the equalities E. So g may be flat in other
directions, as an MPC is in an unweighted state. With H below g's Hessian and any weights W > 0,
d' H d = d' (H + E' W E) d, and that matrix is definite just if H is so on the null space of E.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxonline._arrays import Array, norm, probes
from cvxonline._audit.verification.verifier import VerifiedPoint
from cvxonline._compiler.plan import Plan
from cvxonline._graph.formula import Data, Formula, defer
from cvxonline._graph.linear import dense
from cvxonline._metric import Metric, least_eigenvalue, positive_factor
from cvxonline._prox.recognition.polyhedron import Polyhedron
from cvxonline._smooth.spectrum import Gram, assemble, is_affordable, summands
from cvxonline._tolerances import ROUNDING_SPREAD, SUMMAND_ROUNDING

# A Hessian with a unit diagonal counts as singular if it has an eigenvalue below this.
_LEAST_DEFINITENESS = 1e-13
# Up to this L / mu, mu alone says enough.
_WELL_CONDITIONED = 1e3
# Matrices are dense up to this order, and a sparse one is factored up to this much work.
_SMALL, _MOST_WORK = 150, 3e10
# A row with more entries than this would fill a sparse matrix, and is left out.
_LONGEST_ROW = 1000
_DEEPEST_NESTING = 20
# Heavier equalities bring the bound nearer to that on their null space, and cost digits.
_EQUALITY_WEIGHT = 30.0


class Modulus(NamedTuple):
    """d' H d is at least mu |d|^2. Where that says too little, H itself is kept, factored."""

    mu: float
    diagonal: Array | None = None
    solve: Callable[[Array], Array] | None = None

    @staticmethod
    def of(H: Metric) -> "Modulus | None":
        """Return None unless H is definite by more than its rounding."""
        if H.definiteness < _LEAST_DEFINITENESS:
            return None
        if H.is_diagonal:
            return Modulus(H.least_entry, H.diagonal, lambda b: (b.T / H.diagonal).T)
        mu = max(H.definiteness * H.least_entry, least_eigenvalue(H.entries))
        return Modulus(mu, H.diagonal, positive_factor(H.entries))

    def distance(self, found: VerifiedPoint, stiffness: Array) -> float:
        """Bound the distance from `found.x` to the minimiser, given the Hessian's diagonal.

        If v is a subgradient up to a gap, d' H d <= v' d + gap. So in the norm of H, d is at most
        the dual norm of v plus the root of the gap.
        """
        length = norm(np.abs(found.dual) + found.dual_error) / sqrt(self.mu)
        if self.solve is not None:
            # The error's signs are not known, so its dual norm is measured with random ones.
            v = np.column_stack((found.dual, found.dual_error[:, None] * probes(len(found.x))))
            squares = np.abs((v * self.solve(v)).sum(axis=0))
            length = min(length, sqrt(squares[0]) + ROUNDING_SPREAD * sqrt(squares[1:].mean()))
        moved = found.shift > 0  # the stiffness may be infinite
        length += sqrt(found.gap) + norm(found.shift[moved] * np.abs(stiffness[moved]) ** 0.5)
        distance = length / sqrt(self.mu) + norm(found.shift)
        return distance if distance < inf else inf


class Moduli:
    """Finds the modulus at a tick, and keeps the last while its matrices stand still."""

    def __init__(self, plan: Plan) -> None:
        self._size, self._grams = plan.g.size, plan.g.curvature.lower_grams
        self._rows, self._marks = _rows(plan.true_h.polyhedron)
        self._inputs = [*self._grams.inputs, *self._rows.inputs]
        self._last: tuple[list[Any], bytes, Modulus | None] | None = None

    def at(self, data: Data, mu: float, L: float) -> Modulus | None:
        """Return None if no strong convexity is proved. `mu` and `L` are g's own."""
        if mu and L <= _WELL_CONDITIONED * mu:
            return Modulus(mu)
        values, marks, last = [data[i] for i in self._inputs], data[self._marks], self._last
        key = b"".join(mark.tobytes() for mark in marks)
        if last is None or last[1] != key or any(a is not b for a, b in zip(last[0], values)):
            found = _modulus(data[self._grams], data[self._rows], marks, self._size)
            last = self._last = values, key, found
        if last[2] is None:
            return Modulus(mu) if mu else None
        return last[2]._replace(mu=max(last[2].mu, mu))


def is_cheap_to_factor(matrix: Any) -> bool:
    """Judge a sparse symmetric matrix by its envelope, which a good ordering only improves on."""
    if not sp.issparse(matrix) or matrix.shape[0] ** 3 <= 3 * _MOST_WORK:
        return True
    entries = sp.coo_array(matrix)
    places = reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True).argsort()
    widths = np.zeros(len(places))
    np.maximum.at(widths, places[entries.row], places[entries.row] - places[entries.col])
    return bool(widths @ widths <= _MOST_WORK)


def _rows(polyhedron: Polyhedron) -> tuple[Formula, Formula]:
    """Return the linear rows' matrices, and marks on the fixed entries and the equalities."""
    size, each = polyhedron.size, np.arange(polyhedron.size)
    matrices = [
        table.matrix.dense(size) if size <= _SMALL else table.matrix.sparse(size)
        for table in polyhedron.tables
    ]
    sides = [(polyhedron.lower.at(each), polyhedron.upper.at(each))]
    sides += [table.sides(np.arange(table.matrix.height)) for table in polyhedron.tables]
    marks = [defer(np.equal, *pair) for pair in sides]
    return defer(lambda *all_: all_, *matrices), defer(lambda *all_: all_, *marks)


def _modulus(grams: list[Gram], rows: Any, marks: Any, size: int) -> Modulus | None:
    grams = [gram for gram in grams if gram.weights.any()]
    rank = sum(gram.J.shape[0] for gram in grams) + sum(map(np.count_nonzero, marks))
    is_finite = all(np.isfinite(gram.weights).all() for gram in grams)
    if not (grams and is_finite and rank >= size and is_affordable(grams, size)):
        return None
    H, equalities = assemble(grams, size), [A[np.flatnonzero(m)] for A, m in zip(rows, marks[1:])]
    fixed = np.flatnonzero(marks[0])
    if size <= _SMALL:
        H, E = dense(H), np.vstack((np.eye(size)[fixed], *equalities))
    else:
        E = sp.vstack((sp.eye_array(size, format="csr")[fixed], *equalities), format="csr")
        if sp.issparse(H):
            E = E[np.flatnonzero(np.diff(E.indptr) <= _LONGEST_ROW)]
    if E.shape[0]:
        H = H + Gram(E, _EQUALITY_WEIGHT * _weights(E, H.diagonal())).matrix()
    metric = Metric.of(H)
    if not (metric.has_positive_diagonal and is_cheap_to_factor(H)):
        return None
    lost = summands(grams) * SUMMAND_ROUNDING
    return Modulus.of(metric) if metric.definiteness > 10 * lost else None


def _weights(E: Any, diagonal: Array) -> Array:
    """Give each row unit length in the curvature so far, which it passes on to its flat entries."""
    squares, weights, curvature = E * E, np.zeros(E.shape[0]), np.maximum(diagonal, 0.0)
    for _ in range(_DEEPEST_NESTING):
        lengths = squares @ np.divide(1, curvature, np.zeros(len(curvature)), where=curvature > 0)
        if not (new := (weights == 0) & (lengths > 0)).any():
            break
        weights[new] = 1 / lengths[new]
        curvature = curvature + (weights * new) @ squares
    lengths = squares @ np.ones(len(curvature))
    if (rest := (weights == 0) & (lengths > 0)).any() and curvature.any():
        weights[rest] = np.median(curvature[curvature > 0]) / lengths[rest]
    return weights
