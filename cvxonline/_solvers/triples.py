"""Move a point into the exponential and power cones, which have three rows each and come last.

No formula projects onto them, so a solver's point may be outside with nothing in its residuals to
show it. Once it is moved inside, they do.
"""

import numpy as np

from cvxonline._arrays import Array
from cvxonline._solvers.program import Cones


def into_triples(cones: Cones, slacks: Array) -> None:
    """Change the last rows in place."""
    exponential, power = _split(cones, slacks)
    exponential[:] = _exponential(*exponential)
    _into_power(power, np.array(cones.power), 1.0, 1.0)


def into_dual_triples(cones: Cones, duals: Array) -> None:
    """The same for the dual cones, which hold -y."""
    exponential, power = _split(cones, duals)
    # (u, v, w) is in the dual cone just if (u - v, -u, w) is in the cone itself.
    u, v, w = exponential
    a, b, w = _exponential(u - v, -u, w)
    exponential[:] = -b, np.where((a == u - v) & (b == -u), v, -b - a), w
    alpha = np.array(cones.power)
    _into_power(power, alpha, alpha, 1 - alpha)


def _split(cones: Cones, values: Array) -> tuple[Array, Array]:
    """Return views of each kind, with a column for each cone."""
    triples = values[len(values) - 3 * cones.triples :].reshape(-1, 3).T
    return triples[:, : cones.exponential], triples[:, cones.exponential :]


@np.errstate(all="ignore")
def _exponential(a: Array, b: Array, c: Array) -> tuple[Array, Array, Array]:
    """Make b exp(a / b) <= c by the shortest way: lowering a, raising c, or going to b = 0."""
    b, c = np.maximum(b, 0.0), np.maximum(c, 0.0)
    lowered = np.fmin(a, b * np.log(c / b))
    raised = np.where(b > 0, np.maximum(c, b * np.exp(a / b)), np.inf)
    way = np.argmin([b + np.maximum(a, 0.0), np.where(b > 0, a - lowered, np.inf), raised - c], 0)
    return (
        np.choose(way, (np.minimum(a, 0.0), lowered, a)),
        b * (way > 0),
        np.where(way > 1, raised, c),
    )


@np.errstate(all="ignore")
def _into_power(power: Array, alpha: Array, first: Array | float, second: Array | float) -> None:
    """Make (x / first)^alpha (y / second)^(1 - alpha) >= |z| by the shortest move of one entry."""
    power[:2] = np.maximum(power[:2], 0.0)
    x, y, z = power
    of_x, of_y = (x / first) ** alpha, (y / second) ** (1 - alpha)
    moved = np.array(
        [
            np.fmax(x, first * (np.abs(z) / of_y) ** (1 / alpha)),
            np.fmax(y, second * (np.abs(z) / of_x) ** (1 / (1 - alpha))),
            np.clip(z, -of_x * of_y, of_x * of_y),
        ]
    )
    at = np.abs(moved - power).argmin(axis=0), np.arange(len(alpha))
    power[at] = moved[at]
