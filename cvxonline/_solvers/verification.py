"""What an answer proves: a point near it that meets the constraints, and that point's residuals.

A small violation bounds nothing by itself, since between nearly opposite rows it can take a long
move to mend. So the move is made: the shortest one that puts each active or violated row on its
side. That point is feasible and complementary, and only its dual residual is left.

A cone counts as its tangent plane at the answer, so there the result holds to first order.
"""

from collections.abc import Iterator
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cvxonline._arrays import Array, dot, largest, norm
from cvxonline._solvers.adapters.polish import Polish
from cvxonline._solvers.cones import into_cones
from cvxonline._solvers.least_norm import LeastNorm
from cvxonline._solvers.program import Answer, Claim, Pattern, Program, Request, Structure
from cvxonline._solvers.scaling import Scaler, Scaling, from_data
from cvxonline._tolerances import (
    AUXILIARY_SLOPE,
    CONE_SENSITIVITY,
    CONVERGED_RESIDUAL,
    ROUNDED_CONFLICT,
    ROUNDING_SPREAD,
    STEP_ROUNDING,
    VANISHING_ROW,
)

_CORRECTIONS = 8
_FEW_CELLS = 20_000


class Residuals(NamedTuple):
    """Some point within `shift` of `x`, entry by entry, is feasible and has these residuals.

    Attributes:
        dual: P u + q + A' y on the entries of x, which is right to within `dual_error`.
        gap: The sum of multiplier times slack.
    """

    x: Array
    shift: Array
    dual: Array
    dual_error: Array
    gap: float


class _Settled(NamedTuple):
    """An answer in the scaled units, within `shift` of a feasible point that has this gap."""

    u: Array
    y: Array
    shift: Array
    gap: float


