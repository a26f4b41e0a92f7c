"""Exponential backoff: how a run remembers which of several methods failed.

It counts turns and never reads the clock, so the same ticks always make the same choices.
"""

from typing import Annotated, NamedTuple

from cvxonline._declarations import Between

# One failure may be a jump in the data. A second costs this many turns, and each further one
# multiplies that by the second figure.
_FIRST_WAIT, _GROWTH = 100, 4


class Setback(NamedTuple):
    failures: Annotated[int, Between(0, 2**20)]  # less the successes since
    wait: int  # turns until the next try


# By the name of the method. It is replaced, never edited.
Setbacks = dict[str, Setback]


def is_waiting(setbacks: Setbacks, name: str) -> bool:
    return name in setbacks and setbacks[name].wait > 0


def after_try(setbacks: Setbacks, name: str, succeeded: bool) -> Setbacks:
    earlier = setbacks[name].failures if name in setbacks else 0
    if not succeeded:
        wait = _FIRST_WAIT * _GROWTH ** (earlier - 1) if earlier else 0
        return {**setbacks, name: Setback(earlier + 1, wait)}
    if not earlier:
        return setbacks
    others = {other: setback for other, setback in setbacks.items() if other != name}
    return {**others, name: Setback(earlier - 1, 0)} if earlier > 1 else others


def after_turn(setbacks: Setbacks) -> Setbacks:
    return {name: Setback(count, max(wait - 1, 0)) for name, (count, wait) in setbacks.items()}
