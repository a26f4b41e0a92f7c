"""Exponential backoff: how a run remembers which of several methods failed.

It counts turns and never reads the clock, so the same ticks always make the same choices.
"""

from math import inf
from typing import Annotated, NamedTuple

from cvxonline._declarations import Between

# One failure may be a jump in the data. A second costs this many turns, and each further one
# multiplies that by the second figure.
_FIRST_WAIT, _GROWTH = 100, 4
# A method of last resort is tried while it waits, so its failures can go on without end.
_MOST_GROWTHS = 15


class Setback(NamedTuple):
    failures: int  # less the successes since
    wait: Annotated[int, Between(0, inf)]  # turns until the next try


# By the name of the method. It is replaced, never edited.
Setbacks = dict[str, Setback]


def is_waiting(setbacks: Setbacks, name: str) -> bool:
    return name in setbacks and setbacks[name].wait > 0


def after_try(setbacks: Setbacks, name: str, succeeded: bool) -> Setbacks:
    earlier = setbacks[name].failures if name in setbacks else 0
    if not succeeded:
        wait = _FIRST_WAIT * _GROWTH ** min(earlier - 1, _MOST_GROWTHS) if earlier else 0
        return {**setbacks, name: Setback(earlier + 1, wait)}
    if not earlier:
        return setbacks
    others = {other: setback for other, setback in setbacks.items() if other != name}
    return {**others, name: Setback(earlier - 1, 0)} if earlier > 1 else others


def after_turn(setbacks: Setbacks) -> Setbacks:
    return {name: Setback(count, max(wait - 1, 0)) for name, (count, wait) in setbacks.items()}
