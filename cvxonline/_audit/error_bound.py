"""The distance from an iterate x to the minimiser: |x - z| plus what some better z can prove.

The points z come from steps on the side, the cheap ones first. The search ends when z proves
half of |x - z| or less, since the bound is then within three times the true distance. It rests on
nothing but x, so it holds under every option and every gradient error.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from math import hypot, inf, sqrt

import numpy as np

from cvxonline._arrays import Array, norm
from cvxonline._audit.modulus import Moduli, Modulus, is_cheap_to_factor
from cvxonline._audit.verification.verifier import VerifiedPoint, Verifier
from cvxonline._compiler.plan import Plan
from cvxonline._errors import Error
from cvxonline._prox.blocks import Prox
from cvxonline._smooth.spectrum import assemble, is_affordable
from cvxonline._step import domain
from cvxonline._step.certificate import certify
from cvxonline._step.length import auto_length
from cvxonline._step.methods import Accelerated, BarzilaiBorwein, ProximalGradient
from cvxonline._step.stages import Stage, proving_stages
from cvxonline._step.state import Record, State
from cvxonline._step.step import Move
from cvxonline._step.step_size import Derived
from cvxonline._step.stepper import Method, Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import AUTO_DISTANCE, STEP_ROUNDING

# No better bound is sought than this share of the iterate's size.
_NEGLIGIBLE_BOUND = 1e-9
# The most gradient steps, where a solver can take over and where none can, and Newton steps.
_FEW_STEPS, _MANY_STEPS, _NEWTON_STEPS = 12, 400, 40
# Past this L / mu, a few gradient steps prove too little to be worth taking.
_ILL_CONDITIONED = 300.0
_LARGEST_SOLVED = 20_000
# Solves on the side aim for these shares of the tick's own goal, and then for their best.
_SIDE_ACCURACIES = (0.2, 0.03)

# A point z, and a bound on its distance from the minimiser.
Proof = tuple[Array, float]


class ErrorBound:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._copies: dict[Prox, Prox] = {}
        self._verifiers: dict[Prox, Verifier] = {}

    def of(self, record: Record, goal: float | None = None) -> float:
        """No better bound is sought than `goal`, which is the tick's own by default.

        A record with no moves stands for any point.
        """
        plan, x, options = self._plan, record.state.x, self._plan.options
        if goal is None:
            goal = options.distance or (self.auto_distance(record) if options.tol else 0.0)
        tick = Tick(record.tick.k, record.tick.data, {})  # with no readings
        tick.metric, best = plan.identity, inf
        if record.bound is not None:
            best = record.bound + norm(self._gradient_rounding(tick, x)) / record.mu
        if best <= goal or (modulus := self.modulus(tick)) is None:
            return best
        if not domain.is_inside(plan, tick, x):
            return inf
        mu, L = plan.constants(tick.data)
        enough = min(_NEGLIGIBLE_BOUND * norm(x), goal or inf)
        for proofs in self._searches(tick, record, goal, modulus, mu, L):
            with suppress(Error):  # such as an infeasible tick that a capped solver could not see
                for z, left in proofs:
                    moved = norm(z - x)
                    best = min(best, moved + left)
                    is_undecided = moved - left <= goal < best
                    if best <= max(goal, enough) or (left <= moved / 2 and not is_undecided):
                        return best
        return best

    def modulus(self, tick: Tick) -> Modulus | None:
        """Return None if the problem is of a kind that allows no bound."""
        if self._plan.options.has_black_box or self._plan.g.is_linear:
            return None
        return self._moduli.at(tick.data, *self._plan.constants(tick.data))

    def prox_error(self, tick: Tick, move: Move) -> float:
        """Return what a move's prox proves. A solver's own figure counts once it is verified."""
        if (block := move.prox.solver_block) is None:
            return move.error
        M, z, best = block.own_part(move.M), move.z[block.columns], inf
        if (modulus := Modulus.of(M)) is None:
            return inf
        enough = _NEGLIGIBLE_BOUND * sqrt(move.squared_size())
        for found in self._residuals(tick, move):
            moved, left = norm(found.x - z), modulus.distance(found, M.diagonal)
            if (best := min(best, moved + left)) <= enough or left <= moved / 2:
                break
        return best if len(move.prox.blocks) == 1 else hypot(best, move.error)

    def auto_distance(self, record: Record) -> float:
        """Return the distance that `tol="auto"` stands for at the end of a tick."""
        plan, (tick, state, *_) = self._plan, record
        if plan.options.has_black_box:
            return 0.0
        mu, L = plan.constants(tick.data)
        return AUTO_DISTANCE * auto_length(plan, tick, state.x, mu, L, state.length)

    def _searches(
        self, tick: Tick, record: Record, goal: float, modulus: Modulus, mu: float, L: float
    ) -> Iterator[Iterator[Proof]]:
        options, last, moves = self._plan.options, record.state, record.moves[-1:]
        is_plain = all(move.is_plain for move in moves)
        # These options solve another problem, or move the point after the step.
        if moves and not (options.margin or moves[0].capped or (is_plain and options.feasible)):
            yield self._proofs(tick, moves[0], modulus, L)
        stepper, plain = self._stepper, self._plain
        warm = last.prox if stepper.prox.resembles(self._plan.prox) else None
        start = State(
            last.x, warm, length_limit=last.length_limit, local_curvature=last.local_curvature
        )
        if mu and (L <= _ILL_CONDITIONED * mu or stepper.plan.g.is_local) and is_plain:
            is_bounded = stepper.plan.g.has_bounded_curvature
            method = BarzilaiBorwein(stepper, plain) if is_bounded else plain
            yield self._by_gradients(tick, start, method, _FEW_STEPS, modulus, L)
        stages = self._stages if self._is_solvable(tick) else []
        for stage in stages:
            yield self._by_hessian(tick, start, stage, goal, modulus, L)
        if not stages:
            curvature = stepper.plan.g.curvature
            method = Accelerated(stepper, Derived(stepper, curvature, has_momentum=True), curvature)
            yield self._by_gradients(tick, start, method, _MANY_STEPS, modulus, L)

    def _by_gradients(
        self, tick: Tick, state: State, method: Method, steps: int, modulus: Modulus, L: float
    ) -> Iterator[Proof]:
        x = state.x
        for left in range(steps - 1, -1, -1):
            state, move = method.step(tick, state, 0.0)
            moved = norm(move.z - x)
            is_last = not left or moved <= move.error or move.is_negligible()
            # Verifying a solver's answer takes longer than a step, so it waits until it may pay.
            if (
                is_last
                or move.prox.solver_block is None
                or certify(self._stepper, tick, move, modulus.mu, L) <= moved / 2
            ):
                yield from self._proofs(tick, move, modulus, L)
            if is_last:
                return

    def _by_hessian(
        self, tick: Tick, state: State, stage: Stage, goal: float, modulus: Modulus, L: float
    ) -> Iterator[Proof]:
        x, before = state.x, inf
        if stage.is_direct:
            for accuracy in (*(goal * s for s in _SIDE_ACCURACIES), 0.0) if goal else (inf, 0.0):
                state, move = stage.method.step(tick, state, accuracy)
                yield from self._proofs(tick, move, modulus, L)
            return
        for _ in range(_NEWTON_STEPS):
            state, move = stage.method.step(tick, state, 0.0)
            length = norm(move.z - move.x)
            is_at_rest = move.is_negligible() or before <= length <= AUTO_DISTANCE * norm(move.z)
            if is_at_rest or length <= max(norm(move.z - x) / 4, AUTO_DISTANCE * norm(x)):
                yield from self._proofs(tick, move, modulus, L)
            if is_at_rest:
                return
            before = length

    def _proofs(self, tick: Tick, move: Move, modulus: Modulus, L: float) -> Iterator[Proof]:
        plan, alpha = self._plan, move.alpha
        if not domain.is_inside(plan, tick, move.z):
            return
        rounding = self._gradient_rounding(tick, move.z)
        if move.is_plain:
            verified = move._replace(error=self.prox_error(tick, move))
            left = certify(self._stepper, tick, verified, modulus.mu, L)
            yield move.z, left + norm(rounding) / modulus.mu
            return
        stiffness = move.M.diagonal / alpha
        if move.prox.moved_terms:
            lowest = modulus.mu if modulus.diagonal is None else modulus.diagonal
            stiffness = stiffness + (L if modulus.diagonal is None and L < inf else lowest)
        for z, shift, v, error, gap in self._residuals(tick, move):
            if move.prox.moved_terms:
                gap *= 2  # the program is the whole problem, and its gap bounds only d' H d / 2
            elif domain.is_inside(plan, tick, z):
                v = v + move.My - move.M.times(z) + alpha * plan.g.gradient(z, tick.data)
            else:
                continue
            whole = VerifiedPoint(z, shift, v / alpha, error / alpha + rounding, gap / alpha)
            yield z, modulus.distance(whole, stiffness)

    def _gradient_rounding(self, tick: Tick, x: Array) -> Array:
        """It is in proportion to the gradient's terms, which may cancel."""
        terms = self._plan.g.terms
        return STEP_ROUNDING * terms.gradient_sizes(x, tick.data) if terms else np.zeros(len(x))

    def _residuals(self, tick: Tick, move: Move) -> Iterator[VerifiedPoint]:
        """Verify a move's solver block on a copy, since a tick may be running in another thread."""
        if move.prox not in self._copies:
            self._copies[move.prox] = move.prox.with_own_solvers()
        block = self._copies[move.prox].solver_block
        assert block is not None  # it comes last
        end, verifier = move.warm[-1], self._verifiers.get(move.prox)
        program = block.solved_program(move.My[block.columns], move.alpha, move.M, tick.data, end)
        if verifier is None or verifier.structure is not program.structure:
            verifier = self._verifiers[move.prox] = Verifier(program.structure)
        return verifier.residuals(program, end.start.answer, end.start.scaling)

    def _is_solvable(self, tick: Tick) -> bool:
        size, grams = self._plan.g.size, tick.data[self._plan.g.curvature.lower_grams]
        if size > _LARGEST_SOLVED:
            return False
        return size**2 <= 100 * _LARGEST_SOLVED or (
            is_affordable(grams, size) and is_cheap_to_factor(assemble(grams, size))
        )

    @cached_property
    def _moduli(self) -> Moduli:
        return Moduli(self._plan)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._plan.exact, self._plan.exact.prox)

    @cached_property
    def _plain(self) -> Method:
        stepper = self._stepper
        return ProximalGradient(stepper, Derived(stepper, stepper.plan.g.curvature))

    @cached_property
    def _stages(self) -> list[Stage]:
        return proving_stages(self._stepper, self._plain)
