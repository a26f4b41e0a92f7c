from collections.abc import Callable
from typing import Any

from cvxonline._arrays import Array

LAYOUT_VERSION: int

class Runner:
    def __init__(
        self,
        plan: Array,
        arena: Array,
        marks: Array,
        call: Callable[[int], bool],
        clock: Callable[[], float],
        time_limit: float,
        /,
    ) -> None: ...
    def advance(
        self, values: tuple[Any, ...], hessian_moved: bool, started: float, /
    ) -> bytes | None:
        """Do a tick on valid values, with None for an absent reading. Return its log, if any."""

    def run(self, columns: tuple[Array | None, ...], logs: Array, /) -> int:
        """Do a tick for each row of `logs`, and return how many were done before one was not.

        All arrays hold doubles in C order, and have as many rows. An input with no column keeps
        its value. Other threads run meanwhile.
        """

    def connect(
        self,
        step_type: type,
        value_key: str,
        places: dict[str | int, int],
        inputs: tuple[tuple[Any, Array], ...],
        variables: tuple[tuple[Any, Array], ...],
        /,
    ) -> None:
        """Give `step` each leaf's dictionary and cells, and each input by its name and its id."""

    def resume(self, context: Any, parameters: tuple[Array, ...], most_ticks: int, /) -> None:
        """Let `step` carry on from the last `advance`, which had these parameters."""

    def step(self, values: Any, otherwise: Callable[[Any, float, bool], Any], /) -> Any:
        """Do all of a tick, or else return `otherwise(values, started, is_declined)`."""

    def snapshot(self) -> tuple[Any, ...] | None:
        """Return the fields of a `Snapshot`, if `step` has done a tick since `pause`."""

    def pause(self) -> None: ...

def room(
    size: int,
    height: int,
    equalities: int,
    capacity: int,
    U_entries: int,
    L_entries: int,
    P_entries: int,
    A_entries: int,
    /,
) -> tuple[int, int]:
    """Return the cells and the marks that a quadratic program works in."""

def conic_room(
    size: int,
    height: int,
    order: int,
    perspectives: int,
    cones: int,
    P_entries: int,
    A_entries: int,
    L_entries: int,
    /,
) -> tuple[int, int]:
    """Return the same for a cone program."""
