"""Route two flows over a fading wireless network, with exact and with inexact steps.

This is the experiment in Section IV of Ajalloeian, Simonetto and Dall'Anese, "Inexact Online
Proximal-gradient Method for Time-varying Convex Optimization" (arXiv:1910.02018).

It is a reconstruction. The paper's text gives the model, the size of the network, the two flows,
and the statistics of the channels, powers and outside traffic. It does not give the links, the
formula for their capacity, or the constants in capitals below. They are chosen here so that the
drift and the errors are near those that the paper reports.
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
parser.add_argument("--ticks", type=int, default=600, help="ticks to run")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figures")
args = parser.parse_args()

LINKS = [(1, 2), (2, 3), (1, 5), (4, 2), (2, 5), (5, 3), (4, 5), (5, 6)]
BANDWIDTH, KAPPA, NU, Z_MAX, MOST_TRAFFIC = 0.8, 0.6, 0.14, 3.0, 0.5
ALPHA, POINTS, RADIUS, MARGIN = 0.65, 200, 0.02, 0.03
flows = [(1, 3), (4, 6)]

# The model: x[link, flow] is a link's share of a flow, and T @ x is what each node sends.
T = np.array([[(node == i) - (node == j) for i, j in LINKS] for node in range(1, 7)])
x = cp.Variable((len(LINKS), 2), name="x")
kappa = cp.Parameter(2, nonneg=True, name="kappa")
capacity = cp.Parameter(len(LINKS), name="capacity")
traffic = cp.Parameter(len(LINKS), name="traffic")
z = cp.hstack([T[source - 1] @ x[:, s] for s, (source, _) in enumerate(flows)])
load = cp.sum(x, axis=1) + traffic
link_limits = [load >= 0, load <= capacity]
relays = [np.delete(T, np.subtract(ends, 1), axis=0) @ x[:, s] == 0 for s, ends in enumerate(flows)]
cost = -kappa @ cp.log1p(z) + NU / 2 * cp.sum_squares(x)
problem = cp.Problem(cp.Minimize(cost), [*link_limits, *relays, z >= 0, z <= Z_MAX])


def ticks():
    rng = np.random.default_rng(0)
    senders, w = [i - 1 for i, _ in LINKS], np.full(len(LINKS), MOST_TRAFFIC / 2)
    for _ in range(args.ticks):
        gain = rng.normal(1, 0.1, len(LINKS)) + 1j * rng.normal(1, 0.1, len(LINKS))
        power = rng.normal(1, 0.001**0.5, 6)
        c = BANDWIDTH * np.log2(1 + power[senders] * abs(gain) ** 2)
        # The walk is held where x = 0 is feasible, even with the margin.
        w = np.clip(w + rng.normal(0, 0.1, len(LINKS)), MARGIN, np.fmin(MOST_TRAFFIC, c - MARGIN))
        yield {kappa: KAPPA * rng.uniform(0.9, 1.1, 2), capacity: c, traffic: w}


# The log utility is in g: z >= 0 proves that its gradient is Lipschitz. The inexact tracker sees
# only values of g, and keeps a margin so that its probes fit the links.
trackers = {
    "exact": co.compile(problem, step_size=ALPHA),
    "inexact": co.compile(
        problem,
        step_size=ALPHA,
        gradient=co.Bandit(POINTS, RADIUS, seed=0),
        margin=dict.fromkeys(link_limits, MARGIN),
    ),
}
runs = co.compare(trackers, ticks())
inexact = runs["inexact"]
errors = inexact.gradient_error.max() + inexact.prox_precision.max()
print(runs.summary(), end="\n\n")
print("The links, the capacity formula and the constants are reconstructed.")
print(f"largest drift, sigma:       {inexact.drift.max():.2f}  (paper: 0.7)")
print(f"largest |e| + largest eps:  {errors:.2f}  (paper: 0.5)")

# Figure 1: the network.
network = Figure(figsize=(6, 3.4), layout="constrained")
ax = network.subplots()
at = {1: (0, 1), 2: (1, 1), 3: (2, 1), 4: (0, 0), 5: (1, 0), 6: (2, 0)}
arrow = {"arrowstyle": "-|>", "color": "0.3", "shrinkA": 17, "shrinkB": 17, "mutation_scale": 16}
for i, j in LINKS:
    ax.annotate("", at[j], at[i], arrowprops=arrow)
for node, (across, up) in at.items():
    colour = next((f"C{s}" for s, ends in enumerate(flows) if node in ends), "0.5")
    ax.scatter(across, up, s=800, color=colour)
    ax.text(across, up, node, color="white", size=13, ha="center", va="center_baseline")
ax.set(title="Two flows: node 1 to 3, and node 4 to 6", xlim=(-0.2, 2.2), ylim=(-0.2, 1.2))
ax.axis("off")

# Figure 2: the running mean of the tracking error.
error = Figure(figsize=(6, 3.8), layout="constrained")
ax = error.subplots()
k = np.arange(1, args.ticks + 1)
for name, run in runs.items():
    ax.plot(k, run.error.cumsum() / k, label=f"{name} (Theorem 2: {run.asymptotic_bound:.1f})")
ax.set(xlabel="tick $k$", ylabel=r"mean of $\|x_i - x_i^*\|$ over $i \leq k$", ylim=(0, None))
ax.legend()
ax.grid(alpha=0.25)

# Figure 3: the source rates over the last ticks.
rates = Figure(figsize=(7, 4.4), layout="constrained")
for s, ax in enumerate(rates.subplots(2, sharex=True)):
    source, sink = flows[s]
    ax.plot(k[-100:], inexact.reference[x][-100:, :, s] @ T[source - 1], "C3", lw=1, label="batch")
    ax.plot(k[-100:], inexact[x][-100:, :, s] @ T[source - 1], "k", lw=1, label="online, inexact")
    ax.set_ylabel(f"rate, {source} to {sink}")
ax.set_xlabel("tick $k$")
rates.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)

args.out.mkdir(parents=True, exist_ok=True)
for name, figure in {"graph": network, "error": error, "rates": rates}.items():
    figure.savefig(args.out / f"network_flow_{name}.png", dpi=90)
print(f"Saved three figures as {args.out / 'network_flow_*.png'}")
