"""The errors of a finished tick, in the paper's terms."""

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import norm
from cvxonline._audit.error_bound import ErrorBound
from cvxonline._compiler.plan import Plan
from cvxonline._errors import Error
from cvxonline._prox.blocks import Prox
from cvxonline._step import domain
from cvxonline._step.state import Record
from cvxonline._step.step import Move
from cvxonline._step.tick import Tick

# A verified error below this share of the point is reported as zero.
_NEGLIGIBLE_ERROR = 1e-13
# A converged prox's own error is reported as it is below this share of the point.
_NEGLIGIBLE_PROX_ERROR = 1e-9
# A prox with this share of the step size shows a subgradient of h.
_SUBGRADIENT_PROBE = 1e-5
# It crossed no kink if it predicts h to this share.
_SUBGRADIENT_SLACK = 1e-9


class MoveErrors(NamedTuple):
    """One step in the paper's terms: alpha, |e|, r and eps."""

    alpha: float
    gradient_error: float
    prox_error: float
    precision: float


class Auditor:
    def __init__(self, plan: Plan) -> None:
        self.plan, self._bound = plan, ErrorBound(plan)
        self._true_proxes: dict[Prox, Prox] = {}
        options = plan.options
        needs_bound = options.tol and (options.distance or options.margin or options.measured)
        # Whether every tick that the native core does is "ok".
        self.trusts_convergence = not (needs_bound or options.time_limit)

    def error_bound(self, record: Record, goal: float | None = None) -> float:
        return self._bound.of(record, goal)

    def auto_distance(self, record: Record) -> float:
        return self._bound.auto_distance(record)

    def meets_tol(self, record: Record, error_bound: Callable[[], float]) -> bool:
        """Say whether a tick that ended by itself is as accurate as `tol` asks, if that is set."""
        options = self.plan.options
        # Under a margin or with readings, the steps converge to a point beside the minimiser.
        is_biased = bool(options.margin) or record.tick.measured is not record.tick.data
        if options.tol is None or (options.distance is None and not is_biased):
            return True
        tol = options.distance or self.auto_distance(record)
        return error_bound() <= tol or not (is_biased or self._bound.modulus(record.tick))

    def prox_error(self, tick: Tick, move: Move) -> float:
        """Return r: what the prox proved, or else the distance to the finished subproblem."""
        options, size = self.plan.options, sqrt(move.squared_size())
        is_moved = options.margin or (options.feasible and move.error)
        if not (is_moved or (move.capped and move.prox.solver_block)):
            error = self._bound.prox_error(tick, move)
            if error < (_NEGLIGIBLE_PROX_ERROR * size if move.prox.solver_block else inf):
                return error if error > _NEGLIGIBLE_ERROR * min(size, norm(move.z)) else 0.0
        try:
            exact = domain.finished(tick, move, self._true_prox(move.prox))
        except Error:
            return inf
        # A singular metric may have many prox points, and a converged answer is one of them.
        is_one_of_many = not (move.M.definiteness or exact.capped)
        left = 0.0 if is_one_of_many else self._bound.prox_error(tick, exact)
        return norm(move.z - exact.z) + left

    def errors(self, tick: Tick, move: Move) -> MoveErrors:
        plan, r, e = self.plan, self.prox_error(tick, move), inf
        if move.prox.moved_terms:
            e = 0.0
        elif not plan.options.has_black_box and (
            not plan.g.admits or plan.g.admits(move.x, tick.data)
        ):
            e = norm(move.gradient - plan.g.gradient(move.x, tick.data))
        if not r:
            return MoveErrors(move.alpha, e, 0.0, 0.0)
        if r == inf or move.M.entries is not None:
            return MoveErrors(move.alpha, e, r, inf)  # eps is defined for the paper's step only
        try:
            exact = domain.finished(tick, move, self._true_prox(move.prox)).z
        except Error:
            return MoveErrors(move.alpha, e, r, inf)
        rise = plan.h_value(move.z, tick.data) - plan.h_value(exact, tick.data)
        gap = 2 * move.alpha * rise + (move.z - exact) @ (move.z + exact - 2 * move.y)
        precision = max(r, sqrt(max(gap, 0.0))) if np.isfinite(gap) else inf
        return MoveErrors(move.alpha, e, r, precision)

    def slope(self, record: Record) -> float:
        """Return the norm of a subgradient of g + h at a feasible iterate, or inf if unknown."""
        plan, tick, move, x = self.plan, record.tick, record.moves[-1], record.state.x
        if plan.options.has_black_box or not domain.is_inside(plan, tick, x):
            return inf
        gradient = plan.g.gradient(x, tick.data)
        if not move.error and not plan.options.margin:
            return norm(gradient + move.subgradient())
        if not plan.h_terms:
            return norm(gradient)
        # A very short prox step from x shows a subgradient of h there, unless it crosses a kink.
        length, prox = _SUBGRADIENT_PROBE * move.alpha, plan.exact.prox
        try:
            outcome = prox.apply(x, length, plan.identity, tick.data, None, None, 0.0)
        except Error:
            return inf
        nearby, _, _, error, _ = outcome
        subgradient, value = (x - nearby) / length, plan.h_value(x, tick.data)
        slack = value - plan.h_value(nearby, tick.data) - subgradient @ (x - nearby)
        if not slack <= _SUBGRADIENT_SLACK * (abs(value) + float(abs(subgradient) @ abs(x)) / 1000):
            return inf
        return norm(gradient + subgradient) + error / length

    def _true_prox(self, prox: Prox) -> Prox:
        """Return a prox like this one, but with no margin, and by the most accurate means."""
        plan, options = self.plan, self.plan.options
        if prox.is_plain:
            return plan.exact.prox
        if prox not in self._true_proxes:
            if options.margin or options.prox_solver:
                h = plan.true_h.extended([term.real for term in prox.moved_terms])
                self._true_proxes[prox] = h.coupled_prox(None)
            else:
                self._true_proxes[prox] = prox.with_own_solvers()
        return self._true_proxes[prox]
