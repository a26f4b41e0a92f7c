"""Problems that are built from their KKT conditions, so that the minimiser is known exactly.

Every number is a small integer times a power of two, and no sum needs more than 53 bits. A problem
is drawn in units of order one, as z, and stated in x = units * z with its rows and cost rescaled.
A moved problem is the same one in the variables x + origin, with the origin far away.
"""

import cvxpy as cp
import numpy as np
from numpy.linalg import norm

SIZES = {2: 0.1, 3: 0.2, 5: 0.2, 8: 0.2, 14: 0.15, 30: 0.1, 90: 0.05}  # and their chances
# For each cone: a point on its boundary, a multiplier that is complementary, and an inner point.
CONES = {
    "second-order": ([5, 3, 4], [5, -3, -4], [6, 3, 4]),
    "tip": ([0, 0, 0], [2, 1, -1], [2, 1, 0]),
    "exponential": ([0, 1, 1], [-1, -1, 1], [0, 1, 2]),
    "semidefinite": ([4, 2, 1], [1, -4, 4], [4, 1, 1]),
}
# Each of these has its argument at zero in the minimiser: the atom, and its slope there.
TERMS = {
    "l1": (cp.norm1, 0.5),
    "hinge": (lambda r: cp.sum(cp.pos(r)), 0.25),
    "l2": (cp.norm, 0.25),
    "logistic": (lambda r: cp.sum(cp.logistic(r)), 0.5),
    "exp": (lambda r: cp.sum(cp.exp(r)), 1.0),
    "huber": (lambda r: cp.sum(cp.huber(r + 2)), 2.0),
}


