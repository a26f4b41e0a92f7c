"""Solve each problem of a standard set in one tick, beside CVXPY with Clarabel.

The folder holds a .mat file for each problem, with P, c, A, b, G, h_l, h_u, x_l and x_u. PIQP's
source distribution has the Maros-Meszaros QPs and the Netlib LPs in that form, under tests/data.
"""

import argparse
import warnings
from pathlib import Path
from time import perf_counter

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.sparse as sp

import cvxonline as co
from benchmarks import report

NO_BOUND = 1e19
# An objective is wrong if it is this much above Clarabel's, as a share of its size.
WRONG = 1e-6


def stated(data):
    size = data["P"].shape[0]
    x, upper = cp.Variable(size), sp.triu(data["P"])
    constraints = [sp.csr_array(data["A"]) @ x == data["b"].ravel()] if data["b"].size else []
    for matrix, name in ((sp.csr_array(data["G"]), "h"), (sp.eye_array(size, format="csr"), "x")):
        for sign, side in ((-1.0, data[f"{name}_l"].ravel()), (1.0, data[f"{name}_u"].ravel())):
            if (rows := np.flatnonzero(sign * side < NO_BOUND)).size:
                constraints.append(sign * matrix[rows] @ x <= sign * side[rows])
    cost = cp.quad_form(x, cp.psd_wrap(upper + sp.triu(upper, 1).T)) / 2 + data["c"].ravel() @ x
    return cp.Problem(cp.Minimize(cost), constraints)


def outcome(data):
    """Return what became of the tick, and its time over that of CVXPY's solve."""
    theirs, ours = stated(data), stated(data)
    started = perf_counter()
    least = theirs.solve(solver=cp.CLARABEL)
    middle = perf_counter()
    try:
        step = co.compile(ours, tol="auto").step()
    except co.Error as error:
        return type(error).__name__, np.nan
    share = (perf_counter() - middle) / (middle - started)
    is_wrong = abs(step.objective - least) > WRONG * max(abs(least), 1)
    return (
        f"{step.status}, {step.objective:.8g} for {least:.8g}" if is_wrong else step.status,
        share,
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.standard_set", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--largest", type=int, default=1000, help="number of variables")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    report.print_machine()
    loaded = ((path.stem, scipy.io.loadmat(path)) for path in sorted(args.folder.glob("*.mat")))
    found = {name: outcome(data) for name, data in loaded if data["P"].shape[0] <= args.largest}
    others = [[name, said] for name, (said, _) in found.items() if said != "ok"]
    report.print_table("Not ok, or not Clarabel's objective", ["Problem", "Outcome"], others)
    shares = [share for _, share in found.values()]
    print(f"\n{len(found) - len(others)} of {len(found)} agree.", end=" ")
    print(f"Compiling and the tick take {report.mean_ratio(shares)} the time of CVXPY's solve.")


if __name__ == "__main__":
    main()
