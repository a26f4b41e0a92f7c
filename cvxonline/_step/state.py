"""The state of a run: everything, besides a tick's parameters, that an iterate depends on.

It is never edited. A step takes one and returns another, so a failed tick is undone by dropping its
state, and a checkpoint is the fields of this one.
"""

from typing import Any, NamedTuple

from cvxonline._arrays import make
from cvxonline._backoff import Setback, Setbacks
from cvxonline._declarations import FiniteArray, Iterate, Nonnegative, Positive
from cvxonline._step.parts.convexity import ConvexityGuess
from cvxonline._step.parts.draws import Draws
from cvxonline._step.parts.growth import Growth
from cvxonline._step.parts.history import History
from cvxonline._step.parts.length_limit import LengthLimit
from cvxonline._step.parts.local_curvature import LocalCurvature
from cvxonline._step.parts.momentum import Momentum
from cvxonline._step.parts.proximal_point import ProximalPoint
from cvxonline._step.step import Move
from cvxonline._step.tick import Tick

# The fields that hold a warm start, each for the engine's prox of that name.
WARM_STARTS = ("prox", "newton", "whole", "projection")


class State(NamedTuple):
    x: Iterate
    prox: Any = None
    newton: Any = None
    whole: Any = None
    projection: Any = None

    length_limit: LengthLimit = LengthLimit()
    growth: Growth = Growth()
    local_curvature: LocalCurvature = LocalCurvature()
    proximal_point: ProximalPoint = ProximalPoint()
    momentum: Momentum = Momentum()
    history: History = History()
    draws: Draws = Draws()
    convexity: ConvexityGuess = ConvexityGuess()
    setbacks: Setbacks = {}  # of the methods that `tol` tries  # noqa: RUF012
    barzilai_borwein: Positive | None = None  # its next step size
    damping: Nonnegative = 0.0  # what Newton's method adds to the Hessian's diagonal
    # Of g's restricted atoms, where they were last inside.
    domain_arguments: FiniteArray | None = None
    declines: Setback = Setback(0, 0)  # of the native core, in a row
    length: Nonnegative = 0.0  # over which the minimiser has been moving, under `tol`

    def updated(self, **fields: Any) -> "State":
        """Return a copy with other fields, in a third of the time that `_replace` takes."""
        values = list(self)
        for name, value in fields.items():
            values[_PLACES[name]] = value
        return make(State, values)

    def moved(self, move: Move) -> "State":
        """Return the state at the end of a plain step."""
        return make(State, (move.z, move.warm) + self[2:])  # noqa: RUF005


_PLACES = {name: place for place, name in enumerate(State._fields)}


class Record(NamedTuple):
    """A finished tick, from which its bounds can be computed at any later time."""

    tick: Tick
    state: State
    moves: tuple[Move, ...] = ()  # all of its steps, or under `tol` the one that gave the iterate
    steps: int = 0
    iterations: int = 0  # of the prox
    capped: bool = False
    bound: float | None = None  # on the distance to the minimiser, if one came for free
    mu: float = 0.0  # that it rests on
