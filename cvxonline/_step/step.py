"""The step: equation [8] of Ajalloeian, Simonetto and Dall'Anese, in a metric M."""

from typing import Any, NamedTuple

from cvxonline._arrays import Array, axpy, dot, make
from cvxonline._graph.formula import Data
from cvxonline._metric import Metric
from cvxonline._prox.blocks import Prox
from cvxonline._solvers.deadline import Deadline
from cvxonline._tolerances import NEGLIGIBLE_MOVE


def step(
    x: Array,
    gradient: Array,
    alpha: float,
    M: Metric,
    prox: Prox,
    data: Data,
    warm: Any,
    cap: int | None,
    accuracy: float | None,
    deadline: Deadline | None = None,
) -> "Move":
    """Take one inexact proximal-gradient step from x::

        M y = M x - alpha (grad g(x) + e)
        z ~ argmin Phi,    Phi(z) = h(z) + (z - y)' M (z - y) / (2 alpha)

    M = I is the paper's step, and the Hessian of g gives the proximal Newton step. Phi needs only
    M y, so M may be singular. `gradient` includes the error e. The argmin starts from `warm`, and
    stops after `cap` iterations, at a distance of `accuracy`, or on a solver at the `deadline`.
    """
    My = axpy(-alpha, gradient, M.times(x))
    outcome = prox.apply(My, alpha, M, data, warm, cap, accuracy, deadline)
    return make(Move, (x, gradient, alpha, M, My, prox, *outcome))


class Move(NamedTuple):
    """One step, from x to z. `error` bounds the distance from z to the exact argmin."""

    x: Array
    gradient: Array
    alpha: float
    M: Metric
    My: Array
    prox: Prox
    z: Array
    warm: Any
    iterations: int
    error: float
    capped: bool

    @property
    def is_plain(self) -> bool:
        """Whether M is the identity or a positive diagonal in its place, and not a Hessian."""
        return self.prox.is_plain

    @property
    def y(self) -> Array:
        """The point that a plain step takes the prox of."""
        return self.M.solve(self.My)

    def timed_out(self, deadline: Deadline | None) -> bool:
        """Say whether the deadline ended the prox."""
        return self.capped and deadline is not None and deadline.was_reached

    def subgradient(self) -> Array:
        """Return the subgradient of h at z that the step proves, if its prox was exact."""
        return (self.My - (self.z if self.M.entries is None else self.M.times(self.z))) / self.alpha

    def squared_size(self) -> float:
        """Return the square of the size against which the move's rounding is judged."""
        point = self.x if not self.prox.is_plain else self.My if self.M.entries is None else self.y
        return dot(point, point)

    def is_negligible(self) -> bool:
        change = self.z - self.x
        return dot(change, change) <= NEGLIGIBLE_MOVE**2 * self.squared_size()
