"""A program's rows in the kernel's order, each with one side, and its answers in both orders."""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Answer, Claim, Structure

_NONE = -1


class Rows:
    """The kernel's row i is `signs[i]` times the program's row `sources[i]`, or else is empty.

    `ConeProgram` in core/plan.h gives the order.

    Attributes:
        is_upper: Whether a row stands for an upper side.
        kinds: The same number for rows that have the same role.
        e, d, w, powers: For each perspective, its rows, and its power or 0 for a logarithm.
        heads: The first row of each second-order cone, and then the number of rows.
    """

    def __init__(self, structure: Structure) -> None:
        self._structure, equality, counts = structure, structure.equality, structure.A.counts
        e, d, w, self.powers = _perspectives(structure)
        is_moving = counts[d] > 0  # and so needs a barrier to stay positive
        sections = [
            np.flatnonzero(equality),
            np.flatnonzero(structure.has_lower & ~equality),
            np.flatnonzero(structure.has_upper & ~equality),
            d[is_moving],
            e,
            d[~is_moving],
            w,
            np.full(len(e), _NONE),
        ]
        cones, sizes = _second_order(structure)
        lengths = [*map(len, sections), len(cones)]
        self.equalities, *_, first, self.inequalities_end, _, _, self.free_end, _ = np.cumsum(
            lengths
        ).tolist()
        self.sources, self.kinds = (
            np.concatenate([*sections, cones]),
            np.arange(len(lengths)).repeat(lengths),
        )
        self.is_upper, self.heads = self.kinds == 2, self.free_end + np.append(0, sizes.cumsum())
        self.height, self._real = len(self.sources), np.flatnonzero(self.sources != _NONE)
        places = np.zeros(structure.A.height, np.intp)
        places[self.sources[self._real]] = self._real
        self.e, self.d, self.w = first + np.arange(len(e)), places[d], places[w]
        self.signs = np.where(self.is_upper, -1.0, 1.0)
        self.signs[self.e[self.powers == 0]] = -1.0

    def to_answer(self, u: Array, s: Array, z: Array) -> Answer:
        s, y, real = s.copy(), z.copy(), self._real
        if len(self.e):
            ratio, is_log = s[self.w] / s[self.d], self.powers == 0
            with np.errstate(all="ignore"):
                f = np.where(is_log, -np.log(ratio), abs(ratio) ** self.powers)
                slope = np.where(is_log, -1, self.powers * f) / np.where(ratio, ratio, 1.0)
            s[self.e] += s[self.d] * f
            y[self.d] += z[self.e] * (ratio * slope - f)
            y[self.w] -= z[self.e] * slope
            s[self.e] *= self.signs[self.e]
        sources, height = self.sources[real], self._structure.A.height
        slacks = np.zeros((2, height))
        slacks[self.is_upper[real].astype(np.intp), sources] = s[real]
        y = np.bincount(sources, -(self.signs * y)[real], height) + 0.0
        return Answer(Claim.SOLVED, u, y, slacks=slacks)

    def from_answer(self, answer: Answer) -> tuple[Array, Array]:
        """Return the kernel's s and z. A slack that the solver did not give is zero."""
        s, z, real = np.zeros(self.height), np.zeros(self.height), self._real
        z[real] = -self.signs[real] * answer.y[self.sources[real]]
        if answer.slacks is not None:
            s[real] = answer.slacks[self.is_upper[real].astype(np.intp), self.sources[real]]
        if len(self.e):
            with np.errstate(all="ignore"):
                ratio = s[self.w] / s[self.d]
                f = np.where(self.powers == 0, -np.log(ratio), abs(ratio) ** self.powers)
                s[self.e] = np.nan_to_num(
                    self.signs[self.e] * s[self.e] - s[self.d] * f, posinf=0, neginf=0
                )
            z[self.d] = z[self.w] = 0.0
        inequalities = slice(self.equalities, self.inequalities_end)
        z[inequalities] = np.maximum(z[inequalities], 0.0)
        return s, z


def _perspectives(structure: Structure) -> tuple[Array, Array, Array, Array]:
    """Return the rows e, d and w, and the powers.

    y exp(x / y) <= z becomes -x >= -y log(z / y). x^a y^(1-a) >= |z| becomes x >= y |z / y|^(1/a),
    where x and y change places if only y can move.
    """
    cones, counts = structure.cones, structure.A.counts
    x = structure.heads[len(cones.second_order) :]
    shares = np.append(np.full(cones.exponential, np.inf), cones.power)
    is_swapped = (shares < np.inf) & (counts[x] == 0)
    return x + is_swapped, x + ~is_swapped, x + 2, 1 / np.where(is_swapped, 1 - shares, shares)


def _second_order(structure: Structure) -> tuple[Array, Array]:
    """Return the cones' rows and sizes. Any but a size of 3 gets spare rows after the head."""
    sizes = np.array(structure.cones.second_order, np.intp)
    spare = np.where(sizes > 3, 1, 3 - sizes)
    after_heads = (sizes.cumsum() - sizes + 1).repeat(spare)
    return np.insert(structure.linear + np.arange(sizes.sum()), after_heads, _NONE), sizes + spare
