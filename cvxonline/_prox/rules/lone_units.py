"""Closed forms for a norm, a ball or a cone that has its entries to itself.

The argument may be any selection of entries, scaled and shifted. Like units run as one call.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import pick
from cvxonline._graph.formula import Formula, Quantity, apply, as_formula, defer, is_fixed
from cvxonline._prox.blocks import KernelBlock
from cvxonline._prox.kernels import cones, norms
from cvxonline._prox.kernels.nuclear import NuclearNorm
from cvxonline._prox.recognition.partition import Partition
from cvxonline._prox.recognition.pieces import Units
from cvxonline._prox.rules import reconciled


class Batch(NamedTuple):
    """Units whose argument is slopes * (x[columns] - shift), one row of each array a unit."""

    h: Partition
    units: Units
    columns: Array
    slopes: Quantity
    shifted: Array

    def only(self, keep: Array) -> "Batch":
        at = np.flatnonzero(keep)
        slopes = pick(self.slopes, at)
        return Batch(self.h, self.units.take(at), self.columns[at], slopes, self.shifted[at])

    def sizes(self, power: int) -> Quantity:
        """Return the weights (power 1) or radii (power -1) once the slope is taken out."""
        return self.h.graph.evaluate(self.units.sizes.times(abs(self.slopes[:, 0]) ** power))

    def block(self, method: str, kernel: Formula, signs: Array | None = None) -> KernelBlock:
        columns = self.h.claim(self.columns).reshape(-1, *self.units.shape)
        shift = None
        if self.shifted.any():
            form = self.units.argument.offset.times(-1 / self.slopes.ravel())
            shift = as_formula(apply(np.reshape, self.h.graph.evaluate(form), columns.shape))
        signs = None if signs is None or (signs == 1).all() else signs.reshape(columns.shape)
        if columns.ndim == 2 and columns.shape[1] < 4:
            columns = np.asfortranarray(columns)  # sums along short rows are faster this way
        return KernelBlock(
            f"closed form: {method}",
            columns,
            kernel,
            "row" if columns.ndim == 2 else "block",
            shift,
            signs,
            is_exact=self.units.kind != "nuclear",  # a large one may truncate its SVD
        )


def regular(units: Units) -> tuple[Array, Array, Quantity]:
    """Return the units that read another entry in each row, with their columns and slopes."""
    single = (units.argument.matrix.counts() == 1).reshape(-1, units.width).all(axis=1)
    chosen = np.flatnonzero(single)
    matrix = units.take(chosen).argument.matrix
    at = np.arange(len(matrix.cols)).reshape(-1, units.width)
    keep = (np.diff(np.sort(matrix.cols[at]), axis=1) > 0).all(axis=1)
    return chosen[keep], matrix.cols[at[keep]], pick(matrix.values, at[keep])


def lone_units(h: Partition) -> Iterator[KernelBlock]:
    for units, components in zip(h.units, h.of_unit):
        if units.kind in LONE_RULES and is_fixed(units.argument.matrix.values):
            for applies, build in LONE_RULES[units.kind]:
                batch = _batch(h, units, components)
                if len((batch := batch.only(applies(batch))).columns):
                    yield build(batch)


def moving_l1_balls(h: Partition) -> Iterator[KernelBlock]:
    """l1 balls whose slopes are parameters. An entry with slope 0 only uses up radius."""
    for units, components in zip(h.units, h.of_unit):
        if units.kind == "l1 ball" and not is_fixed(units.argument.matrix.values):
            batch = _batch(h, units, components)
            if len((batch := batch.only(_signless(batch))).columns):
                offset = h.graph.evaluate(batch.units.argument.offset)
                data = batch.slopes, apply(np.reshape, offset, batch.columns.shape)
                radius = apply(_radius_left, h.graph.evaluate(batch.units.sizes), *data)
                unshifted, scale = batch._replace(shifted=np.zeros(0)), apply(abs, batch.slopes)
                block = _ball(unshifted, "l1 ball", 0, norms.L1Ball, radius, scale)
                if batch.shifted.any():
                    block.shift = defer(lambda s, c: -c / np.where(s == 0, np.inf, s), *data)
                yield block


def _radius_left(radius: Array, slopes: Array, offset: Array) -> Array:
    return radius - (abs(offset) * (slopes == 0)).sum(axis=1)


def _batch(h: Partition, units: Units, components: Array) -> Batch:
    units = units.take(np.flatnonzero(h.alone(components)))
    chosen, columns, slopes = regular(units)
    units = units.take(chosen)
    return Batch(h, units, columns, slopes, units.shifted)


def _even(values: Array) -> Array:
    return (values == values[:, :1]).all(axis=1)


def _idle(batch: Batch) -> Array:
    return batch.h.entrywise.idle[batch.columns].all(axis=1)


def _radial(batch: Batch) -> Array:
    """A radial prox keeps directions, so it may follow that of any homogeneous function."""
    homogeneous = batch.h.entrywise.homogeneous[batch.columns].all(axis=1) & ~batch.shifted
    return _even(abs(batch.slopes)) & (_idle(batch) | homogeneous)


def _signless(batch: Batch) -> Array:
    """A prox that keeps signs and zeros may follow the projection onto an orthant."""
    part = batch.h.entrywise
    orthant = (part.homogeneous & (part.hinges == 0))[batch.columns].all(axis=1) & ~batch.shifted
    return _idle(batch) | orthant


def _after_entrywise(batch: Batch, method: str, kernel: Formula) -> KernelBlock:
    if (first := batch.h.entrywise.kernel(batch.columns)) is not None:
        method, kernel = f"{method}, after l1 or signs", defer(norms.Composed, first, kernel)
    return batch.block(method, kernel)


def _norm(method: str, kernel: type) -> Callable[[Batch], KernelBlock]:
    return lambda batch: _after_entrywise(batch, method, defer(kernel, batch.sizes(1)))


def _ball(
    batch: Batch, method: str, power: int, kernel: type, radius: Quantity, *rest: Quantity
) -> KernelBlock:
    """The radius has been multiplied by the slope to this power."""

    def reconcile() -> Formula:
        offset = batch.units.argument.offset
        offset = offset.times(batch.slopes.ravel() ** power) if power else offset
        centre = apply(np.reshape, batch.h.graph.evaluate(offset), batch.columns.shape)
        raised = defer(kernel, reconciled.radius(radius, centre), *rest)
        return _after_entrywise(batch, method, raised).kernel

    block = _after_entrywise(batch, method, defer(kernel, radius, *rest))
    block.reconcile = reconcile
    return block


def _l1_ball(batch: Batch) -> KernelBlock:
    return _ball(batch, "l1 ball", 0, norms.L1Ball, batch.sizes(0), abs(batch.slopes))


def _l2_ball(batch: Batch) -> KernelBlock:
    return _ball(batch, "l2 ball", -1, norms.L2Ball, batch.sizes(-1))


def _has_one_bound(batch: Batch) -> Array:
    part, columns = batch.h.entrywise, batch.columns
    one = (part.bounded[columns].sum(axis=1) == 1) & ~part.hinges[columns].any(axis=1)
    return one & _even(abs(batch.slopes)) & ~batch.shifted


def _cut_ball(batch: Batch) -> KernelBlock:
    part = batch.h.entrywise
    bounded_first = (~part.bounded[batch.columns]).argsort(axis=1, kind="stable")
    batch = batch._replace(columns=np.take_along_axis(batch.columns, bounded_first, axis=1))
    first = batch.columns[:, 0]
    sides = batch.sizes(-1), part.lower.at(first), part.upper.at(first)
    block = batch.block("l2 ball with one entry bounded", defer(norms.CutBall, *sides))
    block.reconcile = partial(reconciled.cut_ball, *sides)
    return block


def _signed(method: str, kernel: type) -> Callable[[Batch], KernelBlock]:
    return lambda batch: batch.block(method, defer(kernel, batch.sizes(1)), np.sign(batch.slopes))


def _is_cone(batch: Batch) -> Array:
    # A bound of zero on the first entry, from the side that the cone implies, changes nothing.
    part, first, up = batch.h.entrywise, batch.columns[:, 0], batch.slopes[:, 0] > 0
    implied = part.homogeneous[first] & (part.hinges[first] == 0) & ~batch.shifted
    implied &= ~np.where(up, part.upper.present[first], part.lower.present[first])
    idle = part.idle[batch.columns]
    return _even(abs(batch.slopes[:, 1:])) & idle[:, 1:].all(axis=1) & (idle[:, 0] | implied)


def _second_order(batch: Batch) -> KernelBlock:
    kernel = defer(cones.SecondOrderCone, abs(batch.slopes[:, 0] / batch.slopes[:, -1]))
    return batch.block("second-order cone", kernel, np.sign(batch.slopes))


def _semidefinite(batch: Batch) -> KernelBlock:
    return batch.block("PSD cone", defer(cones.SemidefiniteCone), np.sign(batch.slopes))


def _plain(batch: Batch) -> Array:
    return _even(abs(batch.slopes)) & _idle(batch)


# For each kind of unit: when a closed form applies, and how to build it.
LONE_RULES: dict[str, list[tuple[Callable[[Batch], Array], Callable[[Batch], KernelBlock]]]] = {
    "l2": [(_radial, _norm("l2 norm", norms.L2Norm))],
    "linf": [
        (
            lambda batch: _even(abs(batch.slopes)) & _signless(batch),
            _norm("l-infinity norm", norms.LinfNorm),
        )
    ],
    "max": [(_plain, _signed("largest entry", norms.MaxEntry))],
    "nuclear": [(_plain, _signed("nuclear norm", NuclearNorm))],
    "l1 ball": [(_signless, _l1_ball)],
    "l2 ball": [(_radial, _l2_ball), (_has_one_bound, _cut_ball)],
    "second-order": [(_is_cone, _second_order)],
    "semidefinite": [(_plain, _semidefinite)],
}
