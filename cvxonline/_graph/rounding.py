"""How far rounding the data to single precision can move a constraint's side.

A side such as `limit - level` may be nearly zero although its terms are not. So the size of the
terms is found by perturbing the parameters, which serves for any function of them.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array, largest_by
from cvxonline._errors import Error
from cvxonline._external import reraise_external
from cvxonline._graph.formula import Data, Formula, Input, Quantity, is_fixed
from cvxonline._tolerances import INPUT_ROUNDING_FLOOR, ROUNDED_ZERO, SINGLE_ROUNDING

# A whole number up to this is a flag or a count, as in a big-M constraint, and was not rounded.
_LARGEST_COUNT = 1024


def allowance(side: Quantity) -> Quantity:
    """Return how far each entry of a side may move: a share of its size and of its terms'."""
    if is_fixed(side):
        return own_rounding(side)
    moved = parameter_rounding(side)
    return Formula(lambda data: own_rounding(data[side]) + data[moved], [side, moved])


def own_rounding(values: Array) -> Array:
    return SINGLE_ROUNDING * _finite_sizes(values)


def zero_thresholds(variables: Array, *sides: Array) -> Array:
    """Return the size below which a side on each entry is a rounded zero.

    An empty tank's level may be -1e-17, which has no size of its own. Its variable's other bounds
    give it one. The smallest that is clearly not zero counts, since others may be far on purpose.
    """
    sizes, owners = _finite_sizes(np.concatenate(sides)), np.tile(variables, len(sides))
    least = np.minimum(largest_by(owners, sizes, variables.max(initial=0) + 1), 1.0)
    is_real = sizes > ROUNDED_ZERO * least[owners]
    np.minimum.at(least, owners[is_real], sizes[is_real])
    return np.maximum(ROUNDED_ZERO * least[variables], INPUT_ROUNDING_FLOOR)


def row_thresholds(rows: Array, entries: Array, thresholds: Array, height: int) -> Array:
    """Return those of rows, from their entries'. A side must be a rounded zero to each entry."""
    least, is_used = np.full(height, np.inf), entries != 0
    np.minimum.at(least, rows[is_used], (np.abs(entries) * thresholds)[is_used])
    return np.where(least < np.inf, least, 0.0)


def zero_rounding(values: Array, thresholds: Array) -> Array:
    """Return the allowances that take rounded zeros to zero, with room to spare."""
    sizes = _finite_sizes(values)
    return 2 * sizes * (sizes <= thresholds)


def parameter_rounding(formula: Formula) -> Formula:
    """Return how far rounding the parameters moves each entry of a formula."""
    inputs = ordered_inputs(formula)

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
    largest_count: int = _LARGEST_COUNT,
) -> Array:
    """Return how far each entry of `result = function(values)` moves if they move by this share."""
    found = np.zeros(np.shape(result))
    with np.errstate(all="ignore"):
        for perturbed in _perturbations(values, share, largest_count):
            try:
                np.fmax(found, _finite_sizes(function(perturbed) - result), out=found)
            except (Error, ValueError) as error:  # the values have left some function's domain
                reraise_external(error)
    return found


def ordered_inputs(formula: Formula) -> list[Input]:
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


def _perturbations(values: Sequence[Any], share: float, largest_count: int) -> Iterator[list[Any]]:
    entries = [_entries(value) for value in values]
    moves = [share * e * ((e != np.rint(e)) | (np.abs(e) > largest_count)) for e in entries]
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
