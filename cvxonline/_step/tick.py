"""What is given, and stays fixed, during one tick."""

from typing import Any

from cvxonline._arrays import Array
from cvxonline._compiler.options import Schedule
from cvxonline._graph.formula import Data
from cvxonline._metric import Metric
from cvxonline._solvers.deadline import Deadline


class Tick:
    """The parameters of tick k.

    Attributes:
        measured: `data` with the plant's readings in place of the model's values, for gradients.
        readings: Those readings, by the number of their expression.
        labels: The pandas labels seen so far.
        hessian_moved: Whether a parameter moved that makes L and mu slow to find.
        metric: That of this tick's plain steps, which is diagonal.
        deadline: That of `time_limit`, while the tick's steps are being taken.
    """

    hessian_moved = False
    metric: Metric
    deadline: Deadline | None = None
    # A step often starts where the last was tested, so the last gradient is kept.
    gradient_at: Array | None = None
    gradient: Array

    def __init__(self, k: int, data: Data, labels: dict[Any, Any]) -> None:
        self.k, self.labels = k, labels
        self.data = self.measured = data
        self.readings: dict[int, Array] = {}

    def setting(self, option: Any) -> Any:
        """Return an option's value at this tick. A schedule is asked once."""
        if type(option) is not Schedule:
            return option
        known = vars(self).setdefault("_scheduled", {})
        if option.name not in known:
            known[option.name] = option.at(self.k)
        return known[option.name]
