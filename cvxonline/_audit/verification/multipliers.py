"""Choose multipliers for a restored point, and measure their dual residual and their gap.

Any multipliers with the right signs prove something. The solver's own only need to be a good start.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cvxonline._arrays import Array, dot, largest, norm, scattered
from cvxonline._audit.verification.dual_cones import into_dual_cones
from cvxonline._audit.verification.faces import Faces
from cvxonline._audit.verification.restoration import Matrix, Restored
from cvxonline._solvers.least_norm import LeastNorm
from cvxonline._solvers.program import Program
from cvxonline._tolerances import ROUNDED_CONFLICT, STEP_ROUNDING

# A multiplier with less than this share in an auxiliary's terms takes none of its residual.
_AUXILIARY_DAMPING = 1e-4
# An allowance, for what is left of that residual: no auxiliary is further from its optimal value
# than this many times the solution's largest entry, once scaled.
_AUXILIARY_REACH = 10.0
_PASSES = 3


class Choice(NamedTuple):
    """P u + q + A' y on the entries of x, its rounding, and the sum of multiplier times slack."""

    dual: Array
    error: Array
    gap: float


class Multipliers:
    """For one point of a scaled program."""

    def __init__(self, program: Program, P: Matrix, A: Matrix, point: Restored) -> None:
        self._structure, self._A, self._point = program.structure, A, point
        self._linear = linear = program.structure.linear
        self._lower, self._upper = program.lower[:linear], program.upper[:linear]
        self._gradient = P.signed @ point.u + program.q
        self._terms = P.sizes @ np.abs(point.u) + np.abs(program.q)

    def choices(self) -> list[Choice]:
        """The solver's own leave the cones a gap that is no smaller than its rounding.

        Those that are normal to the faces leave none, but need a point that is accurate along them.
        """
        point, found = self._point, []
        if point.planes is not None:
            y = self._normal(self._without_auxiliary_residual(self._fitted(self._normal(point.y))))
            found.append(self._measured(y, is_normal=True))
        return [*found, self._measured(self._without_auxiliary_residual(point.y), is_normal=False)]

    def _residual(self, y: Array) -> Array:
        return self._gradient + self._A.transposed @ y

    def _rounding(self, y: Array) -> Array:
        return STEP_ROUNDING * (self._terms + self._A.transposed_sizes @ np.abs(y))

    def _normal(self, y: Array) -> Array:
        faces, linear = self._point.faces, self._linear
        assert faces is not None
        return np.append(y[:linear], -faces.normal_part(self._point.coranks, -y[linear:]))

    def _fitted(self, y: Array) -> Array:
        """Change the multipliers of the held rows and the faces, to leave the least residual."""
        point, change = self._point, np.zeros(len(y))
        held = np.flatnonzero(np.isfinite(point.sides))
        of_rows, of_planes = np.split(point.rows.weights(self._residual(y)), [len(held)])
        change[held], change[self._linear :] = of_rows, of_planes @ point.planes
        return self._with_right_signs(y - change)

    def _without_auxiliary_residual(self, y: Array) -> Array:
        """Pass that residual on to x, since no curvature limits how far it moves an auxiliary.

        Each multiplier changes in proportion to its size, which keeps its sign and its gap.
        """
        structure, point, linear = self._structure, self._point, self._linear
        residual = self._residual(y)[structure.size :]
        rounding = self._rounding(y)[structure.size :]
        if not ((np.abs(residual) > rounding).any() and norm(residual) < np.inf):
            return y
        groups, own = structure.groups, y.copy()
        own[:linear][self._lower == self._upper] = norm(y)
        sizes = np.sqrt(np.bincount(groups, own**2))[groups]
        directions = sparse.csr_array((own, (groups, np.arange(len(y)))))
        if point.planes is not None:
            on_faces = point.planes @ sparse.diags_array(sizes, format="csr")[linear:]
            directions = sparse.vstack((directions, on_faces), format="csr")
        terms = (self._A.transposed_sizes @ sizes)[structure.size :]
        scales = 1 / np.where(terms > 0, terms, np.inf)
        effects = sparse.csr_array(directions @ self._A.signed[:, structure.size :]) * scales
        rows = sparse.hstack((effects.T, _AUXILIARY_DAMPING * sparse.eye_array(len(terms))))
        factored = LeastNorm(rows)
        for _ in range(_PASSES):
            shares = factored.solve(scales * residual)[: directions.shape[0]]
            y = self._with_right_signs(y - shares @ directions)
            residual = self._residual(y)[structure.size :]
        return y

    def _with_right_signs(self, y: Array) -> Array:
        """A linear row may push from the side that it is held at, or that the solver's did."""
        point, linear = self._point, self._linear
        if not norm(y) < np.inf:
            return point.y
        sides = np.where(y[:linear] > 0, self._upper, self._lower)
        is_kept = (sides == point.sides) | (y[:linear] * point.y[:linear] > 0)
        duals = into_dual_cones(self._structure.cones, -y[linear:]) if point.faces else y[linear:]
        return np.append(y[:linear] * is_kept, -duals)

    def _measured(self, y: Array, is_normal: bool) -> Choice:
        point, of_rows = self._point, y[: self._linear]
        sides = np.where(of_rows > 0, self._upper, self._lower)
        loose = (of_rows != 0) & (sides != point.sides)
        blur = STEP_ROUNDING * np.abs(point.u) + point.shift
        slacks = np.abs(sides - point.values) + (self._A.sizes @ blur)[: self._linear]
        gap = dot(np.abs(of_rows[loose]), slacks[loose])
        if point.faces:
            gap += self._gap_of_cones(point.faces, -y[self._linear :], is_normal)
        dual, error, size = self._residual(y), self._rounding(y), self._structure.size
        # What is left on an auxiliary acts over the whole distance that it may move.
        left = np.abs(dual[size:])
        is_rounding = left <= ROUNDED_CONFLICT * error[size:]
        gap += left[~is_rounding].sum() * _AUXILIARY_REACH * max(largest(point.u), 1.0)
        # Otherwise the multipliers are off by that share of themselves, on x too.
        shares = (left / error[size:])[is_rounding & (left > 0)]
        return Choice(dual[:size], error[:size] * (1 + largest(shares)), gap)

    @cached_property
    def _blurred(self) -> tuple[Array, Faces]:
        """How far `shift` may move the cones' entries, and the faces after such a move."""
        faces, blur = self._point.faces, (self._A.sizes @ self._point.shift)[self._linear :]
        assert faces is not None
        moved = faces.s + blur * np.sign(scattered(len(blur)))
        return blur, Faces(self._structure.cones, moved, faces.rounding)

    def _gap_of_cones(self, faces: Faces, duals: Array, is_normal: bool) -> float:
        """The feasible point is only within `shift`, and a face may bend on the way to it."""
        coranks, (blur, moved) = self._point.coranks, self._blurred
        normal, turned = faces.normal_part(coranks, duals), moved.normal_part(coranks, duals)
        gap = dot(np.abs(turned - normal), blur)
        if is_normal:
            return gap
        rounding = np.abs(duals) * faces.rounding + np.abs(duals - normal) * blur
        gaps = np.abs(faces.sums((duals - normal) * faces.s)) + faces.sums(rounding)
        return gap + float(gaps[~faces.is_tip(coranks)].sum())
