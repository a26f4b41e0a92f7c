"""What an answer proves: a point near it that meets the constraints, and that point's residuals."""

from collections.abc import Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array, largest, norm
from cvxonline._audit.verification.multipliers import Choice, Multipliers
from cvxonline._audit.verification.restoration import Matrix, Restored, Restorer
from cvxonline._solvers.adapters.polish import Polish
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure
from cvxonline._solvers.scaling import SUITABLE, Scaler, Scaling, from_data, weighted, with_columns


class VerifiedPoint(NamedTuple):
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


class Verifier:
    """Verifies answers to the programs of one structure. It keeps only what saves time."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self._restorer = structure, Restorer(structure)
        self._scaler: Scaler | None = None
        self._P: Matrix | None = None
        self._A: Matrix | None = None

    def residuals(
        self, program: Program, answer: Answer, scaling: Scaling | None
    ) -> Iterator[VerifiedPoint]:
        """Yield those of the answer, and then of its polish. One with no proof is left out."""
        structure, scaler = self.structure, self._scaler
        scaling = _for_answer(program, scaling or from_data(program), answer.u)
        size = largest(answer.u / scaling.columns) or scaling.size
        gradient = structure.P.sparse(program.P) @ answer.u + program.q
        scaling = weighted(scaling, size, gradient, program.diagonal())
        if scaler is None or not scaler.applies(scaling):
            scaler = self._scaler = Scaler(structure, scaling, scaler)
        scaled, answer = scaler.program(program), scaler.scaled(answer)
        if not norm(answer.u) + norm(answer.y) < inf:
            return
        if self._P is None or self._P.values is not scaled.P:
            self._P = Matrix(structure.P, scaled.P)
        if self._A is None or self._A.values is not scaled.A:
            self._A = Matrix(structure.A, scaled.A)
        P, A = self._P, self._A
        for point in filter(None, self._restored(scaled, A, answer)):
            with np.errstate(all="ignore"):
                choices = Multipliers(scaled, P, A, point).choices()
            for choice in choices:
                yield self._in_users_units(point, choice, scaler)

    def _restored(self, program: Program, A: Matrix, answer: Answer) -> Iterator[Restored | None]:
        structure, restored = self.structure, self._restorer.restored
        if not structure.is_polyhedral:
            for finds_active in (True, False):
                yield restored(program, A, answer, finds_active)
            return
        # An interior point can be taken as it is, with its gap. That is quick if it meets no row.
        has_gap = np.count_nonzero(answer.y) > structure.width
        is_equality = program.lower == program.upper
        if is_quick := has_gap and self._restorer.meets_only(program, A, answer.u, is_equality):
            yield restored(program, A, answer, finds_active=False)
        yield restored(program, A, answer, finds_active=True)
        with np.errstate(all="ignore"):
            polished = Polish(structure).solve(program, answer, Request(0.0, 0.0, 1))
        if polished.claim == Claim.SOLVED and norm(polished.u) + norm(polished.y) < inf:
            yield restored(program, A, polished, finds_active=True)
        if has_gap and not is_quick:
            yield restored(program, A, answer, finds_active=False)

    @np.errstate(all="ignore")
    def _in_users_units(self, point: Restored, choice: Choice, scaler: Scaler) -> VerifiedPoint:
        size, (dual, error, gap) = self.structure.size, choice
        of_x, of_q = scaler.of_u[:size], scaler.of_q[:size]
        return VerifiedPoint(
            point.u[:size] * of_x,
            point.shift[:size] * of_x,
            dual / of_q,
            error / of_q,
            gap / scaler.of_objective,
        )


def _for_answer(program: Program, scaling: Scaling, u: Array) -> Scaling:
    """Give each auxiliary far larger than x a unit of its own, as a cone's last digits need."""
    sizes = np.abs(u / scaling.columns)
    size = largest(sizes[: program.structure.size])
    if not 0 < SUITABLE * size < largest(sizes):
        return scaling
    return with_columns(program, scaling.columns * np.maximum(sizes / size, 1.0), scaling.cost)
