"""The values of the variables over many ticks, as arrays and as a pandas table."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import Error, InfeasibleError, ParameterError, UnboundedError
from cvxonline._input.tables import Table
from cvxonline._model.layout import Place, not_in_problem, place_by_name
from cvxonline._model.model import Model
from cvxonline._optional import require

STATUS = np.dtype("U10")
_FAILURES = {ParameterError: "invalid", InfeasibleError: "infeasible", UnboundedError: "unbounded"}


def failed_status(error: Error) -> str:
    return next((name for kind, name in _FAILURES.items() if isinstance(error, kind)), "failed")


class Failure(NamedTuple):
    """A tick whose step or re-solve raised. Ticks count from 1: its entries are at `tick - 1`."""

    tick: int
    error: Error


class Paths:
    """`paths[x]` has shape (ticks, *x.shape). It holds no CVXPY object, so it pickles lightly."""

    # For each axis of each variable, its pandas labels or None.
    _labels: Sequence[Sequence[Any]] = ()

    def __init__(self, variables: Sequence[Any], arrays: Sequence[Array]) -> None:
        self.names = [str(variable.name()) for variable in variables]
        self._ids = [variable.id for variable in variables]
        self.arrays = list(arrays)

    @classmethod
    def of(cls, model: Model, x: Array, table: Table | None) -> Self:
        """Return the paths through the rows of x, which are NaN at a failed tick."""
        paths = cls(model.layout.variables, [_path(place, x) for place in model.layout.places])
        paths._labels = table.variable_labels(model) if table else ()
        return paths

    def __getitem__(self, variable: Any) -> Array:
        return self.arrays[self.find(variable)].copy()

    def find(self, key: Any) -> int:
        if isinstance(key, str):
            matches = [place for place, name in enumerate(self.names) if name == key]
            return place_by_name(key, matches, self.names, "variable")
        # Not by identity, as a `Directory` does, since that would not survive pickling.
        for place, (number, name) in enumerate(zip(self._ids, self.names)):
            if getattr(key, "id", None) == number and str(key.name()) == name:
                return place
        raise not_in_problem(key, "variable")

    def entry_labels(self, place: int) -> list[Any]:
        """Return a label for each entry of a variable, in C order. A matrix's are "row, column"."""
        shape = self.arrays[place].shape[1:]
        known = self._labels[place] if self._labels else [None] * len(shape)
        axes = [range(length) if axis is None else axis for length, axis in zip(shape, known)]
        if len(axes) == 1:
            return list(axes[0])
        return [", ".join(map(str, index)) for index in product(*axes)]

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name!r}: {a.shape}" for name, a in zip(self.names, self.arrays))
        return f"{type(self).__name__}({shapes})"


def _path(place: Place, x: Array) -> Array:
    if place.is_plain:
        return x[:, place.span].reshape(len(x), *place.shape)
    path = np.full(
        (len(x), *place.shape), np.nan, complex if place.variable.is_complex() else float
    )
    for row in np.flatnonzero(~np.isnan(x[:, 0])):
        path[row] = place.value(x[row])
    return path


def frame(columns: Mapping[str, Array], dates: Any, paths: Paths, variables: Any) -> Any:
    """Return a DataFrame. With variables, its columns have a second level for their entries."""
    pandas, count = require("pandas", "study"), len(next(iter(columns.values())))
    index = pandas.RangeIndex(1, count + 1, name="tick") if dates is None else dates
    fields = pandas.DataFrame(columns, index)
    if isinstance(variables, bool):
        places = list(range(len(paths.names) * variables))
    else:
        wanted = variables if isinstance(variables, list | tuple | set) else [variables]
        places = [paths.find(variable) for variable in wanted]
    if not places:
        return fields
    parts, keys = [fields], [(name, "") for name in columns]
    for place in places:
        name, labels = paths.names[place], paths.entry_labels(place)
        while any(name == taken for taken, _ in keys):
            name += "_"
        parts.append(pandas.DataFrame(paths.arrays[place].reshape(count, len(labels)), index))
        keys += [(name, label) for label in labels]
    return pandas.concat(parts, axis=1).set_axis(pandas.MultiIndex.from_tuples(keys), axis=1)
