"""How far rounding the data to single precision can move a constraint's side.

A side such as `limit - level` may be nearly zero although its terms are not. So the size of the
terms is found by perturbing the parameters, which serves for any function of them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import EPSILON, Array, largest_by
from cvxonline._errors import Error
from cvxonline._external import reraise_external
from cvxonline._graph.formula import Data, Formula, Input, Quantity, is_fixed
from cvxonline._tolerances import CONSTANT_CONSTRAINT, INPUT_ROUNDING_FLOOR

# A side may move by this share of its terms, which is four times single precision's epsilon.
SINGLE_ROUNDING = 2.0**-21
# An exact number has only the rounding of the sums that it is in.
_DOUBLE_ROUNDING = 64 * EPSILON
# It may move by no more than this share of its variables' own distances.
_DISTANCE_SHARE = 3e-3
# A side below this share of its variable's other bounds, and of 1, may be moved to zero.
_ROUNDED_ZERO = 2.0**-23
# A whole number is exact, and so is one that was divided by a small coefficient: a factor of this.
_DENOMINATOR = 3 * 3 * 5 * 7


class Scales(NamedTuple):
    """What a problem's other numbers say about each of some sides.

    Attributes:
        zero: The size below which it is a rounded zero.
        sign: The sign that it should have, where its variables have a sign and no other bound.
        signed_zero: The size below which it is a rounded zero if it has the other sign.
        most: The furthest that rounding may move it.
    """

    zero: Array
    sign: Array
    signed_zero: Array
    most: Array

    def at(self, places: Array) -> "Scales":
        return Scales(*(part[places] for part in self))

    def of_rows(self, rows: Array, entries: Array, height: int) -> "Scales":
        """Return each row's scales: the strictest of those of its entries' variables."""
        is_used = entries != 0

        def least(values: Array, otherwise: float) -> Array:
            found = np.full(height, np.inf)
            np.minimum.at(found, rows[is_used], values[is_used])
            return np.where(found < np.inf, found, otherwise)

        signs, sizes = np.sign(entries) * self.sign, np.where(is_used, np.abs(entries), 1.0)
        sign = np.trunc((least(signs, 0.0) - least(-signs, 0.0)) / 2)
        zeros = least(sizes * self.zero, 0.0), least(sizes * self.signed_zero, 0.0)
        return Scales(zeros[0], sign, zeros[1], least(sizes * self.most, np.inf))

    def room(self, side: Array, rounding: Array) -> Array:
        """Return how far a side may move. A rounded zero may reach zero, with room to spare."""
        sizes = _finite_sizes(side)
        has_terms = rounding > 2 * SINGLE_ROUNDING * sizes  # which then say how large it is
        zero = np.where((self.sign * np.sign(side) < 0) & ~has_terms, self.signed_zero, self.zero)
        return np.minimum(rounding, self.most) + 2 * sizes * (sizes <= zero)


@np.errstate(all="ignore")
def bound_scales(variables: Array, columns: Array, lower: Array, upper: Array) -> Scales:
    """Return each column's scales, given its variable's number and some bounds on the columns.

    An empty tank's level may be -1e-17, which has no size of its own. Its variable's other bounds
    give it one. The smallest that is clearly not zero counts, since others may be far on purpose.
    """
    count, owners = variables.max(initial=0) + 1, np.tile(variables[columns], 2)
    bounds = np.concatenate((lower, upper))
    sizes = _finite_sizes(bounds)
    longest = largest_by(owners, sizes, count)
    least = np.minimum(longest, 1.0)
    is_real = sizes > _ROUNDED_ZERO * least[owners]
    np.minimum.at(least, owners[is_real], sizes[is_real])
    zero = np.maximum(_ROUNDED_ZERO * least, INPUT_ROUNDING_FLOOR)

    # With only a sign to go by, the limit is absolute, as in CVXPY's solvers.
    def has(marks: Array) -> Array:
        return np.bincount(owners, marks & np.isfinite(bounds), count) > 0

    is_lower = np.arange(len(bounds)) < len(lower)
    is_nonneg = has(is_lower & (bounds == 0)) & ~has(bounds > 0)
    is_nonpos = has(~is_lower & (bounds == 0)) & ~has(bounds < 0)

    # The widest of a variable's boxes, as a share of its distance from zero, is its resolution.
    low, high = np.full(len(variables), -np.inf), np.full(len(variables), np.inf)
    np.maximum.at(low, columns, lower)
    np.minimum.at(high, columns, upper)
    widths = np.nan_to_num((high - low) / np.maximum(abs(low), abs(high)), posinf=0.0)
    widest = largest_by(variables, widths, count)
    most = np.where(widest > SINGLE_ROUNDING, _DISTANCE_SHARE * widest * longest, np.inf)
    signed_zero = np.maximum(zero, CONSTANT_CONSTRAINT)
    return Scales(zero, 1.0 * is_nonneg - is_nonpos, signed_zero, most).at(variables)


def within(scales: Scales, distances: Array) -> Scales:
    """Return the scales with one more distance for each column, which is 0 where there is none."""
    most = np.where(distances > 0, _DISTANCE_SHARE * distances, np.inf)
    return scales._replace(most=np.minimum(scales.most, most))


def allowance(side: Quantity) -> Quantity:
    """Return how far rounding can move each entry of a side: by a share of itself or its terms."""
    if is_fixed(side):
        return own_rounding(side)
    moved = parameter_rounding(side)
    return Formula(lambda data: np.maximum(own_rounding(data[side]), data[moved]), [side, moved])


def own_rounding(values: Array) -> Array:
    return np.where(is_exact(values), _DOUBLE_ROUNDING, SINGLE_ROUNDING) * _finite_sizes(values)


@np.errstate(all="ignore")
def is_exact(values: Array) -> Array:
    multiples = _DENOMINATOR * values
    return np.abs(multiples - np.rint(multiples)) <= 2 * EPSILON * np.abs(multiples)


def parameter_rounding(formula: Formula) -> Formula:
    """Return how far rounding the parameters moves each entry of a formula."""
    inputs = _ordered_inputs(formula)

    def at(values: Sequence[Any]) -> Array:
        return Data(zip(inputs, values))[formula]

    return Formula(
        lambda data: response(at, [data[source] for source in inputs], data[formula]), [formula]
    )


def response(
    function: Callable[[Sequence[Any]], Array],
    values: Sequence[Any],
    result: Array,
    share: float = SINGLE_ROUNDING,
    spares_exact: bool = True,
) -> Array:
    """Return how far each entry of `result = function(values)` moves if they move by this share."""
    found = np.zeros(np.shape(result))
    with np.errstate(all="ignore"):
        for perturbed in _perturbations(values, share, spares_exact):
            try:
                np.fmax(found, _finite_sizes(function(perturbed) - result), out=found)
            except (Error, ValueError) as error:  # the values have left some function's domain
                reraise_external(error)
    return found


def _ordered_inputs(formula: Formula) -> list[Input]:
    """Return a formula's inputs in an order that is the same in every process."""
    seen: dict[Formula, None] = {}
    waiting = [formula]
    while waiting:
        if (read := waiting.pop()) not in seen:
            seen[read] = None
            waiting += read.reads
    return [read for read in seen if isinstance(read, Input)]


