"""Convert a closed-loop CVXPY controller to an online one by changing one line.

Three masses in a row are joined by springs, and limited forces push on the outer two. Model
predictive control holds them still while random kicks arrive.

Data: simulated, with a fixed seed.
"""

import argparse
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np
from scipy.linalg import expm

import cvxonline  # noqa: F401  (adds method="online" to Problem.solve)

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=300, help="control periods to run")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the figure")
args = parser.parse_args()

# The plant: three positions, then three velocities, sampled every PERIOD seconds.
PERIOD, HORIZON, MAX_FORCE, EFFORT = 0.25, 20, 0.5, 0.1
continuous = np.zeros((8, 8))
continuous[:3, 3:6] = np.eye(3)
continuous[3:6, :3] = [[-2, 1, 0], [1, -2, 1], [0, 1, -2]]
continuous[3:6, 6:] = [[1, 0], [0, 0], [0, 1]]
A, B = np.hsplit(expm(PERIOD * continuous)[:6], [6])

rng = np.random.default_rng(0)
kicks = np.zeros((args.ticks, 6))
kicks[:, 3:] = 0.02 * rng.standard_normal((args.ticks, 3))
kicks[::60, 3:] += rng.uniform(-1.5, 1.5, kicks[::60, 3:].shape)

# The controller, written as any CVXPY user would write it.
x, u = cp.Variable((6, HORIZON + 1), name="x"), cp.Variable((2, HORIZON), name="u")
start = cp.Parameter(6, name="start")
problem = cp.Problem(
    cp.Minimize(cp.sum_squares(x) + EFFORT * cp.sum_squares(u)),
    [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= MAX_FORCE],
)


def close_the_loop(solve):
    """Return the states, the forces, the running cost and the time of each call to `solve`."""
    x.value = u.value = None  # no run starts from the last one's answer
    state, record = np.zeros(6), []
    for kick in kicks:
        state = start.value = state + kick
        started = perf_counter()
        solve()
        seconds = perf_counter() - started
        force = u.value[:, 0]
        record.append((state, force, state @ state + EFFORT * force @ force, seconds))
        state = A @ state + B @ force
    return dict(zip(["state", "force", "cost", "time"], map(np.array, zip(*record))))


# The one line that changes. The cost weighs states and forces unequally, which slows a plain
# gradient step; the Hessian metric undoes that.
runs = {
    "solve()": close_the_loop(lambda: problem.solve()),
    "online": close_the_loop(lambda: problem.solve(method="online", steps=1)),
    "online, hessian": close_the_loop(lambda: problem.solve(method="online", metric="hessian")),
}

print(f"{'':16}{'closed-loop cost':>18}{'largest force':>15}{'median time':>14}")
for name, run in runs.items():
    print(
        f"{name:16}{run['cost'].sum():18.3f}{np.abs(run['force']).max():15.3f}"
        f"{1e6 * np.median(run['time']):11.0f} us"
    )

figure = Figure(figsize=(9, 5), layout="constrained")
position, force, cost = figure.subplots(3, sharex=True)
clock = PERIOD * np.arange(args.ticks)
styles = [{"color": "#c4c4c4", "lw": 4}, {"color": "#1f6fb2"}, {"color": "#e08a1e", "ls": "--"}]
for (name, run), style in zip(runs.items(), styles):
    position.plot(clock, run["state"][:, 1], label=name, **style)
    force.plot(clock, run["force"][:, 0], **style)
    cost.plot(clock, run["cost"].cumsum(), **style)
position.set(ylabel="middle position", xmargin=0)
force.set(ylabel="first force", xmargin=0)
cost.set(ylabel="cost so far", xlabel="time (s)", xmargin=0)
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.align_ylabels()
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
args.out.mkdir(parents=True, exist_ok=True)
figure.savefig(args.out / "mpc.png")
print(f"Saved {args.out / 'mpc.png'}")
