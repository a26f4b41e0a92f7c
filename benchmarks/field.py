"""Race the tracker on the field models, or on the QP sequences, against re-solves and peers."""

import argparse
import dataclasses
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from benchmarks import codegen, field_race, field_tables, peers, report
from benchmarks.accuracy import Judge
from benchmarks.field_models import MODELS, PLANTS, SMALL_QPS
from benchmarks.field_tables import ACCURATE, AUTO, DAQP, OURS, SOLVERS, WARM, WARM_DUALS, Row
from benchmarks.isolation import add_limit_options
from benchmarks.kept_solvers import KEPT, daqp_by_hand
from benchmarks.qp_sequences import SEQUENCES, SMALL_ROBOTS
from benchmarks.race import tracker_tick

REFERENCE_SECONDS = 300


def builder(name, args):
    if args.qp_data:
        return partial(SEQUENCES[name], args.qp_data)
    return partial(PLANTS.get(name, MODELS[name]), args.seed)


def methods_for(name, tol, args):
    options = {}, {"tol": tol}, {"tol": "auto"}
    methods = {label: partial(tracker_tick, **chosen) for label, chosen in zip(OURS, options)}
    methods |= {WARM: partial(peers.resolve, method="warm"), WARM_DUALS: peers.warm_with_duals}
    methods |= {solver: partial(peers.resolve, solver=solver) for solver in SOLVERS} | KEPT
    if name in SMALL_ROBOTS:
        methods[DAQP] = partial(daqp_by_hand, name=name, folder=args.qp_data)
    return methods


def generated_methods(name, course, args):
    """Build CVXPYgen's solvers. Return their methods, and a Judged for each one that failed."""
    methods, failed = {}, {}
    for solver, variants in codegen.SETTINGS.items():
        label = f"{name}-seed{args.seed}-{solver}"
        folder = codegen.build_folder(args.cache, label, PLANTS.get(name, MODELS[name]))
        failure = codegen.build(folder, course, args.build_limit, solver)
        for label, settings in variants.items():
            if failure:
                failed[label] = field_race.Judged(failure=failure)
            else:
                methods[label] = partial(codegen.direct_solver, folder=folder, settings=settings)
    return methods, failed


def measure(name, args):
    course = field_race.FieldCourse(builder(name, args), args.time_limit, args.memory_limit)
    patient = dataclasses.replace(course, seconds=max(REFERENCE_SECONDS, course.seconds))
    reference = field_race.find_reference(patient, args.ticks)
    if reference.failure:
        return Row(failure=reference.failure)
    ticks = reference.ticks
    judge = Judge(course.problem(), ticks, reference.minimisers)
    methods = methods_for(name, judge.tol, args)
    has_peers = args.peers and name in SMALL_QPS
    generated, unbuilt = generated_methods(name, course, args) if has_peers else ({}, {})
    results = field_race.race(course, methods | generated, ticks, judge) | unbuilt
    # One race of a small QP times our ticks for under a millisecond, so one slow spell decides it.
    for _ in range(args.races - 1 if name in SMALL_QPS + SMALL_ROBOTS else 0):
        field_race.race_again(course, methods | generated, ticks, results)
    for label in (WARM, WARM_DUALS):
        results[label].natives = field_race.warm_natives(course, methods[label], ticks)
    row = Row(len(ticks), results)
    row.baseline = field_race.fastest_accurate(results, SOLVERS)
    row.peer = field_race.fastest_accurate(results, KEPT)
    row.generated = field_race.fastest_accurate(results, generated)
    started = [label for label in (*OURS, row.baseline) if label and results[label].errors]
    row.setups = field_race.race_setups(course, {key: methods[key] for key in started}, ticks[0])
    if reference.drive:
        row.drives["re-solve"] = reference.drive
        for label in ACCURATE:
            if failure := results[label].failure:
                row.drives[label] = field_race.Drive(failure=f"not run: {failure}")
            else:
                row.drives[label] = field_race.drive(course, methods[label], args.ticks)
    return row


def plot(rows, path):
    from benchmarks import field_plot

    labels = {"step": OURS[0], "auto": AUTO, "warm": WARM}
    models = {
        name: {key: row[row.baseline].time / row[label].time for key, label in labels.items()}
        | {"error": row[OURS[0]].error}
        for name, row in rows.items()
    }
    field_plot.draw(models, path)


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", metavar="NAME")
    add("--seed", type=int, default=0, help="of the field models")
    add("--ticks", type=int, help="use only this many of each model's ticks")
    add("--races", type=int, default=5, help="of each small QP, with times pooled (%(default)s)")
    add("--qp-data", type=Path, metavar="FOLDER", help="race the QP sequences in these .npz files")
    add("--plot", type=Path, metavar="FILE", help="draw the speed-ups")
    add("--peers", action="store_true", help="add CVXPYgen, called directly, on the small QPs")
    codegen.add_build_options(parser)
    add_limit_options(parser, seconds=20)
    args = parser.parse_args()
    names = list(SEQUENCES if args.qp_data else MODELS)
    args.only = args.only or names
    if unknown := [name for name in args.only if name not in names]:
        parser.error(f"no model named {', '.join(unknown)}: choose from {', '.join(names)}")
    if args.qp_data and not args.qp_data.is_dir():
        parser.error(f"{args.qp_data} is not a folder")
    if args.seed < 0:
        parser.error("--seed must not be negative")
    if args.races < 1:
        parser.error("--races must be at least 1")
    if args.ticks is not None and args.ticks < 2:
        parser.error("--ticks must be at least 2")
    if args.peers and not find_spec("cvxpygen"):
        parser.error('cvxpygen not found: pip install -e ".[benchmarks]"')
    return args


def main():
    args = parse_arguments()
    report.print_machine(
        *filter(find_spec, ("highspy", "piqp")), *(["cvxpygen"] if args.peers else [])
    )
    print("QP sequences." if args.qp_data else f"Field models, seed {args.seed}.")
    rows = {}
    for name in args.only:
        print(f"measuring {name}", file=sys.stderr)
        rows[name] = measure(name, args)
    field_tables.print_all(rows)
    if args.plot:
        plot(rows, args.plot)
    if any(row.failure or any(row[label].failure for label in OURS) for row in rows.values()):
        sys.exit("The tracker did not finish every model.")


if __name__ == "__main__":
    main()
