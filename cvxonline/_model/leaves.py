"""Where a leaf's `.value` comes from: its storage, which a tick uses directly, or a function."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._errors import CompileError
from cvxonline._external import reraise_external
from cvxonline._model.fields import fields_of, from_fields
from cvxonline._model.internals import VALUE, Tree
from cvxonline._model.versions import lacking, reading_private_names


def _is_read_from_storage(cls: type, leaf: Tree) -> bool:
    """Say whether the `value` of a class gives back what is stored under `VALUE` in this leaf."""
    mark = np.full(leaf.shape, np.pi)
    return np.array_equal(from_fields(cls, {**fields_of(leaf), VALUE: mark}).value, mark)


def require_leaf_storage() -> None:
    for cls in (cp.Variable, cp.Parameter):
        if not _is_read_from_storage(cls, cls()):
            raise CompileError(lacking(f"{cls.__name__}.{VALUE}"))


@reading_private_names()
def callback(parameter: Tree) -> Callable[[], Any] | None:
    """Return the function that gives a parameter's value, if it is computed and not stored."""
    cls = type(parameter)
    if cls.value.fget is cp.CallbackParam.value.fget:
        return parameter._callback
    if cls.value.fget is cp.Parameter.value.fget:
        return None
    try:
        if _is_read_from_storage(cls, parameter):
            return None
    except Exception as error:  # what it reads may have no value yet
        reraise_external(error)
    return lambda: parameter.value
