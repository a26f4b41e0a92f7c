"""Turn any container of numbers into a double-precision array of a given shape."""

import numbers
import reprlib
import sys
from decimal import Decimal
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._external import reraise_external

Shape = tuple[int, ...]

_PLAIN_NUMBERS = {float, int, bool, complex, np.float64}


class Refusal(Exception):
    """Why a value is refused, as the end of a sentence that starts with its name."""


def bad_entry(expected: str, index: Any, found: object) -> Refusal:
    """Return the refusal of the entry at `index`, which is empty for a scalar."""
    return Refusal(f"must {expected}, but {entry_name(index)} is {found}")


def entry_name(index: Any) -> str:
    return f"entry {[int(i) for i in index]}" if len(index) else "it"


def first_index(flags: Array) -> Shape:
    """Return the index of the first true flag."""
    return tuple(int(i) for i in np.unravel_index(flags.argmax(), flags.shape))


def dense_array(value: Any, shape: Shape, is_complex: bool) -> Array:
    """Return a fresh C-ordered array. Masked and missing entries become NaN."""
    if sp.issparse(value):
        positions, entries = sparse_entries(value, shape, is_complex)
        array = np.zeros(shape, entries.dtype)
        array.put(positions, entries)
        return array
    array = _numeric_array(value)
    _check_shape(array.shape, shape)
    array = array.reshape(shape)
    if array.dtype.kind == "c" and not is_complex:
        if array.imag.any():
            index = first_index(array.imag != 0)
            raise bad_entry("be real", index, f"complex: {array[index]}")
        array = array.real
    return _double_precision(array, is_complex)


def dense_rows(value: Any, shape: Shape, is_complex: bool) -> Array:
    """Return the same for a value with one more axis in front, of any length."""
    array = _numeric_array(value.toarray() if sp.issparse(value) else value)
    if not array.ndim:
        raise Refusal("must have a row for each tick, but got a scalar")
    try:
        _check_shape(array.shape[1:] if len(array) else shape, shape)
    except Refusal:
        wanted = ", ".join(["ticks", *map(str, shape)])
        raise Refusal(
            f"must have a row for each tick, in the shape ({wanted}), but got {array.shape}"
        ) from None
    return dense_array(array.reshape(len(array), *shape), (len(array), *shape), is_complex)


def sparse_entries(matrix: Any, shape: Shape, is_complex: bool) -> tuple[Array, Array]:
    """Return the sorted, distinct C-order positions of the stored entries, and their values."""
    _check_shape(matrix.shape, shape)
    matrix = matrix.tocoo()
    positions = np.ravel_multi_index(matrix.coords, matrix.shape)
    # Cast first: duplicates of a small integer type would overflow when summed.
    entries = _double_precision(matrix.data, is_complex or matrix.dtype.kind == "c")
    if (positions[1:] <= positions[:-1]).any():
        order = positions.argsort(kind="stable")
        positions, starts = np.unique(positions[order], return_index=True)
        with np.errstate(all="ignore"):
            entries = np.add.reduceat(entries[order], starts)
    if entries.dtype.kind == "c" and not is_complex:
        if entries.imag.any():
            at = (entries.imag != 0).argmax()
            index = np.unravel_index(positions[at], shape)
            raise bad_entry("be real", index, f"complex: {entries[at]}")
        entries = entries.real.copy()
    return positions, entries


def _check_shape(found: Shape, shape: Shape) -> None:
    """Accept only what can be read in one way: one number, or one line of numbers."""
    if found == shape:
        return
    lengths = [n for n in shape if n != 1]
    is_line = len(lengths) == 1 and max(len(shape), len(found)) <= 2
    if lengths == [n for n in found if n != 1] and (is_line or not lengths):
        return
    expected = f"have shape {shape}" if shape else "be a scalar, of shape ()"
    came = f"an array of shape {found}" if found else "a scalar, of shape ()"
    hint = ". Is it transposed?" if found == shape[::-1] else ""
    raise Refusal(f"must {expected}, but got {came}{hint}")


def _double_precision(array: Array, is_complex: bool) -> Array:
    dtype = np.complex128 if is_complex else np.float64
    if array.dtype.char not in "gG":
        return array.astype(dtype, order="C")
    with np.errstate(all="ignore"):  # A long double can overflow.
        return array.astype(dtype, order="C")


def _numeric_array(value: Any) -> Array:
    """Return an array of any numeric dtype and layout, which may share the value's memory."""
    if isinstance(value, str | bytes | bytearray):
        raise bad_entry("be numeric", (), _describe(value))
    try:
        value = _masks_as_nan(value)
        array = np.asarray(value)
    except Refusal:
        raise
    except Exception as error:  # A foreign __array__ may raise anything.
        reraise_external(error)
        ragged = isinstance(value, list | tuple) and isinstance(error, ValueError)
        came = "a ragged list" if ragged else f"a {type(value).__name__} that NumPy cannot read"
        raise Refusal(f"must be a rectangular array of numbers, but got {came} ({error})") from None
    if array.dtype.kind in "fiubc":
        return array
    if array.dtype.kind in "mMV":
        came = "records" if array.dtype.kind == "V" else "dates or times"
        raise Refusal(f"must be numeric, but got {came} (dtype {array.dtype})")
    # One string turns a whole list into strings, so look at the original entries.
    objects = array if array.dtype.kind == "O" else np.array(value, dtype=object)
    entries = [_number(entry, index) for index, entry in np.ndenumerate(objects)]
    return np.array(entries).reshape(objects.shape)


def _masks_as_nan(value: Any) -> Any:
    """NumPy drops masks silently, also those of arrays inside a list."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _numeric_array(value.data))
    if isinstance(value, list | tuple) and not _PLAIN_NUMBERS.issuperset(map(type, value)):
        return [_masks_as_nan(item) for item in value]
    return value


def _number(entry: Any, index: Shape) -> complex:
    if isinstance(entry, np.ndarray) and entry.ndim == 0:
        entry = entry[()]
    pandas = sys.modules.get("pandas")
    if entry is np.ma.masked or (pandas is not None and entry is pandas.NA):
        return np.nan
    if not isinstance(entry, numbers.Number | np.bool_) or isinstance(entry, np.timedelta64):
        raise bad_entry("be numeric", index, _describe(entry))
    number: Any = entry
    try:
        return float(number) if isinstance(entry, numbers.Real | Decimal) else complex(number)
    except (OverflowError, TypeError, ValueError) as error:
        reraise_external(error)
        found = f"a {type(entry).__name__} that has no value as a float"
        raise bad_entry("fit in double precision", index, found) from None


def _describe(entry: object) -> str:
    if entry is None:
        return "None"
    kind = "text" if isinstance(entry, str | bytes | bytearray) else f"a {type(entry).__name__}"
    return f"{kind}: {reprlib.repr(entry)}"
