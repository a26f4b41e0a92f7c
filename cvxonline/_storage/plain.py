"""Typed state as plain values that a file can hold, and back again with every field checked."""

from math import isnan
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from cvxonline._declarations import Between
from cvxonline._storage.members import Unpacker

_COUNT = Between(0, 2**53)


def to_plain(value: Any) -> Any:
    """Turn each named tuple into a dictionary of its fields."""
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {name: to_plain(item) for name, item in value.items()}
    return tuple(map(to_plain, value)) if isinstance(value, tuple) else value


def from_plain(kind: Any, value: Any, length: int, unpacker: Unpacker) -> Any:
    """Return a value of the declared kind, or raise `TypeError` or `ValueError`.

    `length` is that of x. A field that is missing takes its default, and one that is not known is
    never unpacked.
    """

    def read(kind: Any, value: Any) -> Any:
        conditions = [_COUNT] if kind is int else []
        if get_origin(kind) is Annotated:
            kind, *conditions = get_args(kind)
        value = typed(kind, value)
        if not all(condition(value, length) for condition in conditions):
            raise ValueError("a field is out of its range, or does not fit the variables")
        return value

    def typed(kind: Any, value: Any) -> Any:
        origin, arguments = get_origin(kind), get_args(kind)
        if origin in (Union, UnionType):
            (inner,) = (argument for argument in arguments if argument is not NoneType)
            return None if value is None else read(inner, value)
        if hasattr(kind, "_fields") and isinstance(value, dict):
            fields = get_type_hints(kind, include_extras=True)
            return kind(**{name: read(fields[name], value[name]) for name in fields.keys() & value})
        if origin is dict and isinstance(value, dict):
            return {name: read(arguments[1], item) for name, item in value.items()}
        if origin in (list, tuple) and isinstance(value, list | tuple):
            is_uniform = origin is list or arguments[-1] is Ellipsis
            kinds = arguments[:1] * len(value) if is_uniform else arguments
            return origin(read(*pair) for pair in zip(kinds, value, strict=True))
        return _single(origin or kind, unpacker.unpacked(value))

    return read(kind, value)


def _single(kind: Any, value: Any) -> Any:
    if kind is Any or (kind in (int, bool, str) and isinstance(value, kind)):
        return value
    if kind is float and isinstance(value, int | float) and not isnan(value):
        return float(value)
    is_real = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    if kind is np.ndarray and is_real and not np.isnan(value).any():
        return value.astype(float if value.dtype.kind == "f" else np.intp, copy=False)
    raise TypeError(f"expected {kind}, got {type(value).__name__}")
