"""Measure set-up time, tick time and peak memory as problems grow, a process for each case."""

import argparse
import itertools
import math
import sys
from time import perf_counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxonline as co
from benchmarks import peers, report
from benchmarks.isolation import Isolated, add_limit_options, peak_memory
from benchmarks.report import mebibytes, microseconds, milliseconds, number, ratio

WARM_UP_TICKS = 10
TIMED_TICKS = 20


def _wave(phase, k):
    return np.sin(0.02 * k + phase)


def sparse(rng, n):
    """Banded inequalities, with vector parameters in the objective and the right-hand side"""
    bands = [rng.uniform(0.5, 1.5, n - 2) for _ in range(3)]
    C = sp.diags_array(bands, offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    x, b, d = cp.Variable(n), cp.Parameter(n, name="b"), cp.Parameter(n - 2, name="d")
    cost = cp.sum(cp.multiply(rng.uniform(1, 2, n), cp.square(x - b)))
    phase = rng.uniform(0, 2 * np.pi, n)
    ticks = ({"b": _wave(phase, k), "d": 1 + 0.2 * _wave(-phase[2:], k)} for k in itertools.count())
    return cp.Problem(cp.Minimize(cost), [C @ x <= d]), ticks


def dense(rng, n):
    """Elastic net with an n by n matrix parameter, of which each tick replaces one row"""
    x, A, b = cp.Variable(n), cp.Parameter((n, n), name="A"), cp.Parameter(n, name="b")
    cost = cp.sum_squares(A @ x - b) / (2 * n) + 0.05 * cp.sum_squares(x) + 0.05 * cp.norm1(x)

    def ticks():
        rows, phase = rng.standard_normal((n, n)), rng.uniform(0, 2 * np.pi, n)
        for k in itertools.count():
            rows[k % n] = rng.standard_normal(n)
            yield {"A": rows, "b": rows @ _wave(phase, k)}

    return cp.Problem(cp.Minimize(cost)), ticks()


def loop(rng, n):
    """n terms and n constraints, written one at a time in a Python loop"""
    x, b = cp.Variable(n + 1), cp.Parameter(n, name="b")
    cost, constraints = cp.square(x[n]), []
    for i, weight in enumerate(rng.uniform(1, 2, n)):
        cost += weight * cp.square(x[i] - b[i])
        constraints.append(x[i] + 0.5 * x[i + 1] <= 0.8)
    phase = rng.uniform(0, 2 * np.pi, n)
    ticks = ({"b": _wave(phase, k)} for k in itertools.count())
    return cp.Problem(cp.Minimize(cost), constraints), ticks


def nuclear(rng, n):
    """Nuclear-norm denoising of a drifting n by n matrix of rank 5"""
    X, M = cp.Variable((n, n), name="X"), cp.Parameter((n, n), name="M")
    # The threshold is above the noise's singular values, which reach 0.2 sqrt(n).
    cost = 0.5 * cp.sum_squares(X - M) + 0.5 * math.sqrt(n) * cp.normNuc(X)
    noise = 0.1 * rng.standard_normal((n, n))
    left, right = rng.uniform(0, 2 * np.pi, (2, n, 5))
    ticks = ({"M": _wave(left, k) @ _wave(right, k).T + noise} for k in itertools.count())
    return cp.Problem(cp.Minimize(cost)), ticks


def _timed(function, *args, **options):
    start = perf_counter()
    result = function(*args, **options)
    return result, perf_counter() - start


def _reference_columns(tracker, **_):
    _, seconds = _timed(tracker.reference)
    return {"reference() s": number(seconds), "Peak with it MiB": mebibytes(peak_memory())}


def _full_svd_columns(step, values, tick_time, **_):
    """Compare with one full SVD, which also gives this problem's exact minimiser."""
    M = values["M"]
    svd_time = np.median([_timed(np.linalg.svd, M)[1] for _ in range(5)])
    U, singular, Vt = np.linalg.svd(M)
    exact = (U * np.maximum(singular - 0.5 * math.sqrt(len(M)), 0)) @ Vt
    return {
        "Full SVD µs": microseconds(svd_time),
        "SVD / tick": ratio(svd_time / tick_time),
        "Error": report.error(np.linalg.norm(step["X"] - exact) / np.linalg.norm(exact)),
    }


SIZES = {
    sparse: (1_000, 10_000, 100_000),
    dense: (200, 500, 1_000, 2_000),
    loop: (500, 5_000),
    nuclear: (500,),
}
EXTRA_COLUMNS = {dense: _reference_columns, nuclear: _full_svd_columns}


def measure(family, n):
    """Yield a table row's cells in stages, so that a limit loses only the later ones."""
    peers.silence_cvxpy()
    problem, ticks = family(np.random.default_rng(0), n)
    values = next(ticks)
    yield {"Before compiling MiB": mebibytes(peak_memory())}
    tracker, seconds = _timed(co.compile, problem)
    yield {"Compile ms": milliseconds(seconds)}
    step, seconds = _timed(tracker.step, values)
    yield {"First tick ms": milliseconds(seconds)}
    times = []
    for values in itertools.islice(ticks, WARM_UP_TICKS + TIMED_TICKS):
        step, seconds = _timed(tracker.step, values)
        times.append(seconds)
    tick_time = np.median(times[WARM_UP_TICKS:])
    yield {"Tick µs": microseconds(tick_time), "Peak MiB": mebibytes(peak_memory())}
    yield {"Violation": report.error(step.violation)}
    if extra := EXTRA_COLUMNS.get(family):
        yield extra(tracker=tracker, step=step, values=values, tick_time=tick_time)


def print_family(family, args):
    """Print the family's table, and return whether every size got as far as a timed tick."""
    rows, failures = [], []
    for n in SIZES[family]:
        with Isolated(measure, family, n, seconds=args.time_limit, gib=args.memory_limit) as case:
            rows.append({"n": f"{n:,}"} | {key: cell[key] for cell in case for key in cell})
        if case.failure:
            failures.append(f"At n = {n:,}, after its last figure: {case.failure}.")
    header = list(max(rows, key=len))
    cells = [[row.get(key, "-") for key in header] for row in rows]
    report.print_table(family.__doc__, header, cells)
    for failure in failures:
        print(f"\n{failure}")
    return all("Tick µs" in row for row in rows)


def main():
    families = {family.__name__: family for family in SIZES}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.size", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=families, default=list(families))
    add_limit_options(parser, seconds=75)
    args = parser.parse_args()
    report.print_machine()
    finished = [print_family(families[name], args) for name in args.only]
    if not all(finished):
        sys.exit("The tracker did not finish every case.")


if __name__ == "__main__":
    main()
