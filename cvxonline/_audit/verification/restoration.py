"""Move an answer to a feasible point nearby.

A small violation bounds nothing by itself, since between nearly opposite rows it can take a long
move to mend. So the move is made: the shortest one that puts each active or violated row on its
side, and each such cone on its face. For a curved face that is Newton's method.
"""

from functools import partial
from math import inf
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from cvxonline._arrays import Array, dot, largest, norm
from cvxonline._audit.verification.dual_cones import into_dual_cones
from cvxonline._audit.verification.faces import Eigenpairs, Faces
from cvxonline._solvers.least_norm import LeastNorm, StackedLeastNorm
from cvxonline._solvers.program import Answer, Pattern, Program, Structure
from cvxonline._tolerances import ROUNDED_CONFLICT, ROUNDING_SPREAD, STEP_ROUNDING

# Equations that disagree by more than this share of the solution do so by more than rounding.
_SLIGHT_CONFLICT = 1e-6
# A row whose terms all vanish is rounded by this share of the solution.
_VANISHING_ROW = 1e-22
_CORRECTIONS = 8
_FEW_CELLS = 20_000


class Restored(NamedTuple):
    """An answer in the scaled units, within `shift` of a feasible point.

    Attributes:
        y: The solver's multipliers, with those of no use dropped, and -y in the dual cones.
        values: Of the linear rows.
        sides: The side that each linear row is held at, or NaN.
        rows: The held rows and then the faces' `planes`, factored.
    """

    u: Array
    shift: Array
    y: Array
    values: Array
    sides: Array
    faces: Faces | None
    coranks: Array
    rows: LeastNorm
    planes: Any


