"""Read a point that the user supplies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._errors import ParameterError
from cvxonline._input.reader import Reader
from cvxonline._model.internals import VALUE
from cvxonline._model.layout import Layout, Point


class PointReader:
    """Turns a mapping from variables to values into the flat vector x."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._readers: dict[int, Reader] = {}

    def read(self, point: Any, default: Array | None = None) -> Array:
        """Return x. With no `default`, the point must give every variable."""
        layout = self._layout
        if isinstance(point, Point):  # An unpickled one has copies of the variables for keys.
            point = {v: point[v] for v in layout.variables if v in point} or point
        elif not isinstance(point, Mapping):
            if len(layout.variables) != 1:
                raise ParameterError(
                    "A point must map variables, or their names, to arrays. "
                    f"Got {type(point).__name__}."
                )
            point = {layout.variables[0]: point}
        x = np.zeros(layout.size) if default is None else default.copy()
        missing = set(range(len(layout.variables)))
        for key, value in point.items():
            try:
                index = layout.directory.find(key)
            except KeyError as error:
                raise ParameterError(error.args[0]) from None
            layout.places[index].write(self._clean(index, value), x)
            missing.discard(index)
        if missing and default is None:
            name = layout.variables[min(missing)].name()
            raise ParameterError(f"The point has no value for the variable {name!r}.")
        return x

    def current(self) -> Array:
        """Return the variables' own values, with zero where there is none."""
        x = np.zeros(self._layout.size)
        for index, place in enumerate(self._layout.places):
            if (value := vars(place.variable)[VALUE]) is not None:
                if place.variable.sparse_idx is not None:
                    value = place.variable.value_sparse
                if np.isfinite(value.data if sp.issparse(value) else value).all():
                    place.write(self._clean(index, value), x)
        return x

    def _clean(self, index: int, value: Any) -> Array:
        if index not in self._readers:
            self._readers[index] = Reader(self._layout.variables[index])
        return self._readers[index].read(value, {})
