"""Lemma 1 and Theorems 1 to 4 of the paper, each with its assumptions checked.

They are stated for ticks of any number of steps, with alpha, mu and L free to move. With one step
of constant size a tick, they are the formulas in docs/method.md.
"""

from collections.abc import Iterable, Sequence
from math import inf, nan
from typing import NamedTuple

import numpy as np

from cvxonline._arrays import Array
from cvxonline._study.probe import Observation

# alpha L may exceed 1 by this: a proved L is rounded up, so a user's 1 / L may be just above ours.
_THEOREM_STEP_ROUNDING = 1e-7
RESULTS = ("Lemma 1", "Theorem 1", "Theorem 2", "Theorem 3", "Theorem 4")


class Steps(NamedTuple):
    """Steps in a row take a distance d from x* to at most rho d + from_gradient + from_prox."""

    rho: float
    from_gradient: float
    from_prox: float


class Assumption(NamedTuple):
    holds: Array  # at each tick
    statement: str
    quantity: str = ""
    values: Array | None = None


def compose(tick: Observation, count: int) -> Steps:
    """Apply Lemma 1 to each of a tick's first `count` steps in turn."""
    product, from_gradient, from_prox = 1.0, 0.0, 0.0
    for (alpha, e, r, _), jump in zip(tick.moves[:count], tick.jumps):
        rho = max(abs(1 - alpha * tick.mu), abs(1 - alpha * tick.L))
        if rho == inf:
            return Steps(inf, inf, inf)
        product *= rho
        from_gradient = rho * from_gradient + alpha * e
        from_prox = rho * (from_prox + jump) + r
    return Steps(product, from_gradient, from_prox)