class KnownMinimiser:
    """`tick()` draws a minimiser, and returns it with the parameters that make it one."""

    def __init__(self, seed, offset=0.0):
        """`offset` is the distance of the origin, in each entry's units."""
        rng = self._rng = np.random.default_rng(seed)
        n = self.size = int(rng.choice(list(SIZES), p=list(SIZES.values())))
        self.features = features = {
            "scaling": rng.choice(["none", "cost", "rows", "variables", "entries"]),
            "condition": int(rng.choice([0, 2, 6, 10, 17])),  # of F, as a power of two
            "convexity": rng.choice(["strong", "null space", "none"], p=[0.65, 0.25, 0.1]),
            "wedge": int(rng.choice([0, 0, 0, 0, 7, 14, 20, 26])),
            "cone": rng.choice([None, None, None, None, *CONES]),
            "term": rng.choice([None, None, None, None, *TERMS]),
        }
        self._draw_matrices(n, features)
        self._draw_scales(n, features["scaling"])
        self.origin = offset * self.units * np.random.default_rng([seed, 2]).choice([-1, 1], n)
        self._state()

    def tick(self):
        rng, n, (G, E, F) = self._rng, self.size, (self._G, self._E, self._F)
        z = rng.integers(-8, 9, n) / 4 * (rng.random(n) < 0.8)
        z[0] = z[0] or 1.0
        is_active = rng.random(len(G)) < rng.choice([0.2, 0.6])
        is_active[: 2 * bool(self.features["wedge"])] = True
        y = is_active * rng.integers(0, 4, len(G)) / 2  # a quarter of the active rows are weak
        if self.features["wedge"] and rng.random() < 0.5:
            y[:2] = 2.0 ** rng.integers(0, min(self.features["wedge"], 10) + 1)
        sides = rng.integers(0, 4, n) * self._is_boxed  # 1: at the lower bound, 2: at the upper
        w = ((sides == 2) * 1.0 - (sides == 1)) * rng.integers(0, 3, n)
        residual = self._weights * rng.integers(-2, 3, len(F))
        slope = 2 * F.T @ residual + G.T @ y + E.T @ rng.integers(-2, 3, len(E)) + w
        values = {
            "target": self._root * (F @ z - residual),
            "h": self._of_G * (G @ z + ~is_active * rng.integers(1, 5, len(G)) / 4),
            "b": self._of_E * (E @ z),
            "lower": self.units * (z - (sides != 1)),
            "upper": self.units * (z + (sides != 2)),
        }
        slope = slope + self._curved_slope(z, values)
        values["q"] = -(self._root**2) * slope / self.units
        return self.units * z, {name: values[name] for name in self.problem.param_dict}

    @property
    def has_cones(self):
        return bool(self.features["cone"]) or self.features["term"] == "l2"

    def point(self, result):
        return np.concatenate([result["a"], result["c"]]) - self.origin

    def named(self, x):
        x = x + self.origin
        return {"a": x[: self.size // 2], "c": x[self.size // 2 :]}

    def curvatures(self):
        """Return the extreme eigenvalues of the Hessian of the sum of squares."""
        values = np.linalg.svd(self._root * self._F / self.units, compute_uv=False)
        least = values[-1] + 1e-15 * values[0] if len(values) == self.size else 0.0
        return 2 * least**2, 2 * values[0] ** 2

    def violation(self, x, values):
        """Return the largest miss of a linear row, and the size of the largest row's terms."""
        G, E = (self._of_G[:, None] * self._G, self._of_E[:, None] * self._E)
        z = x / self.units
        misses = np.r_[0, G @ z - values.get("h", 0), abs(E @ z - values.get("b", 0))]
        return misses.max(), np.r_[0, abs(G) @ (abs(z) + 1), abs(E) @ (abs(z) + 1)].max()

    def misses(self, x, best, values):
        """Return the objective's excess and the largest violation of a linear row, as in z."""
        z, tick = x / self.units, {name: np.asarray(value) for name, value in values.items()}
        misses = [self._G @ z - tick.get("h", 0) / self._of_G, [0]]
        misses.append(abs(self._E @ z - tick.get("b", 0) / self._of_E))
        costs = []
        for point in (x, best):
            for name, value in self.named(point).items():
                self.problem.var_dict[name].value = value
            costs.append(self.problem.objective.value / self._root**2)
        size = 1 + abs(costs[1]) + norm(tick["q"] * best, 1) / self._root**2
        return abs(costs[0] - costs[1]) / size, np.concatenate(misses).max()

    def _curved_slope(self, z, values):
        """Add the parameters of the cone and the term to `values`, and return their slope at z."""
        rng, slope = self._rng, 0.0
        if self.features["cone"]:
            edge, multiplier, inner = map(np.array, CONES[self.features["cone"]])
            is_on = rng.random() < 0.8
            values["offset"] = self._of_cone * ((edge if is_on else inner) - self._C @ z)
            slope = slope - is_on * rng.integers(0, 3) / 2 * self._C.T @ multiplier
        if self.features["term"]:
            values["centre"] = self._T @ z
            slope = slope + TERMS[self.features["term"]][1] * self._T.sum(axis=0)
        return slope

    def _rows(self, count):
        rng, n = self._rng, self.size
        share = min(1.0, rng.choice([3, 8]) / n)
        matrix = rng.integers(-3, 4, (count, n)) * (rng.random((count, n)) < share)
        matrix[np.arange(count), rng.integers(n, size=count)] = 2
        return matrix.astype(float)

    def _draw_matrices(self, n, features):
        rng, rows = self._rng, self._rows
        self._G, self._E = rows(rng.choice([0, n // 2, 2 * n])), rows(rng.choice([0, 0, n // 3]))
        self._C, self._T, self._is_boxed = rows(3), rows(2), rng.random() < 0.5
        mixing = rows(n) / 4 * (rng.random() < 0.8)
        mixing += np.diag(2.0 ** np.ceil(np.log2(abs(mixing).sum(axis=1) + 1)))
        self._weights = 2.0 ** -np.round(rng.permutation(np.linspace(0, features["condition"], n)))
        self._F = self._weights[:, None] * mixing
        if features["convexity"] != "strong":
            flat = max(n // 3, 1)
            self._F, self._weights = self._F[flat:], self._weights[flat:]
            if features["convexity"] == "null space":
                self._E = mixing[:flat]
        if len(self._E) > 1 and rng.random() < 0.4:
            self._E = np.vstack([self._E, self._E[0] + self._E[1]])
        if len(self._G) > 1 and rng.random() < 0.4:
            self._G = np.vstack([self._G, self._G[0] + self._G[1], 2 * self._G[0]])
        if features["wedge"]:
            along, across = rows(2)
            across = across * 2.0 ** -features["wedge"]
            self._G = np.vstack([along + across, -along + across, self._G])

    def _draw_scales(self, n, scaling):
        def powers(count, is_used, most=20):
            return 2.0 ** (self._rng.integers(-most, most + 1, count) * is_used)

        has_rows = scaling in ("rows", "variables", "entries")
        self._root = powers(None, scaling not in ("none", "rows"), 10)
        self._of_G, self._of_E = powers(len(self._G), has_rows), powers(len(self._E), has_rows)
        self._of_cone = powers(None, has_rows)
        self.units = powers(2, scaling == "variables").repeat([n // 2, n - n // 2])
        self.units *= powers(n, scaling == "entries", self._rng.choice([7, 20]))

    def _state(self):
        n, units = self.size, self.units
        x = cp.hstack([cp.Variable(n // 2, name="a"), cp.Variable(n - n // 2, name="c")])
        x = x - self.origin if self.origin.any() else x
        F = self._root * self._F / units
        cost, limits = cp.sum_squares(F @ x - given("target", len(F))) + given("q", n) @ x, []
        if len(self._G):
            limits.append(self._of_G[:, None] * self._G / units @ x <= given("h", len(self._G)))
        if len(self._E):
            limits.append(self._of_E[:, None] * self._E / units @ x == given("b", len(self._E)))
        if self._is_boxed:
            limits += [x >= given("lower", n), x <= given("upper", n)]
        terms, cones = self._curved_parts(x)
        self.problem = cp.Problem(cp.Minimize(sum(terms, cost)), limits + cones)

    def _curved_parts(self, x):
        """Return the other terms of the cost, and the other constraints."""
        terms, cones = [], []
        if cone := self.features["cone"]:
            s = self._of_cone * self._C / self.units @ x + given("offset", 3)
            if cone == "semidefinite":
                cones.append(cp.bmat([[s[0], s[1]], [s[1], s[2]]]) >> 0)
            else:
                is_norm = cone != "exponential"
                cones.append(cp.norm(s[1:]) <= s[0] if is_norm else cp.ExpCone(s[0], s[1], s[2]))
        if term := self.features["term"]:
            r = self._T / self.units @ x - given("centre", 2)
            terms.append(self._root**2 * TERMS[term][0](r))
        return terms, cones


def given(name, size):
    return cp.Parameter(size, name=name)
