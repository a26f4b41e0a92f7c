"""Keep stepping until a tolerance is met or a deadline is reached."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import inf
from time import perf_counter

from cvxonline._arrays import Array, make, norm
from cvxonline._backoff import after_try, after_turn, is_waiting
from cvxonline._errors import StepError, UnboundedError
from cvxonline._solvers.deadline import Deadline
from cvxonline._step.certificate import certify, is_stationary, least_bound
from cvxonline._step.length import auto_length, hides_a_variable, moving_length
from cvxonline._step.parts.history import History
from cvxonline._step.parts.momentum import Momentum
from cvxonline._step.stages import AMPLE_STEPS, Stage
from cvxonline._step.state import Record, State
from cvxonline._step.step import Move
from cvxonline._step.stepper import Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import AUTO_DISTANCE, STATIONARY

# With time_limit alone, a tick stops at this share.
_DISTANCE_AT_REST = 1e-12
# Rounding may keep a bound above its goal. It then still has to be within this share of the length.
_DISTANCE_AT_ROUNDING = 1e-4
# Where the length may hide a variable, each entry is also judged by this share of itself.
_ENTRYWISE_LENGTH = 1e-4
_HISTORY_DEPTH = 5
# Past this L / mu, and the square of half their budget, gradient steps are not worth trying.
_ILL_CONDITIONED = 1e3


class _Search:
    """One tick's limits, and the best step so far."""

    mu: float | None = None  # found when a stage first needs it
    L = best = length = inf
    move: Move | None = None
    is_converged = is_over = hides_a_variable = False
    steps = iterations = 0

    def __init__(self, start: Array, deadline: Deadline | None, most_steps: int) -> None:
        self.start = start
        self._deadline, self._most_steps = deadline, most_steps
        self._now = deadline.clock() if deadline else 0.0

    def record(self, move: Move, bound: float, is_converged: bool) -> None:
        self.steps += 1
        self.iterations += move.iterations
        if is_converged or (bound <= self.best and not self.outranks(move)) or self.move is None:
            self.best, self.move, self.is_converged = bound, move, is_converged
        self.is_over = is_converged or self.steps >= self._most_steps
        if deadline := self._deadline:
            # The next step is taken only if it would end in time, were it as long as this one.
            before, self._now = self._now, deadline.clock()
            self.is_over |= deadline.was_reached or 2 * self._now - before > deadline.end

    def outranks(self, move: Move) -> bool:
        """Say whether the best step was finished, and the deadline ended this one."""
        return move.timed_out(self._deadline) and self.move is not None and not self.move.capped