class Bounds:
    """The bounds over the ticks that were both stepped and solved.

    `numbers` are those ticks' places in the run. `exclusion` says why no result applies, if so.
    `unmet` maps each result that is inf somewhere to the assumption that failed.
    """

    def __init__(
        self,
        ticks: Sequence[Observation],
        minimisers: Sequence[Array],
        numbers: Sequence[int],
        exclusion: str | None,
        is_scheduled: bool = False,
    ) -> None:
        self._ticks, self._numbers, self._is_scheduled = ticks, numbers, is_scheduled
        self.unmet: dict[str, str] = {}
        self.error = _distances((tick.x for tick in ticks), minimisers)
        self.drift = _distances(minimisers, [*minimisers[:1], *minimisers])
        if exclusion or not ticks:
            reason = exclusion or "a tick that did not fail"
            self.unmet = dict.fromkeys(RESULTS, f"needs {reason}")
            self.contraction, self.theorem_2 = np.full(len(ticks), nan), inf
            self.lemma_1 = self.theorem_1 = np.full(len(ticks), inf)
            self.theorem_3 = self.theorem_4 = self.lemma_1
            return
        ends = [ticks[0].start, *(tick.x for tick in ticks[:-1])]
        self._before = _distances(ends, [minimisers[0], *minimisers])  # d_{k-1}
        # An iterate that was moved between ticks, as into g's domain, counts as that much drift.
        self._shift = self.drift + _distances((tick.start for tick in ticks), ends)
        with np.errstate(all="ignore"):
            self._bound_errors()
            self.theorem_4 = self._theorem_4()

    def _bound_errors(self) -> None:
        ticks, before, shift = self._ticks, self._before, self._shift
        rho, from_gradient, from_prox = np.array([compose(t, len(t.moves)) for t in ticks]).T
        self.contraction, added = rho, from_gradient + from_prox
        mu, slope = np.array([(tick.mu, tick.slope) for tick in ticks]).T
        needs = [
            Assumption(mu > 0, "a strongly convex g (mu > 0)", "the proved mu", mu),
            self._smoothness(),
            Assumption(added < inf, "gradient and prox errors that can be measured"),
        ]
        self.lemma_1 = np.where(self._check("Lemma 1", needs), rho * (before + shift) + added, inf)

        needs.append(Assumption(rho < 1, "rho < 1 (alpha < 2 / L)", "rho", rho))
        worst = np.maximum.accumulate(rho)
        total = (worst * (before[0] + np.cumsum(shift)) + np.cumsum(added)) / (1 - worst)
        self.theorem_1 = np.where(_so_far(self._check("Theorem 1", needs)), total, inf)

        limit = (worst[-1] * shift.max() + from_gradient.max() + from_prox.max()) / (1 - worst[-1])
        # The limit rests on the largest rho of all time, which a shrinking step has yet to reach.
        is_rising = self._is_scheduled & (rho > worst[len(rho) // 2] + _THEOREM_STEP_ROUNDING)
        settled = Assumption(~is_rising, "a schedule under which rho stops rising", "rho", rho)
        self.theorem_2 = float(limit) if self._check("Theorem 2", [*needs, settled]).all() else inf

        needs += [self._feasibility(), Assumption(slope < inf, "a known subgradient of f at x_k")]
        regret = np.maximum.accumulate(slope) * total
        self.theorem_3 = np.where(_so_far(self._check("Theorem 3", needs)), regret, inf)

    def _theorem_4(self) -> Array:
        """Sum, over the ticks, this bound on a last step that starts s_k from x_k*:

        f_k(x_k) - f_k(x_k*) <= (s_k^2 - d_k^2 + eps^2) / (2 alpha) + (eps / alpha + |e|) d_k
        """
        ticks, before = self._ticks, self._before
        alpha, e, _, eps = np.array([tick.moves[-1] for tick in ticks]).T
        rho, from_gradient, from_prox = np.array([compose(t, len(t.moves) - 1) for t in ticks]).T
        L, jump = np.array([(tick.L, tick.jumps[-1]) for tick in ticks]).T
        start = rho * (before + self._shift) + from_gradient + from_prox + jump
        sigma = np.maximum(start - before, 0)  # the drift itself, for a tick of one step
        # The squares of d telescope, but for d_0 and wherever 1 / alpha rises.
        rise = np.maximum(np.diff(1 / alpha, prepend=0), 0)
        terms = rise * before**2 / 2 + (sigma**2 + 2 * sigma * before + eps**2) / (2 * alpha)
        terms += (eps / alpha + e) * self.error
        needs = [
            self._smoothness(),
            Assumption(
                alpha * L <= 1 + _THEOREM_STEP_ROUNDING, "alpha <= 1 / L", "alpha L", alpha * L
            ),
            self._feasibility(),
            Assumption(terms < inf, "gradient and prox errors that can be measured"),
        ]
        return np.where(_so_far(self._check("Theorem 4", needs)), np.cumsum(terms), inf)

    def _smoothness(self) -> Assumption:
        L = np.array([tick.L for tick in self._ticks])
        return Assumption(np.isfinite(L), "a Lipschitz gradient", "the proved L", L)

    def _feasibility(self) -> Assumption:
        holds = np.array([tick.is_feasible for tick in self._ticks])
        violation = np.array([tick.violation for tick in self._ticks])
        return Assumption(holds, "feasible iterates", "the violation", violation)

    def _check(self, result: str, needs: Sequence[Assumption]) -> Array:
        """Return where all the assumptions hold, and note the first that does not."""
        for holds, statement, quantity, values in needs:
            if not holds.all():
                first = int(holds.argmin())
                found = "that fails" if values is None else f"{quantity} is {values[first]:.4g}"
                self.unmet[result] = (
                    f"needs {statement}, but {found} at tick {self._numbers[first]}"
                )
                break
        return np.all([need.holds for need in needs], axis=0)


def _so_far(holds: Array) -> Array:
    return np.logical_and.accumulate(holds)


def _distances(points: Iterable[Array], others: Iterable[Array]) -> Array:
    return np.array([np.linalg.norm(point - other) for point, other in zip(points, others)])
