"""Compare one step, an accurate tick and three CVXPY solvers, each driving a plant of its own.

A cart with a limited force and a speed limit follows a target that jumps, in a gusty wind.

Data: simulated, with a fixed seed.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxonline as co

# The model: a position and a speed, sampled every 0.1 s, and planned 15 periods ahead.
A, B = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
x, u = cp.Variable((2, 16), name="x"), cp.Variable((1, 15), name="u")
state, target = cp.Parameter(2, name="state"), cp.Parameter(name="target")
speeding = cp.pos(cp.abs(x[1]) - 1)
cost = cp.sum_squares(x[0] - target) + 0.05 * cp.sum_squares(u) + 10 * cp.sum(speeding)
limits = [x[:, 0] == state, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 2]
problem = cp.Problem(cp.Minimize(cost), limits)

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=150, help="control periods to run")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()


def plant():
    now, wind = np.zeros(2), np.random.default_rng(0)
    for k in range(args.ticks):
        yield {state: now, target: 2.0 * (k // 50 % 2) - 1}
        now = A @ now + B @ (u.value[:, 0] + 0.2 * wind.standard_normal())


entries = {"one step": co.compile(problem, steps=1), "auto": co.compile(problem, tol="auto")}
entries |= {solver: co.Batch(problem, solver) for solver in ("OSQP", "CLARABEL", "SCS")}
runs = co.compare(entries, plant)  # the function itself, so that each entry gets a new plant
print(runs.summary())
try:
    figure = runs.plot(variable=u)[0].figure
except ImportError as error:
    raise SystemExit(f"{error}, or the examples extra: pip install '.[examples]'") from None
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "comparison.png", dpi=100)
