"""The time by which a tick must end, and how a solver with no clock of its own keeps to it."""

from collections.abc import Callable
from math import inf

# Some solvers take a limit of zero for no limit.
_SHORTEST = 1e-9


class Deadline:
    """One tick's. Once the solver layer has found it passed, it stays passed."""

    was_reached = False

    def __init__(self, end: float, clock: Callable[[], float]) -> None:
        self.end, self.clock = end, clock

    def left(self) -> float:
        """Return the seconds that remain, which are always positive."""
        return _SHORTEST if self.was_reached else max(self.end - self.clock(), _SHORTEST)

    def has_passed(self) -> bool:
        self.was_reached = self.left() <= _SHORTEST
        return self.was_reached

    def expire(self) -> None:
        """Note that a solver stopped for want of time, even if a little remains."""
        self.was_reached = True


def is_late(deadline: Deadline | None) -> bool:
    return deadline is not None and deadline.has_passed()


class OutOfTime(Exception):
    """The deadline ended a search that has no point to show for its work."""


class Pace:
    """The seconds that an iteration took in a solver's last run under a deadline."""

    seconds: float | None = None

    def measure(self, deadline: Deadline, started: float, iterations: int) -> None:
        self.seconds = max((deadline.clock() - started) / max(iterations, 1), _SHORTEST)

    def affordable(self, deadline: Deadline, most: int) -> int:
        """Return how many of those iterations would end in time."""
        return int(min(deadline.left() / self.seconds if self.seconds else inf, most))
