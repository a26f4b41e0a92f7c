"""Turn whatever the user passed for a parameter, a reading or a start into a clean value."""

import math
import sys
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array, dot_for
from cvxonline._errors import ParameterError
from cvxonline._input.attributes import BadEntries, LowerLimit, Pattern, UpperLimit, checks_for
from cvxonline._input.conversion import Refusal, bad_entry, dense_array, dense_rows
from cvxonline._input.labels import Aligner, is_labelled

_FLOAT = np.dtype(np.float64)
# NumPy's annotations ask for a keyword here, which would double the cost of the call.
_set_writeable: Any = np.ndarray.setflags
_SYMMETRIC = ("symmetric", "hermitian", "PSD", "NSD", "diag")


class Reader:
    """Reads the values of one parameter, variable or expression.

    `infinite` allows infinite entries, and `name` replaces "parameter 'b'" in messages. Only a
    parameter's value is checked against attributes: a start or a reading may break them.
    """

    def __init__(self, target: Any, *, infinite: bool = False, name: str | None = None) -> None:
        is_parameter = isinstance(target, cp.Parameter)
        self._name = name or f"{'parameter' if is_parameter else 'variable'} {target.name()!r}"
        self.shape = tuple(int(n) for n in target.shape)
        self._is_complex = bool(target.is_complex())
        self._infinite = infinite
        self.largest = math.inf if infinite else sys.float_info.max

        declared = target.attributes if isinstance(target, cp.Parameter | cp.Variable) else {}
        checked = is_parameter and target.size > 0
        has_pattern = checked and (declared["diag"] or target.sparse_idx is not None)
        self._pattern = Pattern(target) if has_pattern else None
        self._stays_sparse = target.ndim == 2
        self.checks = tuple(checks_for(target, self._pattern)) if checked else ()
        symmetric = any(declared.get(key) for key in _SYMMETRIC)
        self._aligner = Aligner(self.shape, self._is_complex, symmetric)

        # What `read` accepts on its fast path: float arrays of this shape, floats in this range.
        plain = not (self._is_complex or has_pattern)
        self._plain_shape = self.shape if plain else None
        self._is_vector = len(self.shape) == 1
        self._dot = dot_for(math.prod(self.shape))
        self._low, self._high = math.inf, -math.inf
        limits = [check for check in self.checks if isinstance(check, LowerLimit | UpperLimit)]
        if plain and not self.shape and len(limits) == len(self.checks):
            self._low = max([-self.largest, *(c.safe for c in limits if isinstance(c, LowerLimit))])
            self._high = min([self.largest, *(c.safe for c in limits if isinstance(c, UpperLimit))])

    @property
    def stored(self) -> Array | None:
        """Where the entries of a value that `read` returns as a sparse matrix are, in C order."""
        return self._pattern.positions if self._pattern and self._stays_sparse else None

    @property
    def entries(self) -> int:
        """The numbers in a value as `read` returns it, with a sparse matrix's indices."""
        if self.stored is None:
            return max(math.prod(self.shape), 1)
        return 2 * max(self.stored.size, 1) + self.shape[0] + 1

    def read(self, value: Any, labels: dict[Any, Any]) -> Array | sp.csr_array:
        """Return a fresh, read-only, C-ordered, double-precision array of the target's shape.

        A matrix parameter declared with `sparsity` or `diag` gives a `csr_array` that stores
        exactly its pattern. The labels of the first pandas object that passes are stored as
        `labels[self]`, and later ones are aligned to them. A bad value raises `ParameterError`.
        """
        if type(value) is np.ndarray:
            if value.shape == self._plain_shape and value.dtype == _FLOAT:
                array = value.copy()
                flat = array if self._is_vector else array.ravel()
                # False for NaN and for inf, and also for an overflow, which is sorted out below.
                if self._dot(flat, flat) <= self.largest:
                    try:
                        for check in self.checks:
                            check(array)
                    except (Refusal, BadEntries):
                        pass
                    else:
                        _set_writeable(array, False)
                        return array
        elif isinstance(value, float) and self._low <= value <= self._high:
            array = np.array(value)
            _set_writeable(array, False)
            return array
        try:
            return self._read_anything(value, labels)
        except Refusal as refusal:
            raise self._error(refusal) from None

    def read_rows(self, value: Any) -> Array:
        """Return a fresh array with a row for each tick. Only its shape and type are checked."""
        try:
            return dense_rows(value, self.shape, self._is_complex)
        except Refusal as refusal:
            raise self._error(refusal) from None

    def order_of(self, sample: Any, labels: dict[Any, Any]) -> Array:
        """Return where `read` finds each entry, in any pandas value with the sample's labels."""
        places = type(sample)(np.arange(sample.size).reshape(sample.shape), *sample.axes)
        try:
            known = self._aligner.read(sample, labels.get(self))[1]
            order = self._aligner.read(places, known)[0]
        except Refusal as refusal:
            raise self._error(refusal) from None
        if known is not None:
            labels.setdefault(self, known)
        return order.real.astype(np.intp)

    def _error(self, refusal: Refusal) -> ParameterError:
        message = f"{self._name} {refusal}"
        return ParameterError(message if message.endswith("?") else f"{message}.")

    def _read_anything(self, value: Any, labels: dict[Any, Any]) -> Array | sp.csr_array:
        found_labels = None
        pattern = self._pattern
        if is_labelled(value):
            value, found_labels = self._aligner.read(value, labels.get(self))
        elif pattern is None:
            value = dense_array(value, self.shape, self._is_complex)
        entries = value if pattern is None else pattern.gather(value, self._is_complex)
        self._check(entries)
        if found_labels is not None:
            labels.setdefault(self, found_labels)
        if pattern is not None:
            if self._stays_sparse:
                return pattern.sparse(entries)
            entries = pattern.dense(entries)
        entries.setflags(write=False)
        return entries

    def _check(self, entries: Array) -> None:
        if entries.size == 0:
            return
        try:
            if not np.isfinite(entries).all():
                bad = np.isnan(entries) if self._infinite else ~np.isfinite(entries)
                if bad.any():
                    raise BadEntries(
                        "have no missing values" if self._infinite else "be finite", bad
                    )
            for check in self.checks:
                check(entries)
        except BadEntries as bad_entries:
            position = bad_entries.position
            found = entries.item(position)
            if np.isnan(found):
                found = "NaN (or masked, or NA)"
            if self._pattern is not None:
                position = int(self._pattern.positions[position])
            index = np.unravel_index(position, self.shape)
            raise bad_entry(bad_entries.expected, index, found) from None
