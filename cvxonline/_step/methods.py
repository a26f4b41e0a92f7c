"""First-order methods: where a plain step starts from, and by which rule."""

from cvxonline._arrays import norm
from cvxonline._smooth.curvature import Curvature
from cvxonline._step import domain
from cvxonline._step.parts.momentum import Momentum
from cvxonline._step.state import State
from cvxonline._step.step import Move
from cvxonline._step.step_size import Rule
from cvxonline._step.stepper import Method, Stepper
from cvxonline._step.tick import Tick
from cvxonline._tolerances import NEGLIGIBLE_MOVE

_LARGEST_GROWTH = 100.0


class ProximalGradient:
    """The paper's method."""

    def __init__(self, stepper: Stepper, rule: Rule) -> None:
        self._stepper, self._rule = stepper, rule
        self._has_domain = stepper.plan.g.admits is not None

    def step(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move]:
        if self._has_domain:
            state = domain.entered(self._stepper.plan, tick, state)
        gradient, state = self._stepper.gradient(tick, state, state.x)
        return self._rule.step(tick, state, state.x, gradient, accuracy)


class Accelerated:
    """Nesterov's method, with restart."""

    def __init__(self, stepper: Stepper, rule: Rule, curvature: Curvature) -> None:
        self._stepper, self._rule, self._bounds = stepper, rule, curvature.quick

    def step(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move]:
        stepper, state = self._stepper, domain.entered(self._stepper.plan, tick, state)
        x, (mu, L, _) = state.x, tick.data[self._bounds]
        ahead = state.momentum.extrapolated(x, mu, L)
        if ahead is not x and not stepper.is_plausible(tick, x, ahead):
            ahead = x
        gradient, state = stepper.gradient(tick, state, ahead)
        state, move = self._rule.step(tick, state, ahead, gradient, accuracy)
        return state.updated(momentum=state.momentum.after(x, move)), move


class BarzilaiBorwein:
    """alpha = d'u / u'u, for the last move d and the change u in the gradient along it.

    These steps adapt to the part of the spectrum that matters, but the objective may rise, so they
    need a caller that keeps the best. The long form, d'd / d'u, is less steady. But it sees only
    the curvature along the move, and not that across the constraints, so it covers more ground.
    """

    def __init__(self, stepper: Stepper, first: Method, is_long: bool = False) -> None:
        self._stepper, self._first, self._is_long = stepper, first, is_long

    def step(self, tick: Tick, state: State, accuracy: float | None) -> tuple[State, Move]:
        stepper, x, alpha = self._stepper, state.x, state.barzilai_borwein
        if alpha is None:
            state, move = self._first.step(tick, state, accuracy)
        else:
            gradient = stepper.exact_gradient(tick, x)
            move, state = stepper.propose(tick, state, x, gradient, alpha, accuracy)
            state, move = stepper.accept(tick, state, move)
        z, alpha, dot = move.z, move.alpha, stepper.dot
        d, u = z - move.x, stepper.exact_gradient(tick, z) - move.gradient
        # In the identity metric, M y is the size against which the move's rounding is judged.
        if (du := dot(d, u)) * alpha > NEGLIGIBLE_MOVE**2 * dot(move.My, move.My):
            wanted = dot(d, d) / du if self._is_long else du / dot(u, u)
            alpha = min(wanted, _LARGEST_GROWTH * alpha)
        return state.updated(barzilai_borwein=alpha), move


def predicted(
    stepper: Stepper, method: Method, order: int, tick: Tick, state: State
) -> tuple[State, list[Move]]:
    """Step from the last iterate and from its extrapolation, and keep the end nearer to rest.

    So a jump or noise costs nothing: the residual is never above that of a tick without it.
    """
    if tick.k == 1:  # the starting point is no iterate
        return state, []
    state = state.updated(history=state.history.after(state.x, order))
    guess = state.history.prediction()
    if guess is None or not stepper.is_plausible(tick, state.x, guess):
        return state, []
    ahead = method.step(tick, state.updated(x=guess, momentum=Momentum()), None)
    ends = method.step(tick, state, None), ahead
    state, move = min(ends, key=lambda end: norm(end[1].z - end[1].x) / end[1].alpha)
    moves = [move]
    # Extrapolation amplifies errors. These steps, with the tick's own, damp them again.
    for _ in range(3 * (order - 2)):
        state, move = method.step(tick, state, None)
        moves.append(move)
    return state, moves