def uncrossed(lower: Array, upper: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """Have sides meet where they cross by no more than they may move, down and up."""
    with np.errstate(all="ignore"):
        gap, room = lower - upper, below + above
        meets = (gap > 0) & (gap <= room)
        if not meets.any():
            return lower, upper
        middle = np.where(above, lower - gap * (below / room), upper)
    return np.where(meets, middle, lower), np.where(meets, middle, upper)


def _finite_sizes(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _perturbations(values: Sequence[Any], share: float, spares_exact: bool) -> Iterator[list[Any]]:
    entries = [_entries(value) for value in values]
    moves = [np.where(is_exact(e) & spares_exact, _DOUBLE_ROUNDING, share) * e for e in entries]
    moving = [place for place, move in enumerate(moves) if move.any()]
    for signs in _sign_patterns(sum(moves[place].size for place in moving)) if moving else ():
        perturbed, start = list(values), 0
        for place in moving:
            move, value = moves[place], values[place]
            new = entries[place] + signs[start : start + move.size].reshape(move.shape) * move
            start += move.size
            if sp.issparse(value):
                perturbed[place] = value.copy()
                perturbed[place].data = new
            else:
                perturbed[place] = np.asarray(new)
        yield perturbed


def _entries(value: Any) -> Array:
    """Return a value's numbers. The input that marks a result as unbounded has none."""
    return np.asarray(value.data if sp.issparse(value) else () if value is None else value)


@lru_cache(maxsize=16)
def _sign_patterns(count: int) -> Array:
    """Return rows of signs. Any two columns agree in some row and differ in another.

    So two terms cannot cancel in all rows. The columns are shuffled so that more seldom do.
    """
    bits = (count - 1).bit_length()
    codes = np.random.default_rng(0).permutation(2**bits)[:count]
    return np.array([1 - 2 * (codes >> bit & 1) for bit in range(bits + 1)], np.int8)
