"""Time a tick against CVXPY's re-solves, a hand-written step and other peers."""

import argparse
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks import codegen, peers, report, speed_tables
from benchmarks.by_hand import BY_HAND
from benchmarks.isolation import add_limit_options
from benchmarks.race import (
    WARM_UP_TICKS,
    Course,
    Method,
    Result,
    find_minimisers,
    median,
    race,
    race_setups,
    tracker_tick,
)
from benchmarks.workloads import DRIFTS, WORKLOADS

RELATIVE_TOL = 1e-4
FRONTIER_STEPS = (2, 4, 8, 16, 32)
FRONTIER_TOLS = (1e-2, 1e-3, 1e-5, 1e-6)
PEER_PACKAGES = ("cvxpygen", "tvopt")


def our_methods(minimiser_norm, frontier):
    """A tol is relative to the minimiser's norm, so there is none if no minimiser was found."""
    options = {"default": {}}
    if frontier:
        options |= {f"steps={steps}": {"steps": steps} for steps in FRONTIER_STEPS}
    if minimiser_norm > 0:
        options["tol"] = {"tol": RELATIVE_TOL * minimiser_norm}
        if frontier:
            options |= {f"tol={tol:g}": {"tol": tol * minimiser_norm} for tol in FRONTIER_TOLS}
    return {label: Method(partial(tracker_tick, **chosen)) for label, chosen in options.items()}


def add_peers(methods, results, course, args):
    label = f"{course.name}-seed{course.seed}-scale{course.scale}"
    folder = codegen.build_folder(args.cache, label, WORKLOADS[course.name])
    if failure := codegen.build(folder, course, args.build_limit):
        results["CVXPYgen"] = Result(failure=failure)
    else:
        solver = partial(codegen.generated_solver, folder=folder)
        methods["CVXPYgen"] = Method(solver, every_tick=False)
    if course.name in peers.DIRECT:
        methods["direct DAQP"] = Method(peers.DIRECT[course.name])
    if course.name == "lasso":
        methods["tvopt"] = Method(peers.tvopt_lasso)


def measure(name, args):
    """Map the label of each method to its Result on one workload."""
    limits = args.time_limit, args.memory_limit
    course = Course(name, args.seed, args.scale, args.ticks, *limits, args.drift)
    minimisers, failure = find_minimisers(course)
    results = {"reference": Result(failure=failure), "tol": Result(), **race_setups(course)}
    methods = our_methods(median([np.linalg.norm(x) for x in minimisers]), bool(args.plot))
    methods["by hand"] = Method(BY_HAND[name])
    for solver in peers.CVXPY_SOLVERS:
        methods[solver] = Method(partial(peers.resolve, solver=solver), every_tick=False)
    if args.peers:
        add_peers(methods, results, course, args)
    return results | race(course, methods, minimisers)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("--scale", type=int, default=1, help="multiply each problem's size")
    add("--seed", type=int, default=0)
    add("--drift", choices=DRIFTS, default="sinusoids", help="how the data moves (%(default)s)")
    add("--ticks", type=int, help="timed ticks per workload (1000 / scale)")
    add("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), metavar="NAME")
    add("--peers", action="store_true", help="add CVXPYgen, tvopt and direct DAQP solves")
    add("--plot", type=Path, metavar="FILE", help="draw error against time per tick")
    codegen.add_build_options(parser)
    add_limit_options(parser, seconds=120)
    args = parser.parse_args()
    if args.scale < 1:
        parser.error("--scale must be at least 1")
    if args.ticks is None:
        args.ticks = max(1000 // args.scale, 10)
    if args.ticks < 10:
        parser.error("--ticks must be at least 10")
    needed = [*(PEER_PACKAGES if args.peers else ()), *(["matplotlib"] if args.plot else ())]
    if missing := [package for package in needed if not find_spec(package)]:
        parser.error(f'{", ".join(missing)} not found: pip install -e ".[benchmarks]"')
    return args


def main():
    args = parse_arguments()
    report.print_machine(*(PEER_PACKAGES if args.peers else ()))
    print(
        f"Scale {args.scale}, seed {args.seed}, drift by {args.drift}, {args.ticks:,} ticks after"
        f" {WARM_UP_TICKS} to warm up. Times and errors are medians; an error is |x - x*| / |x*|."
    )
    results = {}
    for name in args.only:
        print(f"measuring {name}", file=sys.stderr)
        results[name] = measure(name, args)
    speed_tables.print_all(results, RELATIVE_TOL)
    if args.plot:
        from benchmarks.speed_plot import draw

        draw(results, args.plot)
    if any(row[label].failure for row in results.values() for label in ("default", "tol")):
        sys.exit("The tracker did not finish every workload.")


if __name__ == "__main__":
    main()
