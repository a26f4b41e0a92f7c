"""Ticks given as a table: for each parameter, an array or a DataFrame with a row for each tick."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._errors import ParameterError
from cvxonline._input.intake import Intake
from cvxonline._input.labels import is_labelled
from cvxonline._model.axes import Axis
from cvxonline._model.layout import describe
from cvxonline._model.model import Model

Values = Mapping[Any, Any] | None
# An iterable with the values of each tick, or a table.
Ticks = Iterable[Values] | Mapping[Any, Any]


def is_table(ticks: Any) -> bool:
    """Tell a table from a stream, and refuse what is neither."""
    if isinstance(ticks, str) or not isinstance(ticks, Iterable):
        raise ParameterError(
            "ticks must be an iterable with one mapping for each tick, such as ({b: value} for "
            f"value in stream), or {{b: rows}} with a row for each. Got {type(ticks).__name__}."
        )
    if is_labelled(ticks) and ticks.ndim == 1:  # type: ignore[attr-defined]
        raise ParameterError("Say which parameter this Series is for, as in {b: series}.")
    return hasattr(ticks, "items")


class Table:
    """A copy of a table, in the order in which one tracker takes each parameter's entries.

    Attributes:
        columns: The rows for each input, by its place in the intake's directory. They are one
            array, or a list if they are sparse or have labels of their own.
        is_plain: Whether each column is one array, of a parameter that is not sparse.
        labels: Those that the tracker has seen, the table's among them.
        dates: The pandas index that the rows came with, or None.
        axis_labels: The pandas labels of the parameters' axes.
    """

    def __init__(self, ticks: Any, intake: Intake, labels: dict[Any, Any]) -> None:
        """Labels that the tracker sees for the first time are added to `labels`."""
        self._intake, self._keys, self.labels = intake, intake.directory.items, labels
        self.columns: dict[int, Any] = {}
        self.dates: Any = None
        self.axis_labels: dict[Axis, Any] = {}
        for key, value in _pairs(ticks):
            place = intake.find(key)
            if place in self.columns:
                raise ParameterError(f"The ticks give {describe(self._keys[place])} twice.")
            self.columns[place] = self._rows(place, value, intake.readers[place], labels)
        if conflict := intake.label_conflict(labels):
            raise ParameterError(conflict)
        counts = {place: len(rows) for place, rows in self.columns.items()}
        if len(set(counts.values())) != 1:
            found = (f"{n} for {describe(self._keys[place])}" for place, n in counts.items())
            raise ParameterError(
                "A table of ticks needs the same number of rows for each parameter, but has "
                f"{', '.join(found) or 'none'}."
            )
        self._count = max(counts.values())
        self.has_arrays = not any(isinstance(rows, list) for rows in self.columns.values())
        given = [slot for place, slot in enumerate(intake.slots) if place in self.columns]
        self.is_plain = self.has_arrays and all(slot.is_plain for slot in given)

    @classmethod
    def of_list(cls, ticks: Sequence[Any], intake: Intake) -> "Table | None":
        """Return the same ticks as arrays, if each gives plain values for the same keys."""
        if {*map(type, ticks)} != {dict} or len({*map(len, ticks)}) > 1:
            return None
        try:
            table = cls({key: [tick[key] for tick in ticks] for key in ticks[0]}, intake, {})
        except (KeyError, ParameterError):
            return None
        return table if table.has_arrays else None

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> dict[Any, Any]:
        return {self._keys[place]: rows[row] for place, rows in self.columns.items()}

    def __iter__(self) -> Iterator[dict[Any, Any]]:
        return map(self.__getitem__, range(self._count))

    def rows_of(self, rows: range) -> dict[int, Any]:
        return {place: column[rows.start : rows.stop] for place, column in self.columns.items()}

    def variable_labels(self, model: Model) -> list[list[Any]]:
        """Return, for each axis of each variable, the labels that the model ties it to, or None."""
        if not self.axis_labels:
            return []
        group, found = self._intake.shared_axes.group, dict[Axis, Any]()
        for axis, labels in self.axis_labels.items():
            known = found.setdefault(group(axis), labels)
            if known is not None and not known.equals(labels):
                found[group(axis)] = None
        return [
            [found.get(group((variable.id, n))) for n in range(variable.ndim)]
            for variable in model.layout.variables
        ]

    def _rows(self, place: int, value: Any, reader: Any, labels: dict[Any, Any]) -> Any:
        key = self._keys[place]
        if not is_labelled(value):
            if not _has_objects(value):
                return reader.read_rows(value)
            # All rows are aligned to the first, whichever is read first.
            if (first := next(filter(is_labelled, value), None)) is not None:
                reader.order_of(first, labels)
            return [row.copy() if hasattr(row, "copy") else row for row in value]
        if value.ndim == 2 and value.index.nlevels == 2 and sum(n > 1 for n in key.shape) == 2:
            # A block of rows for each date, as `rolling().cov()` gives.
            dates, inner = value.index.unique(0), value.index.unique(1)
            _require_unique(value.index, key)
            value = value.reindex(sys.modules["pandas"].MultiIndex.from_product([dates, inner]))
            rows = value.to_numpy().reshape(len(dates), len(inner), value.shape[1])
            # Whether a matrix is symmetric decides how it is aligned, and a NaN would hide that.
            whole = value.notna().to_numpy().reshape(rows.shape).all(axis=(1, 2))
            sample = value.loc[dates[whole.argmax()]] if len(dates) else None
        else:
            dates, rows = value.index, value.to_numpy()
            sample = value.iloc[-1] if len(dates) and value.ndim == 2 else None
        rows = reader.read_rows(rows)[self._order_of(dates, key)]
        if sample is None:
            return rows
        order = reader.order_of(sample, labels)
        places = np.unravel_index(order.squeeze(), [n for n in sample.shape if n > 1] or [1])
        long_axes = [number for number, length in enumerate(key.shape) if length > 1]
        for number, axis, along in zip(long_axes, (a for a in sample.axes if len(a) > 1), places):
            first_line = np.moveaxis(along, long_axes.index(number), 0).reshape(len(axis), -1)[:, 0]
            self.axis_labels[key.id, number] = axis[first_line]
        return np.ascontiguousarray(rows.reshape(len(rows), -1).take(order, axis=1))

    def _order_of(self, dates: Any, key: Any) -> Any:
        """Return the rows of these dates in the order of the first that were seen."""
        if self.dates is None:
            self.dates = dates.copy(deep=True)
        if dates.equals(self.dates):
            return slice(None)
        _require_unique(dates, key)
        order = dates.get_indexer(self.dates)
        if not np.array_equal(np.sort(order), np.arange(len(dates))):
            raise ParameterError(
                f"The rows for {describe(key)} have other dates, or another index, than those "
                "before them. Align the tables, or pass .to_numpy() to match rows by position."
            )
        return order


def _pairs(ticks: Any) -> Iterable[tuple[Any, Any]]:
    """A DataFrame names the parameters in the first level of its columns."""
    if is_labelled(ticks):
        return [(name, ticks[name]) for name in ticks.columns.unique(0)]
    return ticks.items()


def _has_objects(rows: Any) -> bool:
    """Say whether rows would lose their labels, or their sparsity, in an array."""
    if not isinstance(rows, list | tuple):
        return False
    one_of_each_type = dict(zip(map(type, rows), rows)).values()
    return any(is_labelled(row) or sp.issparse(row) for row in one_of_each_type)


def _require_unique(index: Any, key: Any) -> None:
    if not index.is_unique:
        raise ParameterError(f"The rows for {describe(key)} repeat a label, so cannot be aligned.")
