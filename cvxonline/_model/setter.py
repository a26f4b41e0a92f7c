"""A quick test of a value for CVXPY's `.value` setter. It passes only what CVXPY's own would."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from scipy.linalg import lapack

from cvxonline._model.internals import Tree

_FLOAT, _NUMBERS = np.dtype(float), (float, int, np.float64)
# CVXPY lets a PSD matrix miss by 1e-8, which rounding cannot reach below this trace.
_LARGEST_TRACE = 1e6
_LARGEST_INTEGER = 2**53


def with_short_cut(validate: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `Leaf._validate_value`, which is left to convert or refuse any other value."""

    @wraps(validate)
    def quick(leaf: Tree, val: Any, sparse_path: bool = False) -> Any:
        if type(val) is np.ndarray:
            if val.dtype is _FLOAT and val.shape == leaf._shape and val.size:
                least = val.item(val.argmin())  # NaN, if there is one
                if least == least and (not leaf.num_attributes or _has(leaf, val, least)):
                    return val
        elif type(val) in _NUMBERS and not leaf._shape:
            is_exact = abs(val) < _LARGEST_INTEGER  # and so not NaN
            if is_exact and (not leaf.num_attributes or _has(leaf, np.array(val), val)):
                return val
        return validate(leaf, val, sparse_path)

    return quick


def _has(leaf: Tree, value: Any, least: float) -> bool:
    """Say whether a value surely has the leaf's attribute, if that is its only one."""
    declared = leaf.attributes
    if leaf.num_attributes > 1:
        return False
    if declared["nonneg"] or declared["pos"]:
        return least >= 0
    if declared["nonpos"] or declared["neg"]:
        return value.item(value.argmax()) <= 0
    if not ((declared["symmetric"] or declared["PSD"]) and value.ndim == 2):
        return False
    is_modest = -_LARGEST_TRACE < least and value.item(value.argmax()) * len(value) < _LARGEST_TRACE
    if not (is_modest and value.tobytes() == value.tobytes("F")):
        return False
    return not declared["PSD"] or lapack.dpotrf(value, clean=0)[1] == 0