class _Matrix:
    """A matrix and its magnitudes, dense if that is the faster."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        is_dense = pattern.height * pattern.width <= max(_FEW_CELLS, 5 * len(values))
        self.values = values
        self.signed = pattern.dense(values) if is_dense else pattern.sparse(values).tocsr()
        self.sizes = abs(self.signed)
        self.transposed, self.transposed_sizes = self.signed.T, self.sizes.T


class Verifier:
    """Verifies answers to the programs of one structure. It keeps only what saves time."""

    def __init__(self, structure: Structure) -> None:
        self._structure = structure
        self._scaler: Scaler | None = None
        self._P: _Matrix | None = None
        self._A: _Matrix | None = None
        self._factored: tuple[_Matrix, bytes, LeastNorm] | None = None

    def residuals(
        self, program: Program, answer: Answer, scaling: Scaling | None
    ) -> Iterator[Residuals]:
        """Yield those of the answer, and then of its polish. One with no proof is left out."""
        structure, scaling, scaler = self._structure, scaling or from_data(program), self._scaler
        if scaler is None or not scaler.applies(scaling):
            scaler = self._scaler = Scaler(structure, scaling, scaler)
        scaled, answer = scaler.program(program), scaler.scaled(answer)
        if not norm(answer.u) + norm(answer.y) < inf:
            return
        if self._P is None or self._P.values is not scaled.P:
            self._P = _Matrix(structure.P, scaled.P)
        if self._A is None or self._A.values is not scaled.A:
            self._A = _Matrix(structure.A, scaled.A)
        P, A = self._P, self._A
        for settled in self._settled(scaled, A, answer):
            if settled is not None:
                yield self._measured(scaled, P, A, settled, scaler)

    def _settled(self, program: Program, A: _Matrix, answer: Answer) -> Iterator[_Settled | None]:
        if not self._structure.is_polyhedral:
            yield self._linearised(program, A, answer)
            return
        # An interior point is first taken as it is, with its gap.
        is_interior = np.count_nonzero(answer.y) > self._structure.width
        if is_interior:
            yield self._corrected(program, A, answer, finds_active=False)
        yield self._corrected(program, A, answer, finds_active=True)
        with np.errstate(all="ignore"):
            answer = Polish(self._structure).solve(program, answer, Request(0.0, 0.0, 1))
        if answer.claim == Claim.SOLVED and norm(answer.u) + norm(answer.y) < inf:
            yield self._corrected(program, A, answer, finds_active=True)

    @np.errstate(all="ignore")
    def _measured(
        self, program: Program, P: _Matrix, A: _Matrix, settled: _Settled, scaler: Scaler
    ) -> Residuals:
        size, (u, y, shift, gap) = self._structure.size, settled
        dual = P.signed @ u + program.q + A.transposed @ y
        terms = P.sizes @ np.abs(u) + np.abs(program.q) + A.transposed_sizes @ np.abs(y)
        error = STEP_ROUNDING * terms
        # An auxiliary has no curvature of its own. It follows x, and its residual tilts h.
        tilt = AUXILIARY_SLOPE * norm(np.abs(dual[size:]) + error[size:]) / sqrt(size)
        of_x, of_q = scaler.of_u[:size], scaler.of_q[:size]
        return Residuals(
            u[:size] * of_x,
            shift[:size] * of_x,
            dual[:size] / of_q,
            (error[:size] + tilt) / of_q,
            gap / scaler.of_objective,
        )

    @np.errstate(all="ignore")
    def _corrected(
        self, program: Program, A: _Matrix, answer: Answer, finds_active: bool
    ) -> _Settled | None:
        """Move u onto its violated rows, and if asked its active ones, which alone keep y."""
        (_, _, _, _, lower, upper, _), u, values = program, answer.u, A.signed @ answer.u
        sides = np.where(answer.y > 0, upper, lower)
        held, y = lower == upper, answer.y * np.isfinite(sides)
        if finds_active:
            held |= np.abs(y) > np.abs(values - sides)
            y = y * held
        for left in range(_CORRECTIONS, -1, -1):
            rounding = STEP_ROUNDING * (A.sizes @ np.abs(u)) + VANISHING_ROW * largest(u)
            above, below = values >= upper - rounding, values <= lower + rounding
            sides = np.where(held, sides, np.where(above, upper, lower))
            held = held | above | below
            rows, misses = self._least_norm(A, held), (sides - values)[held]
            move, allowed = rows.solve(misses), rounding[held]
            conflict = np.abs(misses - (A.signed @ move)[held])  # which no move can mend
            is_explained = _is_explained(conflict, allowed, (lower == upper)[held], u)
            if is_explained and norm(np.abs(misses) - conflict) <= ROUNDED_CONFLICT * norm(allowed):
                break
            if not left:
                return None
            if left < _CORRECTIONS and not is_explained:
                # Not all of them can be active. Those left with slack count in the gap.
                held = above | below
                move = self._least_norm(A, held).solve((sides - values)[held])
            u = u + move
            values = A.signed @ u
        if rows.gain == inf:
            return None
        own_sides = np.where(y > 0, upper, lower)
        loose = (y != 0) & ~(held & (sides == own_sides))
        gap = dot(np.abs(y[loose]), np.abs(own_sides - values)[loose])
        return _Settled(u, y, np.abs(move) + ROUNDING_SPREAD * rows.spread(conflict + allowed), gap)

    @np.errstate(all="ignore")
    def _linearised(self, program: Program, A: _Matrix, answer: Answer) -> _Settled | None:
        """Find how far u would have to move, with each active cone as its tangent plane."""
        structure, linear, (_, u, y, _, slacks, _) = self._structure, self._structure.linear, answer
        assert slacks is not None
        slack, y = into_cones(structure.cones, slacks[0], y)
        values, rounding = A.signed @ u, STEP_ROUNDING * (A.sizes @ np.abs(u))
        nearest = np.minimum(np.maximum(values, program.lower), program.upper)
        nearest[linear:] = program.lower[linear:] + slack[linear:]
        misses, groups = np.abs(values - nearest) + rounding, structure.groups
        room = np.abs(values - np.where(y > 0, program.upper, program.lower))
        y = np.where(np.isinf(room) & (np.arange(len(y)) < linear), 0.0, y)  # of no side
        # Slack within the answer's own error counts as one more miss, and not as a gap.
        is_tight = room[:linear] <= (error := norm(misses))
        misses[:linear][is_tight] += room[:linear][is_tight]
        room[:linear][is_tight | (y[:linear] == 0)], room[linear:] = 0.0, slack[linear:]
        gaps = np.abs(np.bincount(groups, y * room))
        is_active = np.bincount(groups, y * y) > gaps
        clearance = np.minimum(values - program.lower, program.upper - values)
        is_active[:linear] |= clearance[:linear] <= error
        is_at_tip = np.bincount(groups, room**2) <= np.maximum(gaps, error**2)
        is_at_tip[:linear] = is_active[:linear]
        shift, is_mended = _mending(_planes(groups, y, is_active, is_at_tip), A, misses)
        if not is_mended:
            # Some planes are not active, and may hide a long move that the violated rows need.
            violated = np.flatnonzero(clearance[:linear] <= rounding[:linear])
            planes = sparse.eye_array(len(y), format="csr")[violated]
            shift = np.maximum(shift, _mending(planes, A, misses)[0])
        if not shift.sum() < inf:
            return None
        shift += CONE_SENSITIVITY * norm(misses[linear:]) / sqrt(structure.size)
        # ADMM's slack and multiplier come from one projection, so their product is only rounding.
        lost = STEP_ROUNDING * dot(np.abs(y[linear:]), np.abs(room[linear:]))
        of_cones = gaps[linear:].sum() + (lost if answer.resume is None else -lost)
        return _Settled(u, y, shift, gaps[:linear].sum() + max(of_cones, 0.0))

    def _least_norm(self, A: _Matrix, held: Array) -> LeastNorm:
        known, key = self._factored, held.tobytes()
        if known is None or known[0] is not A or known[1] != key:
            known = self._factored = A, key, LeastNorm(A.signed[np.flatnonzero(held)])
        return known[2]


def _mending(planes: Any, A: _Matrix, misses: Array) -> tuple[Array, bool]:
    """Return how far u moves to meet planes whose rows miss by this much, and whether it can."""
    normals, missed = planes @ A.signed, ((planes != 0) @ misses**2) ** 0.5
    if (rows := LeastNorm(normals)).gain == inf:
        return np.full(normals.shape[1], inf), True
    left = missed - normals @ rows.solve(missed)
    return ROUNDING_SPREAD * rows.spread(missed), norm(left) <= CONVERGED_RESIDUAL * norm(missed)


def _is_explained(conflict: Array, rounding: Array, is_equality: Array, u: Array) -> bool:
    """Say whether a conflict among rows comes from their rounding, or from equations that disagree.

    Otherwise some of them are not active, or they only look dependent.
    """
    if dot(conflict, conflict) <= ROUNDED_CONFLICT * dot(conflict, rounding):
        return True
    disagreement, least = norm(conflict[is_equality]), ROUNDED_CONFLICT * STEP_ROUNDING * norm(u)
    is_on_equations = norm(conflict[~is_equality]) <= CONVERGED_RESIDUAL**0.5 * disagreement
    return is_on_equations and least < disagreement <= CONVERGED_RESIDUAL * norm(u)


def _planes(groups: Array, y: Array, is_active: Array, is_at_tip: Array) -> Any:
    """Return the matrix that turns rows into the normals of the active constraints.

    A cone's normal is its multiplier. Its tip has none, and there each of its rows counts.
    """
    is_alone = is_at_tip[groups]
    rows = np.flatnonzero(is_alone | is_active[groups])
    names = np.where(is_alone, -1 - np.arange(len(y)), groups)[rows]
    distinct, planes = np.unique(names, return_inverse=True)
    normals = np.where(is_alone, 1.0, y / np.sqrt(np.bincount(groups, y * y))[groups])[rows]
    return sparse.csr_array((normals, (planes, rows)), (len(distinct), len(y)))
