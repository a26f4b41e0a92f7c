"""Known minimisers with several cones and atoms each, at points that vary from tick to tick.

The data is exact, but for the rounding of one exponential.
"""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from tests.claims.known_minimisers import KnownMinimiser, given


class Part(NamedTuple):
    """A function of an affine s. `draw(rng)` returns some s, and a subgradient there."""

    size: int
    state: object  # from s to a constraint, or to a term of the cost
    draw: object


def second_order(rng):
    size = rng.choice([2, 4, 12])

    def draw(rng):
        a, v = rng.integers(1, 4), rng.integers(-2, 3, size - 2)
        edge = np.r_[a * a + v @ v, a * a - v @ v, 2 * a * v] / 8
        normal = np.r_[-edge[0], edge[1:]]
        if rng.random() < 0.2:
            return 0 * edge, normal - np.eye(size)[0] * rng.integers(2)
        return edge * 2.0 ** -rng.choice([0, 0, 0, 10, 20]), normal

    return Part(size, lambda s: cp.SOC(s[0], s[1:]), draw)


def semidefinite(rng):
    side = rng.choice([3, 4, 6])

    def draw(rng):
        v, is_null = np.r_[1, rng.integers(-1, 2, side - 1)], rng.random(side) < 0.5
        Q = (v @ v * np.eye(side) - 2 * np.outer(v, v)) / 4  # its columns are orthogonal
        values = 2.0 ** -rng.choice([0, 0, 1, 2, 12], side)
        return (Q * (values * ~is_null) @ Q).ravel(), -(Q * (values * is_null) @ Q).ravel()

    return Part(side * side, lambda s: cp.reshape(s, (side, side), order="C") >> 0, draw)


def exponential(rng):
    def draw(rng):
        r, b = rng.choice([-12, -4, -1, 0, 1, 5]), 2.0 ** -rng.choice([0, 1, 2, 12])
        normal = np.array([np.exp(r), (1 - r) * np.exp(r), -1]) / max(np.exp(r), 1)
        if rng.random() < 0.1:  # the flat side
            return np.array([-b, 0, 1]), np.array([0, -1, 0])
        return b * np.array([r, 1, np.exp(r)]), normal

    return Part(3, lambda s: cp.ExpCone(s[0], s[1], s[2]), draw)


def power(rng):
    alpha = rng.choice([0.25, 0.5, 0.75])

    def draw(rng):
        (x, y), sign = 16.0 ** rng.integers(-2, 2, 2), rng.choice([-1, 1])
        z = 2.0 ** (alpha * np.log2(x) + (1 - alpha) * np.log2(y))
        normal = np.array([-alpha * z / x, -(1 - alpha) * z / y, sign])
        return np.array([x, y, sign * z]), normal * min(x / z, y / z)

    return Part(3, lambda s: cp.PowCone3D(s[0], s[1], s[2], alpha), draw)


# Each atom, an argument of it, its value there, and a subgradient.
ATOMS = (
    (cp.norm, [2, -2, 2, 2], 4, [0.5, -0.5, 0.5, 0.5]),
    (cp.norm_inf, [1, -1, 0.5], 1, [0.25, -0.75, 0]),
    (lambda s: cp.sum_largest(s, 2), [2, 1, 1, 0], 3, [1, 0.5, 0.5, 0]),
    (lambda s: cp.quad_over_lin(s[:2], s[2]), [1, -2, 0.25], 20, [8, -16, -80]),
    (lambda s: -cp.geo_mean(s), [16, 1, 1, 1], -2, [-1 / 32, -0.5, -0.5, -0.5]),
    (lambda s: cp.sum(cp.inv_pos(s)), [1 / 16, 2], 16.5, [-256, -0.25]),
    (lambda s: cp.sum(cp.rel_entr(s[:2], s[2:])), [1, 0.25, 1, 0.25], 0, [1, 1, -1, -1]),
    (lambda s: cp.norm(cp.pos(s)), [3, -1, 0], 3, [1, 0, 0]),
    (lambda s: cp.lambda_max(cp.bmat([[s[0], s[1]], [s[1], s[2]]])), [1, 2, 1], 3, [0.5, 1, 0.5]),
)


def atom_limit(rng):
    atom, argument, value, slope = ATOMS[rng.integers(len(ATOMS))]
    pair = np.array(argument), np.array(slope)
    return Part(len(argument), lambda s: atom(s) <= value, lambda rng: pair)


def atom_cost(rng):
    atom, argument, _, slope = ATOMS[rng.integers(len(ATOMS))]
    weight = 2.0 ** rng.choice([-6, 0, 0, 6])
    pair = np.array(argument), weight * np.array(slope)
    return Part(
        len(argument), lambda s: weight * cp.max(cp.hstack([atom(s), -100])), lambda _: pair
    )


KINDS = second_order, semidefinite, exponential, power, atom_limit, atom_cost


class ConicMinimiser(KnownMinimiser):
    has_cones = True

    @cached_property
    def _parts(self):
        """Each part, with the rows that make its argument from z."""
        self.features.update(cone=None, term=None)
        kinds = self._rng.choice(KINDS, self._rng.integers(1, min(self.size, 4) + 1))
        self.features["parts"] = [kind.__name__ for kind in kinds]
        parts = [kind(self._rng) for kind in kinds]
        return [(p, self._rows(p.size) * 2.0 ** self._rng.choice([0, 0, 0, 7])) for p in parts]

    def _curved_parts(self, x):
        stated = [
            part.state(rows / self.units @ x + given(f"offset {i}", part.size))
            for i, (part, rows) in enumerate(self._parts)
        ]
        terms = [self._root**2 * term for term in stated if isinstance(term, cp.Expression)]
        return terms, [limit for limit in stated if isinstance(limit, cp.Constraint)]

    def _curved_slope(self, z, values):
        slope = 0.0
        for i, (part, rows) in enumerate(self._parts):
            s, subgradient = part.draw(self._rng)
            values[f"offset {i}"] = s - rows @ z
            is_cost = self.features["parts"][i] == "atom_cost"
            slope = slope + (is_cost or self._rng.integers(0, 4) / 2) * subgradient @ rows
        return slope
