"""L and mu: g's Hessian lies between two sums of matrices J' W J, which move with parameters."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxonline._arrays import Array
from cvxonline._graph.formula import Data, Formula, Quantity, apply, defer, is_fixed
from cvxonline._smooth.jacobian import SMALL
from cvxonline._smooth.spectrum import Gram, Spectrum, assemble, spectrum

# A Cholesky factorisation proves no mu below this share of the Hessian's diagonal.
_LEAST_PROVABLE_MU = 1e-8
# It tests a mu that is larger by this share, which covers its rounding.
_MU_SURPLUS = 1e-4
# Up to this many variables, eigenvalues at every tick cost about as much as backtracking.
_FEW_VARIABLES = 24


class Part(NamedTuple):
    """One term's Hessian lies between Gram(J, lower, middle) and Gram(J, upper, middle)."""

    J: Quantity
    lower: Quantity
    upper: Quantity
    middle: Quantity = None
    height: int = 0
    columns: int = 0  # the entries of x that it reads
    is_sparse: bool = False  # whether the Hessian has a formula, with few entries

    @property
    def is_dense(self) -> bool:
        return not (self.is_sparse or sp.issparse(self.J))


class Curvature:
    """`exact` and `quick` give a Spectrum. `quick` is looser, and costs microseconds a tick."""

    def __init__(self, parts: Sequence[Part], size: int, complete: bool) -> None:
        """`complete` is False where some term's curvature has no upper bound among the parts."""
        self.parts, self.size, self.complete = parts, size, complete
        self.is_constant = complete and all(part.lower is part.upper for part in parts)
        self.has_sparse_hessian = complete and all(part.is_sparse for part in parts)
        self.exact = self._spectrum(parts, complete)
        self.lower_grams = _grams(parts, "lower")
        moving = [q for part in parts for q in (part.J, part.middle) if not is_fixed(q)]
        # The inputs that move the eigenvectors, which no bound on the weights can follow.
        self.matrix_inputs = frozenset().union(*(formula.inputs for formula in moving))
        small = size <= _FEW_VARIABLES and sum(part.height for part in parts) * size <= SMALL
        self.is_slow_to_find = bool(self.matrix_inputs) and not small
        self.quick = self.exact if self.matrix_inputs and small else self._from_weights()

    def is_above(self, mu: float, data: Data) -> bool:
        """Try to prove that a guess is a valid mu, by a Cholesky factorisation of H - mu I.

        For a large dense H that is about ten times cheaper than its eigenvalues.
        """
        matrix = assemble(data[self.lower_grams], self.size)
        if sp.issparse(matrix) or not mu > _LEAST_PROVABLE_MU * matrix.diagonal().max():
            return False
        shifted = np.array(matrix, order="F")
        shifted[np.diag_indices(self.size)] -= mu * (1 + _MU_SURPLUS)
        factor, failed = lapack.dpotrf(shifted, lower=1, clean=0, overwrite_a=1)
        return not failed and bool(factor[-1, -1] > 0)

    @cached_property
    def upper_grams(self) -> Formula:
        return _grams(self.parts, "upper")

    def diagonal(self, data: Data) -> Array:
        """Return a bound above the Hessian's diagonal."""
        return sum((gram.diagonal() for gram in data[self.upper_grams]), np.zeros(self.size))

    def scaled(self, metric: Formula) -> "Curvature":
        """Return the curvature in the variables x / sqrt(metric)."""

        def stretch(J: Any, weights: Array) -> Any:
            return J @ sp.diags_array(weights**0.5) if sp.issparse(J) else J * weights**0.5

        moving = metric if metric.inputs else Data()[metric]
        parts = [part._replace(J=apply(stretch, part.J, moving)) for part in self.parts]
        return Curvature(parts, self.size, self.complete)

    def _spectrum(self, parts: Sequence[Part], complete: bool) -> Formula:
        def bounds(lower: list[Gram], upper: list[Gram]) -> Spectrum:
            above = spectrum(upper, self.size) if complete else Spectrum(0.0, np.inf)
            if complete and all(part.lower is part.upper for part in parts):
                return above
            below = spectrum([gram for gram in lower if gram.weights.any()], self.size)
            return above._replace(mu=below.mu)

        return defer(bounds, _grams(parts, "lower"), _grams(parts, "upper"))

    def _from_weights(self) -> Formula:
        """Weyl's inequality: add the fixed parts' extremes to bounds on each moving part's."""
        fixed = [part for part in self.parts if is_fixed(*part)]
        if len(fixed) == len(self.parts):
            return self.exact
        base = self._spectrum(fixed, self.complete and not self.matrix_inputs)
        known = [p for p in self.parts if is_fixed(p.J, p.middle) and not is_fixed(*p)]
        shares = [_share(part, self.size) for part in known]

        def bounds(data: Data) -> Spectrum:
            mu, L, tight = data[base]
            for share in shares:
                least, most, close = share(data)
                mu, L, tight = mu + least, L + most, tight and close
            return Spectrum(np.maximum(mu, 0.0), L, tight)

        weights = [q for part in known for q in (part.lower, part.upper) if not is_fixed(q)]
        return Formula(bounds, weights)


def _grams(parts: Sequence[Part], side: str) -> Formula:
    grams = [defer(Gram, part.J, getattr(part, side), part.middle) for part in parts]
    return defer(lambda *all_: list(all_), *grams)


def _share(part: Part, size: int) -> Callable[[Data], tuple[float, float, bool]]:
    """Bound a part with fixed rows by its extreme weights, once the rows have equal length."""
    lengths = np.ones(part.height)
    if part.middle is None:
        lengths = np.asarray((part.J * part.J).sum(axis=1)).ravel()
    typical = lengths.max() or 1.0
    lengths = lengths / typical
    unit = spectrum([Gram(part.J, 1 / np.where(lengths > 0, lengths, 1), part.middle)], size)
    used = lengths > 0  # a zero row adds nothing, even with an infinite weight
    lower, upper = (
        weights if (lengths == 1).all() else apply(lambda w: w[used] * lengths[used], weights)
        for weights in (part.lower, part.upper)
    )

    def share(data: Data) -> tuple[float, float, bool]:
        if not unit.L:
            return 0.0, 0.0, True
        least = unit.mu and unit.mu * data.read(lower).min()
        return least, unit.L * data.read(upper).max(), unit.tight

    return share
