"""Track for a long time, with bad ticks mixed in, and fail if memory or error grows."""

import argparse
import contextlib
import copy
import itertools
import sys
from time import perf_counter
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxonline as co
from benchmarks import peers, report, workloads
from benchmarks.isolation import Isolated, add_limit_options, resident_memory
from benchmarks.race import flatten, relative_error

# The stream runs forwards and backwards over the same ticks, so every tenth sees the same data
# and any difference between tenths is the tracker's own.
PERIOD = 200
SAMPLE_EVERY = 10
BAD_TICK_EVERY = 50
WARM_UP_PERIODS = 3
ALLOWED_MEMORY_GROWTH = 2**20
ALLOWED_ERROR_FACTOR = 1.5
ERROR_FLOOR = 1e-6


class Tenth(NamedTuple):
    memory: int
    error: float
    ticks: int
    bad_ticks: int
    seconds: float


def network_with_demand():
    """``network`` with a least total flow, without which no tick could be infeasible."""
    problem, ticks = workloads.network()
    enough = cp.sum(problem.var_dict["x"]) >= cp.Parameter(name="demand")
    problem = cp.Problem(problem.objective, [*problem.constraints, enough])
    return problem, (values | {"demand": 0.1} for values in ticks)


CASES = {
    "closed-form": (workloads.lasso, 1_000_000, {}),
    **{
        solver: (network_with_demand, 100_000, {"prox_solver": solver, "closed_form": False})
        for solver in ("DAQP", "OSQP", "SCS")
    },
}


def send_bad_tick(tracker, values, kind):
    """Send one of four kinds of bad tick. An infeasible one needs a problem with a demand."""
    name, good = next(iter(values.items()))
    if kind == 3 and "demand" in values:
        # A capped solver may not notice, and then the tracker has to recover from its step.
        with contextlib.suppress(co.InfeasibleError):
            tracker.step(values | {"demand": 100.0})
        return
    faults = {name: good * np.nan}, {name: np.append(good, 1.0)}, {"no such name": good}
    fault = faults[kind % len(faults)]
    with contextlib.suppress(co.ParameterError):
        tracker.step(values | fault)
        raise AssertionError(f"a bad tick was accepted: {fault}")


def run_period(tracker, problem, stream, minimisers):
    """Return the mean error at the sampled ticks."""
    errors = []
    for k, values in enumerate(stream):
        if k % BAD_TICK_EVERY == 0:
            send_bad_tick(tracker, values, k // BAD_TICK_EVERY)
        # New arrays at every tick, so that holding on to them shows as growth.
        step = tracker.step({name: copy.copy(value) for name, value in values.items()})
        if k in minimisers:
            errors.append(relative_error(flatten(step, problem), minimisers[k]))
    # The fields that are computed on demand could leak too.
    _ = step.objective, step.violation, step.prox_error, step.error_bound
    return np.mean(errors)


def soak(case, shorten):
    """Yield each tenth of the run."""
    workload, length, options = CASES[case]
    problem, ticks = workload()
    forwards = list(itertools.islice(ticks, PERIOD // 2))
    stream = forwards + forwards[::-1]
    solve = peers.accurate_resolve(workload()[0])
    sampled = range(SAMPLE_EVERY - 1, PERIOD, SAMPLE_EVERY)
    minimisers = {k: flatten(solve(stream[k]), problem) for k in sampled}
    tracker = co.compile(problem, **options)
    for _ in range(WARM_UP_PERIODS):
        run_period(tracker, problem, stream, minimisers)
    periods = max(length // (10 * PERIOD * shorten), 1)
    for _ in range(10):
        start = perf_counter()
        error = np.mean([run_period(tracker, problem, stream, minimisers) for _ in range(periods)])
        count = periods * PERIOD
        yield Tenth(
            resident_memory(), error, count, count // BAD_TICK_EVERY, perf_counter() - start
        )


def growth(tenths):
    """What grew between the start of the run and its end."""
    found = []
    gained = tenths[-1].memory - tenths[0].memory
    if gained > ALLOWED_MEMORY_GROWTH:
        found.append(f"memory grew by {report.mebibytes(gained)} MiB")
    errors = [tenth.error for tenth in tenths]
    early, late = np.mean(errors[:3]), np.mean(errors[-3:])
    if not late <= ALLOWED_ERROR_FACTOR * early + ERROR_FLOOR:
        found.append(f"error grew from {early:.1e} to {late:.1e}")
    return found


def print_case(case, tenths):
    good, bad = sum(t.ticks for t in tenths), sum(t.bad_ticks for t in tenths)
    seconds = sum(t.seconds for t in tenths)
    report.print_table(
        f"{case}: {good:,} ticks and {bad:,} bad ones in {report.number(seconds)} s",
        ["Tenth", *range(1, len(tenths) + 1)],
        [
            ["Resident MiB", *(f"{t.memory / 2**20:.1f}" for t in tenths)],
            ["Mean relative error", *(report.error(t.error) for t in tenths)],
        ],
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--shorten", type=int, default=1, metavar="N", help="run 1/N of the ticks")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    add_limit_options(parser, seconds=900)
    args = parser.parse_args()
    if args.shorten < 1:
        parser.error("--shorten must be at least 1")
    report.print_machine()
    faults = []
    for case in args.only:
        limits = {"seconds": args.time_limit, "gib": args.memory_limit}
        with Isolated(soak, case, args.shorten, **limits) as run:
            tenths = list(run)
        print_case(case, tenths)
        faults += [
            f"{case}: {fault}" for fault in ([run.failure] if run.failure else growth(tenths))
        ]
    if faults:
        sys.exit("\n".join(faults))
    print("\nNeither memory nor error grew.")


if __name__ == "__main__":
    main()
