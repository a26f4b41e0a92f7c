"""Track a sparse signal with agents that each see part of it, and talk only to their neighbours.

At each tick an agent takes a gradient step on its own cost, averages with its neighbours for a few
rounds, and takes the prox. The agents' mean then follows the centralised step, with errors that
shrink as rounds are added. This is the distributed case in Section II of Ajalloeian, Simonetto and
Dall'Anese (arXiv:1910.02018). The data are synthetic.
"""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxonline as co

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=200, help="ticks to run")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

# No agent has enough rows to find the signal alone.
AGENTS, ROWS, N, ROUNDS = 8, 5, 10, [0, 1, 2, 4, 8, 16, 32]
rng = np.random.default_rng(0)
A = rng.standard_normal((AGENTS, ROWS, N)) / np.sqrt(ROWS)
phase, support = rng.uniform(0, 2 * np.pi, N), np.arange(N) < 4
bias = 0.3 * rng.standard_normal((AGENTS, ROWS))
readings = [A @ (support * np.sin(0.01 * k + phase)) + bias for k in range(args.ticks)]

# The whole cost is the mean of the agents' smooth costs, plus an h that they share.
x, b = cp.Variable(N, name="x"), cp.Parameter((AGENTS, ROWS), name="b")
costs, h = [cp.sum_squares(A[i] @ x - b[i]) / 2 for i in range(AGENTS)], 0.05 * cp.norm1(x)
agents = [co.compile(cp.Problem(cp.Minimize(cost + h))) for cost in costs]
alpha = 1 / max(agent.lipschitz for agent in agents)
whole = cp.Problem(cp.Minimize(sum(costs) / AGENTS + h))
central = co.run(co.compile(whole, step_size=alpha), ({b: value} for value in readings))

# One round on a ring: each agent takes the mean of itself and its two neighbours.
W = sum(np.roll(np.eye(AGENTS), shift, axis=0) for shift in (-1, 0, 1)) / 3


def distributed(rounds):
    """Return the agents' mean distance to the batch minimiser at each tick."""
    mixing, points, errors = np.linalg.matrix_power(W, rounds), np.zeros((AGENTS, N)), []
    for b.value, best in zip(readings, central.reference[x]):
        gradients = np.array([agent.gradient({x: p})[x] for agent, p in zip(agents, points)])
        averaged = mixing @ (points - alpha * gradients)
        points = np.array([agent.prox({x: y}, alpha)[x] for agent, y in zip(agents, averaged)])
        errors.append(np.linalg.norm(points - best, axis=1).mean())
    return np.array(errors)


settled = slice(args.ticks // 2, None)
errors, floor = [distributed(r)[settled].mean() for r in ROUNDS], central.error[settled].mean()
print("rounds   mean distance to the batch minimiser")
for rounds, error in zip([*ROUNDS, "central"], [*errors, floor]):
    print(f"{rounds:<8} {error:.4f}")

figure = Figure(figsize=(6, 3.8), layout="constrained")
ax = figure.subplots()
ax.semilogy([str(r) for r in ROUNDS], errors, "o-", label=f"{AGENTS} agents on a ring")
ax.axhline(floor, color="0.25", ls="--", lw=1, label="one centralised step a tick")
ax.set(xlabel="averaging rounds per tick", ylabel="mean distance to the batch minimiser")
ax.set_yticks([0.1, 0.2, 0.5, 1], ["0.1", "0.2", "0.5", "1"])
ax.legend()
ax.grid(alpha=0.25)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "consensus.png", dpi=90)
print(f"Saved {args.out / 'consensus.png'}")
