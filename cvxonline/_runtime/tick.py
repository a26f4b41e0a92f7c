"""The state of a run. A tick is edited only while it runs, so undoing it is dropping it."""

from typing import Any

from cvxonline._arrays import Array
from cvxonline._model.formula import Data


class Move:
    """One step from x to z, where z is about argmin h(z) + |z - y|^2 / (2 step).

    A Newton step has its Hessian for `step`, and Hessian @ x - gradient for `y`.
    """

    __slots__ = (
        "alpha",
        "capped",
        "error",
        "gradient",
        "iterations",
        "reach",
        "step",
        "warm",
        "x",
        "y",
        "z",
    )

    x: Array
    gradient: Array
    alpha: float
    step: Any  # alpha, or alpha times the diagonal metric
    y: Array
    reach: float  # |y|^2, the size against which rounding is judged
    z: Array
    warm: Any
    iterations: int
    error: float
    capped: bool

    def subgradient(self) -> Array:
        """Return the subgradient of h at z that the step proves, if its prox was exact."""
        return (self.y - self.z) / self.step


class NewtonMove(Move):
    __slots__ = ()

    def subgradient(self) -> Array:
        return self.y - self.step @ self.z


class Tick:
    __slots__ = (
        "accuracy",
        "bound",
        "capped",
        "data",
        "felt",
        "gradient",
        "gradient_at",
        "is_reshaped",
        "iterations",
        "k",
        "labels",
        "memory",
        "moves",
        "scale",
        "start",
        "steps",
        "x",
    )

    def __init__(
        self, k: int, x: Array, data: Data, memory: dict[str, Any], labels: dict[Any, Any]
    ) -> None:
        self.k, self.start, self.x = k, x, x
        self.data = self.felt = data  # `felt` is the data with the plant's readings, for gradients
        self.memory = (
            memory  # warm starts and estimates: replaced, never edited, and saved to files
        )
        self.labels = labels
        self.moves: list[Move] = []
        self.steps = self.iterations = 0
        self.capped = self.is_reshaped = False
        self.gradient_at: Array | None = None
        self.gradient: Array = x
        self.scale: Array | None = None  # the diagonal metric
        self.accuracy: float | None = None  # asked of the prox
        self.bound: float | None = None  # on the distance to the minimiser, if one came for free

    def fork(self, x: Array) -> "Tick":
        """Return a copy at another point, which can step without disturbing this tick."""
        other = Tick(self.k, x, self.data, self.memory.copy(), self.labels)
        other.felt, other.scale, other.is_reshaped = self.felt, self.scale, self.is_reshaped
        return other
