"""Align pandas objects to the labels first seen, without importing pandas.

A target's labels are kept as one list of tags per axis. A tag is a string that is equal for
equal labels and differs between types, in any process: 1 and 1.0 give `1`, and "1" gives `'1'`.
"""

import datetime
import numbers
import sys
from typing import Any

import numpy as np

from cvxonline._arrays import Array
from cvxonline._input.conversion import Refusal, Shape, dense_array

# A DataFrame is symmetric if, once aligned, its mirrored entries agree to this share.
_FRAME_SYMMETRY = 1e-6
Tags = list[str]


def is_labelled(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, (pandas.Series, pandas.DataFrame))


class Aligner:
    """Reads the Series and DataFrames given for one target."""

    def __init__(self, shape: Shape, is_complex: bool, symmetric: bool) -> None:
        self._shape = shape
        self._is_complex = is_complex
        self._symmetric = symmetric
        self._recent: dict[int, tuple[Any, Tags]] = {}

    def read(self, value: Any, known: list[Tags] | None) -> tuple[Array, list[Tags] | None]:
        """Return the entries in the order of the `known` labels, and the labels in force."""
        array = dense_array(value.to_numpy(), self._shape, self._is_complex)
        # The label of a lone row or column is only a name, such as the time of this tick.
        axes = [axis for axis in value.axes if len(axis) != 1 or (value.ndim == 1 and self._shape)]
        if not axes:
            return array, known
        found = [self._tags(number, axis) for number, axis in enumerate(axes)]
        if known is None:
            known = [found[0], found[0]] if self._is_shuffled_symmetric(array, found) else found
        if found == known:
            return array, known
        kinds = ["row labels", "column labels"] if len(found) == 2 else ["labels"]
        orders = [_order(*each) for each in zip(found, known, kinds)]
        array = array.reshape([len(tags) for tags in found])[np.ix_(*orders)]
        return np.ascontiguousarray(array).reshape(self._shape), known

    def _tags(self, number: int, axis: Any) -> Tags:
        recent, tags = self._recent.get(number, (None, []))
        if recent is None or axis.dtype != recent.dtype or not axis.equals(recent):
            tags = [_tag(label) for label in axis]
            # A deep copy, since an index can share a buffer that its owner refills.
            self._recent[number] = (axis.copy(deep=True), tags)
        return tags

    def _is_shuffled_symmetric(self, array: Array, found: list[Tags]) -> bool:
        """Is this a symmetric matrix whose columns are its rows in another order?"""
        if len(found) != 2:
            return False
        rows, columns = found
        if rows == columns or len(set(rows)) < len(rows) or sorted(rows) != sorted(columns):
            return False
        if self._symmetric:
            return True
        aligned = array[:, _order(columns, rows, "column labels")]
        with np.errstate(all="ignore"):
            return bool(np.allclose(aligned, aligned.conj().T, rtol=_FRAME_SYMMETRY, atol=0))


def _order(found: Tags, known: Tags, kind: str) -> list[int]:
    """Return the position in `found` of each known label."""
    if found == known:
        return list(range(len(found)))
    position = {tag: at for at, tag in enumerate(found)}
    expected = set(known)
    if position.keys() != expected:
        new = _listed([tag for tag in position if tag not in expected])
        missing = _listed([tag for tag in known if tag not in position])
        came = f"got different ones (new: {new}; missing: {missing})"
    elif len(position) < len(found):
        came = "they came in another order and some are duplicates, so they cannot be aligned"
    else:
        return [position[tag] for tag in known]
    raise Refusal(
        f"must keep the {kind} it first came with, but {came}. "
        "To match entries by position, pass its .to_numpy()"
    )


def _listed(tags: Tags) -> str:
    return (", ".join(tags[:5]) or "none") + (", ..." if len(tags) > 5 else "")


def _tag(label: Any) -> str:
    pandas = sys.modules["pandas"]
    if isinstance(label, str):
        return str.__repr__(label)
    if isinstance(label, tuple):
        return f"({', '.join(map(_tag, label))})"
    if isinstance(label, bool | np.bool_):
        return repr(bool(label))
    if isinstance(label, datetime.datetime | np.datetime64):
        moment = pandas.Timestamp(label)
        return (moment if moment.tzinfo is None else moment.tz_convert("UTC")).isoformat()
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return repr(pandas.Timedelta(label))
    if isinstance(label, numbers.Integral):
        return repr(int(label))
    if isinstance(label, float | np.floating):
        return repr(int(label) if float(label).is_integer() else float(label))
    return f"{type(label).__name__}:{label!r}"
