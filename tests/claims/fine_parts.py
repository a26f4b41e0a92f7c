"""Models with a part in units of its own beside Unix times. That part alone gives the reference."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

SECONDS, MILLISECONDS = 1.76e9, 1.76e12
# Each takes the part's entries and a matrix with twice as many rows, and gives a cost and limits.
PARTS = {
    "plain": lambda z, G: (0, []),
    "rows": lambda z, G: (0, [G @ z <= 1]),
    "lasso": lambda z, G: (3 * cp.norm1(z), []),
    "ball": lambda z, G: (0, [G @ z <= 1, cp.norm(z) <= 1]),
    "norm": lambda z, G: (cp.norm(G @ z - 1), []),
    "logistic": lambda z, G: (cp.sum(cp.logistic(G @ z)), []),
    "soft maximum": lambda z, G: (0, [cp.log_sum_exp(G @ z) <= np.log(len(G)) + 1]),
    "entropy": lambda z, G: (-5 * cp.sum(cp.entr(z)), [cp.sum(z) == 1]),
    "roots": lambda z, G: (-5 * cp.sum(cp.sqrt(z + 1)), [cp.sum(z) <= 1]),
}
_DOMAIN_EDGES = {"entropy": 0.0, "roots": -1.0}
_TIME_ROUNDING = 1e-12
# Each takes the times and the present, and gives the same.
CLOCKS = {
    "fixed": lambda t, now: (0, [t == now]),
    "schedule": lambda t, now: ((t[-1] - now) / 600, [t[0] >= now, cp.diff(t) >= 600]),
    "tracked": lambda t, now: (cp.sum_squares(t - now), []),
    "smoothed": lambda t, now: (cp.sum_squares(t - now) + cp.sum_squares(cp.diff(t) - 1), []),
}


class Features(NamedTuple):
    part: str
    clock: str
    unit: float
    now: float
    origin: float = 0.0  # of the part, in its unit
    size: int = 6
    times: int = 20
    is_curved: bool = True
    is_boxed: bool = True
    has_idle_rows: bool = False
    is_linked: bool = False  # by an idle row on both parts

    @staticmethod
    def drawn(seed):
        rng = np.random.default_rng(seed)
        lists = list(PARTS), list(CLOCKS), (1e3, 1, 1e-2, 1e-4), (5e6, SECONDS, MILLISECONDS)
        lists += (0, 0, 0, 1e6), (3, 6, 15), (2, 6, 20, 40)
        chosen = [each[rng.integers(len(each))] for each in lists]
        return Features(*chosen, *map(bool, rng.random(4) < [0.7, 0.5, 0.7, 0.3]))


class Model:
    def __init__(self, features, seed=0):
        self.features, self._rng = features, np.random.default_rng([seed, 1])
        size, unit, clock = features.size, features.unit, CLOCKS[features.clock]
        self._F, self._G = (self._rng.normal(size=(rows, size)) for rows in (size + 2, 2 * size))
        self._price = cp.Parameter(size, value=8 * self._rng.normal(size=size))
        self._present = cp.Parameter(value=features.now)
        self.x, self.times = cp.Variable(size), cp.Variable(features.times)
        z = (self.x - features.origin * unit) / unit
        (cost, limits), (delay, order) = self._part(z), clock(self.times, self._present)
        order += [self.times >= 0] * features.has_idle_rows
        order += [self.times[1] + z[0] <= self._present + 1e5] * features.is_linked
        self.problem = cp.Problem(cp.Minimize(cost + delay), limits + order)

        self._z, self._offsets = cp.Variable(size), cp.Variable(features.times)
        (cost, limits), (delay, order) = self._part(self._z), clock(self._offsets, 0.0)
        self._alone = cp.Problem(cp.Minimize(cost), limits)
        cp.Problem(cp.Minimize(delay), order).solve(solver=cp.CLARABEL)

    def advance(self):
        self._price.value = self._price.value + self._rng.normal(size=self.features.size)
        self._present.value = self._present.value + 0.5

    def miss(self, x, times):
        """Return the worst miss of the part's least cost and limits, or of the best times."""
        best, z = self._alone.solve(solver=cp.CLARABEL), x / self.features.unit
        z, edge = z - self.features.origin, _DOMAIN_EDGES.get(self.features.part, -np.inf)
        self._z.value = np.maximum(z, edge)
        excess = abs(self._alone.objective.value - best) / (1 + abs(best))
        violations = (np.max(limit.violation()) for limit in self._alone.constraints)
        late = np.abs(times - self._present.value - self._offsets.value).max()
        late = (late - _TIME_ROUNDING * self.features.now) / max(np.ptp(self._offsets.value), 1)
        # A cost that is right to 1e-5 may leave the times 100 times further off.
        worst = np.max([excess, np.max(edge - z), *violations, late / 100])
        return np.nan_to_num(worst, nan=np.inf)

    def _part(self, z):
        cost, limits = PARTS[self.features.part](z, self._G)
        cost += self._price @ z + (cp.sum_squares(self._F @ z) if self.features.is_curved else 0)
        is_boxed = self.features.is_boxed or not self.features.is_curved
        return cost, limits + [z >= -3, z <= 3] * is_boxed
