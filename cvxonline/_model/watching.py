"""Notice when a user's generator reads a variable, and so closes a loop."""

from collections.abc import Iterable, Iterator
from threading import get_ident
from typing import Any, Self, TypeVar

import cvxpy as cp

from cvxonline._locks import process_lock
from cvxonline._model.internals import VALUE

T = TypeVar("T")

_LOCK, _OPEN = process_lock(), list["ValueWatch"]()


def _read(variable: cp.Variable) -> Any:
    for watch in _OPEN:
        watch.was_read |= watch.thread == get_ident() and id(variable) in watch.ids
    return vars(variable)[VALUE]


def _write(variable: cp.Variable, value: Any) -> None:
    vars(variable)[VALUE] = value


class ValueWatch:
    """While any is open, CVXPY reads a variable's value through a property.

    Attributes:
        thread: The one in which an item is being made, if any is.
    """

    def __init__(self, variables: Iterable[cp.Variable]) -> None:
        self.ids, self.was_read = set(map(id, variables)), False
        self.thread: int | None = None

    def __enter__(self) -> Self:
        with _LOCK:
            if self.ids:
                _OPEN.append(self)
                setattr(cp.Variable, VALUE, property(_read, _write))
        return self

    def __exit__(self, *exception: object) -> None:
        with _LOCK:
            if self.ids:
                _OPEN.remove(self)
                if not _OPEN:
                    delattr(cp.Variable, VALUE)

    def during(self, items: Iterable[T]) -> Iterator[T]:
        """Yield the items, and watch only while each is being made."""
        self.thread = get_ident()
        for item in items:
            self.thread = None
            yield item
            self.thread = get_ident()
        self.thread = None
