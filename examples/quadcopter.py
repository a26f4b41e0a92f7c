"""Export a quadcopter's controller as C, and fly it in closed loop with no Python.

This script writes the library, builds it with quadcopter.c, and plots what that program prints.

Data: simulated. The dynamics and the weights are those of the MPC example in OSQP's documentation.
"""

import argparse
import subprocess
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxonline as co

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise SystemExit(f"{error}. Install the examples extra: pip install '.[examples]'") from None

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--ticks", type=int, default=200, help="control periods to fly")
parser.add_argument("--out", type=Path, default=Path(), help="folder for the C and the figure")
args = parser.parse_args()

# The state is roll, pitch and yaw, the position, and the rates of all six, every 0.1 s.
A, B = np.eye(12), np.zeros((12, 4))
A[:3, 6:9], A[3:6, 9:], A[9:, 9:] = 0.1 * np.eye(3), 0.0992 * np.eye(3), 0.9846 * np.eye(3)
A[9:11, :2], A[9:11, 6:8] = np.diag([0.9734, -0.9734]), np.diag([0.0488, -0.0488])
mixing = np.array([[0, -1, 0, 1], [-1, 0, 1, 0], [-1, 1, -1, 1]])
B[6:9] = np.diag([1.4512, 1.4512, 0.3049]) @ mixing
B[9:] = 0.0236 * mixing[0], -0.0236 * mixing[1], [0.2107] * 4
A[3:5, :8], B[:6] = A[3:5, :8] + 0.05 * A[9:11, :8], 0.05 * B[6:]

HORIZON, MOST_TILT = 10, np.pi / 6
weights = np.sqrt([0, 0, 10, 10, 10, 10, 0, 0, 0, 5, 5, 5])
x, u = cp.Variable((HORIZON + 1, 12), name="x"), cp.Variable((HORIZON, 4), name="u")
now, goal = cp.Parameter(12, name="now"), cp.Parameter(12, name="goal")
cost = sum(cp.sum_squares(cp.multiply(weights, stage - goal)) for stage in x)
cost += 0.1 * cp.sum_squares(u)
cost += 1000 * cp.sum(cp.pos(cp.abs(x[1:, :2]) - MOST_TILT))  # soft, since tilt is measured
limits = [x[0] == now, x[1:] == x[:-1] @ A.T + u @ B.T, u >= -0.99, u <= 2.41]
now.value, goal.value = np.zeros(12), np.eye(12)[5]

folder = args.out / "quadcopter"
co.compile(cp.Problem(cp.Minimize(cost), limits), tol="auto").export(folder, "mpc")

sources = Path(__file__).with_suffix(".c"), folder / "mpc.c"
subprocess.run(["cc", "-O3", "-I", folder, *sources, "-lm", "-o", folder / "fly"], check=True)
printed = subprocess.check_output([(folder / "fly").resolve(), str(args.ticks)], text=True)

log = np.loadtxt(printed.splitlines(), ndmin=2)
status, seconds, tilt, position, course = (
    log[:, 0],
    log[:, 1],
    log[:, 2:4],
    log[:, 5:8],
    log[:, 14:],
)
print(f"ticks with status 0     {np.sum(status == 0)} of {len(log)}")
print(f"median tick (us)        {1e6 * np.median(seconds):.0f}")
print(f"largest tilt (degrees)  {np.degrees(abs(tilt).max()):.1f}")
print(f"last distance (m)       {np.linalg.norm(position[-1] - course[-1]):.3f}")

figure = Figure(figsize=(9, 5.5), layout="constrained")
above, below = figure.subplots(2, sharex=True)
time = 0.1 * np.arange(1, len(log) + 1)
for axis, name in enumerate("xyz"):
    above.plot(time, position[:, axis], color=f"C{axis}", label=name)
    above.plot(time, course[:, axis], "--", color=f"C{axis}", lw=0.8)
above.set(ylabel="position (m)", title="A flight from C alone, and its course (dashed)")
below.plot(time, np.degrees(tilt), label=["roll", "pitch"])
below.hlines(np.degrees([-MOST_TILT, MOST_TILT]), 0, time[-1], "0.4", ":", label="limit")
below.set(xlabel="seconds", ylabel="tilt (degrees)")
for panel in (above, below):
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig(args.out / "quadcopter.png", dpi=100)
