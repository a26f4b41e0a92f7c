"""The families that were seen last, for all threads of the process.

A solve borrows its family, and so has it alone. Another thread with the same structure starts one
of its own. A family that is out at a fork, or whose solve is interrupted, is simply lost.
"""

from typing import Any

from cvxonline._locks import process_lock
from cvxonline._model.outline import Outline
from cvxonline._warm.family import MOST_BYTES, Family

# So many families may have a tracker, and so many more may wait for one.
MOST_FAMILIES = 32

_LOCK = process_lock()
# Each with its bytes, from the least recently used.
_KEPT: list[tuple[Family, int]] = []


def borrow(outline: Outline, kind: Any) -> Family:
    """`kind` tells apart the calls that cannot share a tracker."""
    key = outline.digest, kind, outline.key
    with _LOCK:
        for place in reversed(range(len(_KEPT))):
            if _KEPT[place][0].key == key:
                return _KEPT.pop(place)[0]
    return Family(key, outline)


def give_back(family: Family) -> None:
    """Structures that never repeat push out only each other, unless they are huge."""
    size = family.bytes
    with _LOCK:
        _KEPT.append((family, size))
        if len(_KEPT) > MOST_FAMILIES:
            alike = [kept for kept in _KEPT if bool(kept[0].ticker) == bool(family.ticker)]
            if len(alike) > MOST_FAMILIES:
                _KEPT.remove(alike[0])
        while sum([size for _, size in _KEPT]) > MOST_BYTES:
            del _KEPT[0]


def forget(digest: int | None = None) -> None:
    """Drop all families, or those with no tracker whose outline has this digest."""
    with _LOCK:
        _KEPT[:] = [
            kept
            for kept in _KEPT
            if digest is not None and (kept[0].ticker or kept[0].key[0] != digest)
        ]