class Stopping:
    """Tries each stage in turn, from the best point so far, and skips those that failed lately.

    A tick has converged when its distance from the minimiser is proved to be within `tol`. With
    mu = 0 there is no such proof, and it must pass a test of optimality that no units can change.
    """

    def __init__(self, stepper: Stepper, stages: Sequence[Stage], extrapolates: bool) -> None:
        options = stepper.plan.options
        self._stepper, self._options, self.stages = stepper, options, stages
        self._is_one_solve = len(stages) == 1 and stages[0].is_direct and not stepper.cap
        self._extrapolates, self._tol = extrapolates, options.distance
        # The goal, as a share of the iterate's size, when it is not given as a distance.
        self._share = _DISTANCE_AT_REST if options.time_limit and not options.tol else AUTO_DISTANCE

    def available(self, state: State) -> Sequence[Stage]:
        if not state.setbacks:
            return self.stages
        # The last that can reach the minimiser by itself is always tried.
        kept = next((stage for stage in self.stages if stage.is_direct), self.stages[-1])
        return [s for s in self.stages if s is kept or not is_waiting(state.setbacks, s.name)]

    @contextmanager
    def timed(self, tick: Tick, started: float) -> Iterator[None]:
        """Give the tick its deadline, which must not outlast it: its bounds take steps later."""
        tick.deadline = Deadline(started + (self._options.time_limit or inf), perf_counter)
        try:
            yield
        finally:
            tick.deadline = None

    def run(self, tick: Tick, state: State) -> Record:
        if self._is_one_solve:
            state, only = self.stages[0].method.step(tick, state, self._tol or inf)
            return make(Record, (tick, state, (only,), 1, only.iterations, only.capped, None, 0.0))
        options, stages, setbacks = self._options, self.available(state), state.setbacks
        search = _Search(state.x, tick.deadline, options.steps or AMPLE_STEPS)
        if setbacks:
            setbacks = after_turn(setbacks)
        for stage in stages:
            start = state.x
            try:
                if stage.is_direct:
                    state = self._solve(stage, tick, state, search, stage is stages[-1])
                else:
                    state = self._iterate(stage, tick, state, search, stages)
            except StepError as error:
                is_proof = stage.is_direct and isinstance(error, UnboundedError)
                if is_proof or stage is stages[-1]:
                    raise
            if search.is_converged:
                setbacks = after_try(setbacks, stage.name, True)
            elif not search.is_over:
                setbacks = after_try(setbacks, stage.name, False)
                state = state.updated(barzilai_borwein=None, momentum=Momentum())
            best = start if search.move is None else search.move.z
            if state.x is not best:
                state = state.updated(x=best)
            if search.is_over:
                break
        length = moving_length(search.start, state.x, state.length)
        state = state.updated(setbacks=setbacks, length=length)
        move = search.move
        assert move is not None
        # With no tolerance to meet, a tick that has come to rest is done.
        may_rest = not (search.is_over or options.tol)
        is_done = search.is_converged or (may_rest and move.is_negligible())
        # A solver's error is an allowance until it is verified, which waits until it is read.
        is_proved = not (options.margin or move.prox.solver_block) and tick.measured is tick.data
        is_proved = is_proved and bool(search.mu) and search.best < inf
        counts, bound = (search.steps, search.iterations), search.best if is_proved else None
        return Record(tick, state, (move,), *counts, not is_done, bound, search.mu or 0.0)

    def _solve(
        self, stage: Stage, tick: Tick, state: State, search: _Search, is_last: bool
    ) -> State:
        """Take the step that is the whole problem, again and again if its prox is capped."""
        cap, accuracy = tick.setting(self._stepper.cap), self._tol or inf
        if state.history.iterates is not None:
            state = state.updated(history=History())
        for _ in range(1 + stage.budget // cap if cap else 1):
            state, move = stage.method.step(tick, state, accuracy)
            if not search.outranks(move):
                search.move = None  # the solver's check outranks any certificate so far
            # The solver could prove no distance, or not this one, which gradient steps still may.
            is_unproved = accuracy < move.error and (
                move.error < inf or (stage.name == "whole" and not move.M.definiteness)
            )
            if is_unproved and not (is_last or move.capped):
                state = self._with_constants(tick, state, search)
            search.record(
                move, inf, not move.capped and not (is_unproved and search.mu and not is_last)
            )
            if search.is_over or not move.capped:
                break
        return state

    def _iterate(
        self, stage: Stage, tick: Tick, state: State, search: _Search, stages: Sequence[Stage]
    ) -> State:
        stepper, state = self._stepper, self._with_constants(tick, state, search)
        mu, L, tol = search.mu or 0.0, search.L, self._tol
        if stage is stages[0] and stage.is_first_order:
            is_slow = 0 < mu * max(_ILL_CONDITIONED, stage.budget**2 / 4) < L < inf
            has_solver_next = len(stages) > 1 and not stages[1].is_first_order
            if is_slow and has_solver_next and stage.name != "chosen":
                return state
            if self._extrapolates and tick.k > 1:
                state = self._extrapolated(tick, state)
        mark, stalled, accuracy = search.best, 0, None
        for _ in range(stage.budget):
            if not (stepper.prox.is_exact and stage.is_first_order):
                length = min(norm(state.x), search.length)
                goal = (tol or self._share * length) if mu else STATIONARY * length
                accuracy = _accuracy(search, goal, stage)
            state, move = stage.method.step(tick, state, accuracy)
            bound = certify(stepper, tick, move, mu, L)
            is_met = not move.timed_out(tick.deadline) and self._is_met(tick, move, bound, search)
            if is_met and not (mu and tol):  # the length costs a value of g, so it waits until now
                before = min(search.length, norm(move.z))
                search.length = self._length(tick, state, move, search)
                is_met = 2 * search.length >= before or self._is_met(tick, move, bound, search)
                search.hides_a_variable = hides_a_variable(stepper.plan, move.z, search.length)
                if is_met and search.hides_a_variable:
                    is_met = not accuracy and self._is_met_entrywise(tick, move, mu)
            search.record(move, bound, is_met)
            stalled += 1
            if search.best < stage.progress * mark:
                mark, stalled = search.best, 0
            if search.is_over or stalled > stage.patience or (stalled > 3 and move.is_negligible()):
                break
        return state

    def _is_met(self, tick: Tick, move: Move, bound: float, search: _Search) -> bool:
        tol, mu = self._tol, search.mu
        if mu and tol:
            return bound <= tol
        length = min(size := norm(move.z), search.length)
        if mu:
            most = min(self._share * size, _DISTANCE_AT_ROUNDING * length)
            is_rounding = bound <= most and bound <= least_bound(move, mu, search.L)
            return is_rounding or bound <= self._share * length
        is_still = tol is None or norm(move.z - move.x) <= tol
        return is_still and is_stationary(self._stepper, tick, move, length)

    def _is_met_entrywise(self, tick: Tick, move: Move, mu: float) -> bool:
        if move.is_plain and move.prox.solver_block:  # the offset would set its tolerances
            return False
        # With no curvature, that test has been made.
        return not mu or is_stationary(self._stepper, tick, move, _ENTRYWISE_LENGTH * norm(move.z))

    def _length(self, tick: Tick, state: State, move: Move, search: _Search) -> float:
        mu, L = search.mu or 0.0, move.M.largest_entry / move.alpha
        moving = moving_length(search.start, move.z, state.length)
        return auto_length(self._stepper.plan, tick, move.z, mu, L, moving)

    def _with_constants(self, tick: Tick, state: State, search: _Search) -> State:
        if search.mu is not None or self._options.has_black_box:
            return state
        curvature, needs_L = self._stepper.plan.g.curvature, not self._stepper.prox.is_exact
        search.mu, search.L, guess = state.convexity.constants(
            curvature, tick, state.barzilai_borwein, needs_L
        )
        return state if guess is state.convexity else state.updated(convexity=guess)

    def _extrapolated(self, tick: Tick, state: State) -> State:
        x, history = state.x, state.history.after(state.x, _HISTORY_DEPTH)
        guess = history.best_prediction()
        if guess is not None and self._stepper.is_plausible(tick, x, guess):
            x = guess
        return state.updated(x=x, history=history)


def _accuracy(search: _Search, goal: float, stage: Stage) -> float:
    """Return the prox error that adds a small share to the bound."""
    if search.hides_a_variable:
        return 0.0
    if not (search.mu and stage.is_first_order):
        return 0.1 * goal
    if search.L == inf:
        return 0.0
    wanted = max(goal, 0.1 * search.best if search.best < inf else 0.0)
    return 0.2 * wanted / (1 + search.L / search.mu)
