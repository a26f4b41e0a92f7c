"""One `.value` for a leaf and its copies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxonline._errors import ParameterError
from cvxonline._graph.linear import dense
from cvxonline._model.internals import VALUE, Tree


class SharedValue:
    """Stands for the attribute dictionary of a leaf that has copies, and keeps them all in step.

    A value that the user sets on any one of them counts for all.
    """

    def __init__(self, copies: Sequence[Tree]) -> None:
        self._name, self._own = copies[0].name(), [copy.__dict__ for copy in copies]
        self._seen = [{VALUE: own[VALUE]} for own in self._own]
        self.dictionaries = self._own + self._seen  # all that a failed tick must put back

    def __setitem__(self, key: str, value: Any) -> None:
        for dictionary in self.dictionaries:
            dictionary[key] = value

    def __getitem__(self, key: str) -> Any:
        held = [own[key] for own in self._own]
        changed = [value for value, seen in zip(held, self._seen) if value is not seen[key]]
        first, *others = changed or [value for value in held if value is not None] or [None]
        for other in others:
            self.require_equal(first, other)
        self[key] = first
        return first

    def require_equal(self, first: Any, second: Any) -> None:
        if first is not second and not np.array_equal(dense(first), dense(second)):
            raise ParameterError(
                f"parameter {self._name!r} has copies in the problem, which share its id, and they "
                "were given different values. Give the value to only one of them."
            )


def storage(copies: Sequence[Tree]) -> Any:
    """Return where a leaf's value is kept, under the key `VALUE`."""
    return vars(copies[0]) if len(copies) == 1 else SharedValue(copies)


def dictionaries(kept: Any) -> list[dict[str, Any]]:
    return kept.dictionaries if isinstance(kept, SharedValue) else [kept]
