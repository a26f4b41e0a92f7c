"""The values that the variables took over a run."""

from collections.abc import Sequence
from typing import Any

from cvxonline._arrays import Array
from cvxonline._errors import suggestion
from cvxonline._model.layout import describe


class Paths:
    """`paths[x]` has shape (ticks, *x.shape). It holds no CVXPY object, so it pickles lightly."""

    def __init__(self, variables: Sequence[Any], arrays: Sequence[Array]) -> None:
        self.names = [str(variable.name()) for variable in variables]
        self._ids = [variable.id for variable in variables]
        self.arrays = list(arrays)

    def __getitem__(self, variable: Any) -> Array:
        return self.arrays[self.find(variable)].copy()

    def find(self, key: Any) -> int:
        if not isinstance(key, str):
            for place, (number, name) in enumerate(zip(self._ids, self.names)):
                if getattr(key, "id", None) == number and str(key.name()) == name:
                    return place
            raise KeyError(f"{describe(key)} is not a variable of this problem.")
        if self.names.count(key) > 1:
            raise KeyError(f"More than one variable is named {key!r}: use the object as key.")
        if key not in self.names:
            raise KeyError(f"No variable is named {key!r}. {suggestion(key, self.names)}")
        return self.names.index(key)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name!r}: {a.shape}" for name, a in zip(self.names, self.arrays))
        return f"{type(self).__name__}({shapes})"


class ReferencePaths(Paths):
    """The minimisers. `objective` is the optimal value at each tick, in the problem's own sign."""

    def __init__(self, variables: Sequence[Any], arrays: Sequence[Array], objective: Array) -> None:
        super().__init__(variables, arrays)
        self.objective = objective