class Matrix:
    """A matrix and its magnitudes, dense if that is the faster."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        is_dense = pattern.height * pattern.width <= max(_FEW_CELLS, 5 * len(values))
        self.values = values
        self.signed = pattern.dense(values) if is_dense else pattern.sparse(values).tocsr()
        self.sizes = abs(self.signed)
        self.transposed, self.transposed_sizes = self.signed.T, self.sizes.T


class _Equations(NamedTuple):
    """What a move must meet, to within `rounding`. The linear rows come first."""

    rows: LeastNorm | StackedLeastNorm
    misses: Array
    rounding: Array
    planes: Any = None


class Restorer:
    """For the programs of one structure. It keeps only what saves time."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._factored: tuple[Matrix, bytes, LeastNorm] | None = None

    @np.errstate(all="ignore")
    def restored(
        self, program: Program, A: Matrix, answer: Answer, finds_active: bool
    ) -> Restored | None:
        """Move u onto its violated constraints, and if asked its active ones, which keep y."""
        structure, u, linear = self._structure, answer.u, self._structure.linear
        lower, upper, y = program.lower[:linear], program.upper[:linear], answer.y[:linear]
        values, rounding, faces = self._measured(program, A, u)
        sides, is_equality = np.where(y > 0, upper, lower), lower == upper
        held, y, duals, coranks = is_equality, y * np.isfinite(sides), np.zeros(0), np.zeros(0, int)
        if finds_active:
            held = held | (np.abs(y) > np.abs(values - sides))
            y = y * held
        if faces:
            slacks = faces.s if answer.slacks is None else answer.slacks[0, linear:]
            duals = into_dual_cones(structure.cones, -answer.y[linear:])
            own = Faces(structure.cones, slacks, faces.rounding)
            coranks = own.active(duals) * finds_active
        for left in range(_CORRECTIONS, -1, -1):
            above, below = values >= upper - rounding, values <= lower + rounding
            sides = np.where(held, sides, np.where(above, upper, lower))
            held, reached = held | above | below, faces.reached() if faces else coranks
            coranks = np.maximum(coranks, reached)
            equations = partial(self._equations, A, sides - values, rounding, faces)
            rows, misses, allowed, planes = equations(held, coranks)
            move = rows.solve(misses)
            conflict = np.abs(misses - rows.times(move))  # which no move can mend
            is_explained = _is_explained(conflict, allowed, np.flatnonzero(is_equality[held]), u)
            is_near = norm(np.abs(misses) - conflict) <= ROUNDED_CONFLICT * norm(allowed)
            # Even a move of the size of rounding can cross the other side of a narrow wedge.
            if is_explained and is_near and self.meets_only(program, A, u + move, held, coranks):
                break
            if not left:
                return None
            if left < _CORRECTIONS and not is_explained:
                # Not all of them can be active. Those left with slack count in the gap.
                held, coranks = above | below, reached
                rows, misses, *_ = equations(held, coranks)
                move = rows.solve(misses)
            if not norm(u := u + move) < inf:
                return None
            values, rounding, faces = self._measured(program, A, u)
        if rows.gain == inf:
            return None
        written = rows.first if isinstance(rows, StackedLeastNorm) else rows
        spread = rows.spread(errors := conflict + allowed)
        # A row that stops the point in a narrow wedge may be slack, and rounding cannot tell.
        for numbers, wedge in written.nearly_dependent:
            spread = np.maximum(spread, wedge.spread(errors[numbers]))
        # Newton's step may go only half of the way, as it does where two faces touch.
        shift = np.abs(move) * (1 + coranks.any()) + ROUNDING_SPREAD * spread
        y, sides = np.append(y, -duals), np.where(held, sides, np.nan)
        return Restored(u, shift, y, values, sides, faces, coranks, written, planes)

    def meets_only(
        self, program: Program, A: Matrix, u: Array, held: Array, coranks: Array | int = 0
    ) -> bool:
        """Say whether u is clear of all but these rows and faces, by more than rounding."""
        (values, rounding, faces), linear = self._measured(program, A, u), len(held)
        slacks = np.minimum(values - program.lower[:linear], program.upper[:linear] - values)
        is_inside = bool((held | (slacks > rounding)).all())
        return is_inside and not (faces and (faces.reached() > coranks).any())

    def _measured(self, program: Program, A: Matrix, u: Array) -> tuple[Array, Array, Faces | None]:
        """Return the linear rows' values and their rounding, and where the cones stand."""
        structure, linear, values = self._structure, self._structure.linear, A.signed @ u
        rounding = STEP_ROUNDING * (A.sizes @ np.abs(u)) + _VANISHING_ROW * largest(u)
        if structure.is_polyhedral:
            return values, rounding, None
        offsets = program.lower[linear:]
        of_cones = rounding[linear:] + STEP_ROUNDING * np.abs(offsets)
        faces = Faces(structure.cones, values[linear:] - offsets, of_cones)
        return values[:linear], rounding[:linear], faces

    def _equations(
        self,
        A: Matrix,
        misses: Array,
        rounding: Array,
        faces: Faces | None,
        held: Array,
        coranks: Array,
    ) -> _Equations:
        if not (faces and coranks.any()):
            known, key = self._factored, held.tobytes()
            if known is None or known[0] is not A or known[1] != key:
                known = self._factored = A, key, LeastNorm(A.signed[np.flatnonzero(held)])
            return _Equations(known[2], misses[held], rounding[held])
        (planes, large), linear = faces.planes(coranks), len(held)
        lengths = ((abs(planes) @ A.sizes[linear:]) ** 2).sum(axis=1) ** 0.5
        planes = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ planes
        blocks = A.signed[np.flatnonzero(held)], planes @ A.signed[linear:]
        is_sparse = sparse.issparse(A.signed)
        rows: Any = LeastNorm(sparse.vstack(blocks, "csr") if is_sparse else np.vstack(blocks))
        missed = [misses[held], -(planes @ faces.s)]
        allowed = [rounding[held], abs(planes) @ faces.rounding]
        if large:
            rows = StackedLeastNorm(rows, _normal_rows(large, A.signed[linear:]))
            missed += [-face.on_face(corank, faces.s[face.rows]) for face, corank in large]
            allowed += [faces.rounding[face.rows] for face, _ in large]
        return _Equations(rows, np.concatenate(missed), np.concatenate(allowed), planes)


def _normal_rows(large: list[tuple[Eigenpairs, int]], matrix: Any) -> LinearOperator:
    """Return the map from a move to the part of its image that is normal to each of these faces."""
    blocks = [matrix[face.rows] for face, _ in large]
    ends = np.cumsum([block.shape[0] for block in blocks])

    def forward(move: Array) -> Array:
        return np.concatenate([f.on_face(k, A @ move) for (f, k), A in zip(large, blocks)])

    def backward(v: Array) -> Any:
        parts = zip(large, blocks, np.split(v, ends[:-1]))
        return sum(f.on_face(k, part) @ A for (f, k), A, part in parts)

    return LinearOperator((ends[-1], matrix.shape[1]), forward, backward, dtype=float)


def _is_explained(conflict: Array, rounding: Array, equalities: Array, u: Array) -> bool:
    """Say whether a conflict among rows comes from their rounding, or from equations that disagree.

    Otherwise some of them are not active, or they only look dependent.
    """
    if dot(conflict, conflict) <= ROUNDED_CONFLICT * dot(conflict, rounding):
        return True
    disagreement, least = norm(conflict[equalities]), ROUNDED_CONFLICT * STEP_ROUNDING * norm(u)
    is_on_equations = norm(np.delete(conflict, equalities)) <= _SLIGHT_CONFLICT**0.5 * disagreement
    return is_on_equations and least < disagreement <= _SLIGHT_CONFLICT * norm(u)
