"""The closed forms' sets, with their sides shifted to meet where they conflict by rounding.

Each is built only after its plain kernel has found the set empty. Sides that conflict by more than
their allowances are left as they are, so the kernel raises again.
"""

from copy import copy

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.formula import Formula, Quantity, apply, defer
from cvxonline._graph.rounding import Scales, allowance, bound_scales, uncrossed
from cvxonline._prox.kernels.affine import AffineSet
from cvxonline._prox.kernels.budget import Budget
from cvxonline._prox.kernels.norms import CutBall, row_lengths
from cvxonline._prox.kernels.separable import Separable
from cvxonline._prox.recognition.partition import Partition
from cvxonline._prox.recognition.polyhedron import Limits
from cvxonline._solvers.conflicts.shifting import Equations


class _Uncrossed(Limits):
    """One side of a box, moved to meet the other."""

    def __init__(self, h: Partition, side: int) -> None:
        self._h, self._pair, self._side = h, (h.entrywise.lower, h.entrywise.upper), side
        self.present = self._pair[side].present

    def at(self, targets: Array) -> Quantity:
        lower, upper = (limits.at(targets) for limits in self._pair)
        sides = _sides(lower, upper, _scales(self._h, targets))
        return apply(lambda *given: uncrossed(*given)[self._side], *sides)


def box(h: Partition, columns: Array) -> Formula:
    """Return the entrywise kernel on columns where it is not idle."""
    part = copy(h.entrywise)
    part.lower, part.upper = _Uncrossed(h, 0), _Uncrossed(h, 1)
    kernel = part.kernel(columns)
    assert kernel is not None
    return kernel


def budget(
    h: Partition, columns: Array, normal: Quantity, low: Quantity, high: Quantity
) -> Formula:
    part, flat = h.entrywise, columns.ravel()
    within = None if part.idle[flat].all() else box(h, columns)
    scales = _scales(h, flat)
    rooms = _sides(part.lower.at(flat), part.upper.at(flat), scales)[2:]
    sides = _sides(
        low, high, apply(_row_scales, apply(np.broadcast_to, normal, columns.shape), scales)
    )
    return defer(_reaching_budget, within, *rooms, normal, *sides)


def affine_set(matrix: Quantity, factored: Formula, target: Quantity) -> Formula:
    consistent = defer(Equations.consistent, defer(Equations, matrix), target, allowance(target))
    return defer(AffineSet, factored, consistent)


def radius(given: Quantity, centre: Quantity | None) -> Quantity:
    """Return radii that are raised to zero. `centre` is in their units, a row for each ball."""
    room = allowance(given)
    if centre is not None:
        room = apply(lambda own, added: own + row_lengths(added), room, allowance(centre))
    return apply(lambda r, room: np.where(r >= -room, np.maximum(r, 0.0), r), given, room)


def cut_ball(given: Quantity, lower: Quantity, upper: Quantity) -> Formula:
    def build(r: Array, room: Array, lower: Array, upper: Array, *rooms: Array) -> CutBall:
        lower, upper = uncrossed(lower, upper, *rooms)
        lower, r = uncrossed(lower, r, rooms[0], room)
        bottom, upper = uncrossed(-r, upper, room, rooms[1])
        return CutBall(-bottom, lower, upper)

    return defer(build, radius(given, None), allowance(given), *_sides(lower, upper))


def _scales(h: Partition, columns: Array) -> Quantity:
    every = np.arange(len(h.variables))
    limits = h.entrywise.lower.at(every), h.entrywise.upper.at(every)
    return apply(lambda *sides: bound_scales(h.variables, every, *sides).at(columns), *limits)


def _row_scales(normal: Array, scales: Scales) -> Scales:
    height = len(normal)
    return scales.of_rows(np.arange(height).repeat(normal.size // height), normal.ravel(), height)


def _sides(lower: Quantity, upper: Quantity, scales: Quantity = None) -> tuple[Quantity, ...]:
    def room(side: Quantity) -> Quantity:
        rounding = allowance(side)
        return rounding if scales is None else apply(Scales.room, scales, side, rounding)

    below = room(lower)
    return lower, upper, below, below if upper is lower else room(upper)


def _reaching_budget(
    within: Separable | None, below: Array, above: Array, normal: Array, *sides: Array
) -> Budget:
    """Move each budget's side to the nearest corner of its box, and if need be the corner too."""
    low, high = uncrossed(*sides)
    within = copy(within) or Separable(None, None, None, None, None)
    lower = np.full(normal.shape, -np.inf) if within.lower is None else within.lower
    upper = np.full(normal.shape, np.inf) if within.upper is None else within.upper
    below, above, reached = below.reshape(normal.shape), above.reshape(normal.shape), []
    for slopes, limit, room in ((-normal, -low, sides[2]), (normal, high, sides[3])):
        rises, falls = slopes > 0, slopes < 0
        with np.errstate(all="ignore"):
            corner = np.where(rises, lower, np.where(falls, upper, 0.0))
            shortfall = np.fmax(np.vecdot(slopes, corner) - limit, 0.0)
            share = (shortfall - room) / np.vecdot(abs(slopes), np.where(rises, below, above))
        is_rounding = (shortfall <= room) | (share <= 1)
        reached.append(limit + np.minimum(shortfall, room) * is_rounding)
        share = np.where((share > 0) & is_rounding, share, 0.0)[:, None]
        lower, upper = lower - share * below * rises, upper + share * above * falls
    within.lower, within.upper = lower, upper
    return Budget(within, normal, -reached[0], reached[1])
