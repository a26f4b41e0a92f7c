"""Check a solver's proof that a program has no feasible point, or no minimum.

A proof must be exact for a matrix that differs from A by a tiny share of its entries, so neither
the origin nor the units have a say. Both are checked on the scaled program for the correction.
"""

import numpy as np

from cvxonline._arrays import Array, dot, largest
from cvxonline._errors import InfeasibleError
from cvxonline._solvers.program import Answer, Pattern, Program, Structure

# What should cancel does so to the first share of its terms, or the second of the largest entry.
_CANCELLATION, _NOISE = 1e-9, 1e-11
# A conflict must rule out the points up to this many times the size of the correction away.
_REACH = 1e3
# A solver's proof has noise where it should be zero. It is tried without the entries below these.
_PRUNINGS = (1e-10, 1e-7, 1e-4)
# A multiplier on an exponent counts if it is this share of that on the exponential.
_SLIGHT_EXPONENT = 1e-7
# A row takes part in a conflict if its multiplier is this share of the largest.
_TAKES_PART = 1e-3


class Conflict(InfeasibleError):
    """No point meets some rows, unless their sides move until weights @ moves is `gap`.

    Attributes:
        weights: One row for moving the lower sides, and one for the upper.
        constraints: The numbers of the model's constraints that those rows come from.
    """

    def __init__(
        self, structure: Structure, rows: Array, weights: Array, gap: float, reason: str = ""
    ) -> None:
        super().__init__(reason)
        origins, self.weights, self.gap = structure.origins, weights, gap
        self.constraints = np.unique(origins.cols[np.isin(origins.rows, rows)])

    def exceeds(self, allowed: Array) -> bool:
        """Say whether it remains when each side moves as far as it may."""
        return bool(self.gap > (self.weights * allowed).sum())


@np.errstate(all="ignore")
def conflict(
    program: Program, y: Array, blur: Array, of_sides: Array, slack: float
) -> Conflict | None:
    """Return what y proves by Farkas's lemma: A' y = 0, and the sides add up to less than zero.

    `blur` is the rounding of the sides, and `of_sides` the factors that scaled them. `slack` widens
    the tolerances, for programs that only ADMM can take.
    """
    structure, A, linear = program.structure, program.structure.A, program.structure.linear
    is_upper = (y > 0) & (np.arange(len(y)) < linear)
    sides = np.where(is_upper, program.upper, program.lower)
    y = np.where(np.isfinite(sides), y, 0.0) / largest(y)
    _drop_exponents(structure, y)
    sizes = np.append(np.abs(y[:linear]), structure.by_cone(np.abs(y[linear:])))
    for least in _PRUNINGS:
        kept = y * (sizes > least)
        gap = -dot(kept, np.where(kept != 0, sides, 0.0)) - dot(np.abs(kept), blur)
        if cancels(A, program.A, kept, gap, 1.0, slack):
            weights = np.abs(kept) * of_sides * [~is_upper, is_upper]
            # A proof has room to spare, which a solver fills with a little of each distant row.
            parts = sizes / np.append(
                np.maximum(np.sign(y) * sides, 1.0)[:linear], np.ones(len(y) - linear)
            )
            return Conflict(structure, np.flatnonzero(parts > _TAKES_PART), weights, gap)
    return None


def _drop_exponents(structure: Structure, y: Array) -> None:
    """Move each exponential cone's multiplier that hardly weighs its exponent to where it does not.

    That weight would pass as noise, and yet the proof could rest on it, as for exp(x) <= 1e-9.
    """
    heads = structure.exponential_heads
    heads = heads[np.abs(y[heads]) <= _SLIGHT_EXPONENT * np.abs(y[heads + 2])]
    y[heads], y[heads + 1] = 0.0, np.minimum(y[heads + 1], 0.0)


def cancels(
    A: Pattern, values: Array, y: Array, gap: float, size: float, slack: float = 1.0
) -> bool:
    """Say whether A' y is zero nearly enough for the gap that y shows at a point of this size."""
    if not gap > 0:
        return False
    misses, terms = _sums(A.cols, values * y[A.rows], A.width)
    allowed = slack * (_CANCELLATION * terms + _NOISE * largest(y))
    return bool((np.abs(misses) <= allowed).all() and gap > _REACH * size * np.abs(misses).sum())


@np.errstate(all="ignore")
def is_ray(program: Program, answer: Answer) -> bool:
    """Say whether the objective falls along u for ever, with no curvature and no side met."""
    structure, linear, length = program.structure, program.structure.linear, largest(answer.u)
    P, A = structure.P, structure.A
    for least in _PRUNINGS:
        d = answer.u / length * (np.abs(answer.u) > least * length)
        curved, of_P = _sums(P.rows, program.P * d[P.cols], P.height)
        rows, of_A = _sums(A.rows, program.A * d[A.cols], A.height)
        misses = np.maximum(-rows * (program.lower > -np.inf), rows * (program.upper < np.inf))
        if linear < len(rows):
            in_cones = 0.0 if answer.slacks is None else answer.slacks[0, linear:] / length
            of_A[linear:] = structure.by_cone(of_A[linear:])
            misses[linear:] = np.abs(rows[linear:] - in_cones) * (of_A[linear:] > 0)
        is_free = (misses <= _CANCELLATION * of_A).all()
        is_flat = (np.abs(curved) <= _CANCELLATION * of_P).all()
        falls = -dot(program.q, d) > _REACH * _CANCELLATION * dot(np.abs(program.q), np.abs(d))
        if is_free and is_flat and falls:
            return True
    return False


def _sums(owners: Array, terms: Array, count: int) -> tuple[Array, Array]:
    """Return each owner's sum, and the sum of the sizes of its terms."""
    return np.bincount(owners, terms, count) + 0.0, np.bincount(owners, np.abs(terms), count) + 0.0
