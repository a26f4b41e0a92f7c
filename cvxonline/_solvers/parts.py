"""The units of a linear part that no row ties to the rest, and so no fit of A's entries can find.

Three things compare it with the rest, and any one may mislead: its prices may be noise, its sides
may hold an offset, and its variables may be stated in other units. So their median counts. With no
prices, or only noise, the mean of the other two stands in for them.
"""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Program

# Prices that ask for a unit this many powers of two above both the others are noise.
_NOISY_PRICE = 16.0
# Sides may be noise as well, so they count as at most this many powers of two from the stated unit.
_MOST_FROM_STATED = 20.0


def is_in_linear_part(program: Program, curvatures: Array) -> Array:
    parts = program.structure.parts
    return np.bincount(parts, curvatures)[parts] == 0


def is_apart(program: Program, curvatures: Array) -> Array:
    """Mark the columns of such parts. The rest are the curved parts, or else the largest."""
    parts, is_linear = program.structure.parts, is_in_linear_part(program, curvatures)
    return parts != np.bincount(parts).argmax() if is_linear.all() else is_linear


@np.errstate(all="ignore")
def unit_factors(program: Program, columns: Array, rows: Array) -> Array:
    """Return the factors that correct a scaling's columns, whose units came from the prices."""
    structure, A, diagonal = program.structure, program.structure.A, program.diagonal()
    owners = np.where(is_apart(program, diagonal), 1 + structure.parts, 0)
    of_groups = np.zeros(A.height, int)
    of_groups[structure.groups[A.rows]] = owners[A.cols]
    of_rows, in_cones = of_groups[structure.groups], A.height - structure.linear
    # The value of a fixed entry is no length, and nor is the side of an empty linear row.
    rows = rows * np.append(A.counts[: structure.linear] > structure.equality, np.ones(in_cones))
    lengths = program.lower * rows, program.upper * rows, program.q / (diagonal * columns)
    by_sides = _log_ratios(np.concatenate((of_rows, of_rows, owners)), np.concatenate(lengths))
    as_stated = -_log_ratios(owners, columns)[owners]
    by_sides = np.where(np.isnan(by_sides[owners]), as_stated, by_sides[owners])
    has_prices = np.bincount(owners, program.q != 0)[owners] > 0
    has_prices &= np.maximum(by_sides, as_stated) > -_NOISY_PRICE
    by_sides = np.clip(by_sides, as_stated - _MOST_FROM_STATED, as_stated + _MOST_FROM_STATED)
    by_prices = np.where(has_prices, 0.0, (by_sides + as_stated) / 2)
    return 2.0 ** np.median([by_prices, by_sides, as_stated], axis=0)


def _log_ratios(owners: Array, values: Array) -> Array:
    """Return each owner's mean logarithm less that of owner 0, or nan if either has no value."""
    logs = np.log2(np.abs(values))
    counts = np.isfinite(logs)
    means = np.bincount(owners, np.where(counts, logs, 0.0)) / np.bincount(owners, counts)
    return means - means[0]
