"""The field benchmark's tables. ``rows`` maps a model's name to its Row."""

import math
import textwrap
from dataclasses import dataclass, field
from functools import partial

from benchmarks.accuracy import RELATIVE_SLACK, RELATIVE_TOL
from benchmarks.codegen import GENERATED
from benchmarks.field_models import SMALL_QPS
from benchmarks.field_race import ACCURATE_SHARE, Drive, Judged, Setup
from benchmarks.kept_solvers import KEPT
from benchmarks.peers import CVXPY_SOLVERS, WRONG_KIND
from benchmarks.race import median
from benchmarks.report import (
    error,
    microseconds,
    milliseconds,
    number,
    percent,
    print_columns,
    print_table,
)

WARM, WARM_DUALS = '`method="warm"`', '`method="warm"` and duals'
AUTO = '`tol="auto"`'
TRACKERS = ("default step", "`tol`", AUTO)
OURS = (*TRACKERS, WARM, WARM_DUALS)
ACCURATE = OURS[1:]
SOLVERS = (*CVXPY_SOLVERS, "HIGHS")
DAQP = "`daqp.solve`"
NO_COST = 1e-6  # a closed loop that costs less has only rounding, and so no relative excess
LEGEND = (
    "Times are medians over all ticks but the first. An error is |x - x*| over the median |x*|, and"
    f" `tol` is {RELATIVE_TOL:g} of that size. A tick is wrong if it is further than `tol` from x*,"
    f" and also worse by a relative {RELATIVE_SLACK:g} in objective or feasibility. The baseline is"
    f" CVXPY's fastest warm re-solve that is right on {ACCURATE_SHARE:.0%} of the ticks, and the"
    " peer is the fastest such solver called by hand. A method that ended early has the figures of"
    " the ticks that it reported. A step and CVXPYgen make a variable's array only when it is read,"
    ' so a figure marked "read" adds, on both sides, the time to read every variable. "Native" is'
    " the share of the timed ticks that were done in C."
)


@dataclass
class Row:
    """All that was measured on one model. Its three choices are labels in ``results``."""

    ticks: int = 0
    results: dict = field(default_factory=dict)
    baseline: str | None = None
    peer: str | None = None
    generated: str | None = None
    setups: dict = field(default_factory=dict)
    drives: dict = field(default_factory=dict)
    failure: str | None = None

    def __getitem__(self, label):
        return self.results.get(label) or Judged(failure=self.failure)


def print_all(rows):
    print(LEGEND)
    for label in OURS:
        _print(f"The tracker: {label}", rows, partial(_ours, label=label))
    small = {name: row for name, row in rows.items() if name in SMALL_QPS}
    generated = {name: row for name, row in rows.items() if GENERATED[0] in row.results}
    _print("The small QPs", small, _small)
    _print("The baseline", rows, _baseline)
    _print("The peer: a kept solver, with no input checks", rows, _peer)
    _print(f"{DAQP} by hand", {name: r for name, r in rows.items() if DAQP in r.results}, _daqp)
    _print("CVXPYgen called directly, with no input checks", generated, _generated)
    _print("Compiling alone, against the baseline's first solve", rows, _compiling)
    _print("Compiling and a first tick, against the baseline's first solve", rows, _setup)
    _print("Closed loops", {name: row for name, row in rows.items() if row.drives}, _closed_loop)
    for title, entered, labels in (
        ("CVXPY's warm re-solves", rows, SOLVERS),
        ("Kept solvers", rows, KEPT),
        ("CVXPYgen's solvers", generated, GENERATED),
    ):
        heading = f"{title}: median / p99 µs (median error, wrong ticks)"
        _print(heading, entered, partial(_each, labels=labels))
    _print_failures(rows)


def _print(title, rows, columns):
    if rows:
        print_columns(title, rows, lambda _, row: columns(row), "Model")


def _figures(result):
    return {
        "Tick µs": microseconds(result.time),
        "Tick µs, read": microseconds(result.time_with_reading),
        "p99 µs": microseconds(result.p99),
        "Error": error(result.error),
        "Worst error": error(result.worst_error),
    }


def _wrong(result):
    return f"{result.wrong} of {len(result.errors)}" if result.errors else "-"


def _brief(failure):
    return textwrap.shorten(failure or "", 40, placeholder="...")


def _ours(row, label):
    ours, baseline = row[label], row[row.baseline]
    cells = _figures(ours) | {"Native": percent(ours.native_share)}
    if label in ACCURATE:
        cells['Wrong "ok"'] = _wrong(ours)
        cells["Capped"] = percent(ours.capped / len(ours.errors)) if ours.errors else "-"
    return cells | {
        "Baseline µs": microseconds(baseline.time),
        "Speed-up": baseline.time / ours.time,
        "p99 speed-up": baseline.p99 / ours.p99,
        "Failure": _brief(ours.failure),
    }


def _name(row, label):
    if label is None:
        return "none ran"
    return label if row[label].is_accurate else f"{label} (inaccurate)"


def _chosen(row, label):
    return {"Solver": _name(row, label), **_figures(row[label]), "Wrong": _wrong(row[label])}


def _small(row):
    baseline, auto, warm = row[row.baseline], row[AUTO], row[WARM]
    return {
        "Baseline": _name(row, row.baseline),
        "Its µs": microseconds(baseline.time),
        f"{AUTO} µs": microseconds(auto.time),
        f"{AUTO} speed-up": baseline.time / auto.time,
        f"{AUTO} speed-up, read": baseline.time_with_reading / auto.time_with_reading,
        f"{WARM} µs": microseconds(warm.time),
        f"{WARM} speed-up": baseline.time / warm.time,
    }


def _baseline(row):
    return {"Ticks": str(row.ticks), **_chosen(row, row.baseline)}


def _multiples(row, peer):
    return {f"{label} / its time": row[label].time / peer.time for label in OURS}


def _peer(row):
    peer = row[row.peer]
    speed_up = {"Its speed-up": row[row.baseline].time / peer.time}
    return _chosen(row, row.peer) | speed_up | _multiples(row, peer)


def _daqp(row):
    daqp = row[DAQP]
    read = {f"{AUTO} / its time, read": row[AUTO].time_with_reading / daqp.time_with_reading}
    return _figures(daqp) | {"Wrong": _wrong(daqp)} | _multiples(row, daqp) | read


def _generated(row):
    peer = row[row.generated]
    cells = _chosen(row, row.generated)
    cells |= {f"Its time / {label}": peer.time / row[label].time for label in ("`tol`", AUTO, WARM)}
    return cells | {
        f"Its time / {AUTO}, read": peer.time_with_reading / row[AUTO].time_with_reading
    }


def _compiling(row):
    theirs = row.setups.get(row.baseline, Setup()).time
    cells = {"First solve ms": milliseconds(theirs)}
    for label in TRACKERS:
        ours = median(row.setups.get(label, Setup()).preparations)
        cells |= {f"{label} ms": milliseconds(ours), f"{label} / solve": ours / theirs}
    return cells


def _setup(row):
    times = {label: result.time for label, result in row.setups.items()}
    theirs = times.get(row.baseline, math.nan)
    cells = {"First solve ms": milliseconds(theirs)}
    for label in OURS:
        ours = times.get(label, math.nan)
        cells |= {f"{label} ms": milliseconds(ours), f"{label} / solve": ours / theirs}
    return cells


def _closed_loop(row):
    resolve = row.drives["re-solve"]
    cells = {"Accurate re-solve's cost": f"{resolve.cost:.7g}", "Its margin": _margin(resolve)}
    size = abs(resolve.cost) if abs(resolve.cost) > NO_COST else math.nan
    for label in ACCURATE:
        drive = row.drives.get(label, Drive())
        excess = (drive.cost - resolve.cost) / size
        cells[f"{label} cost"] = _brief(drive.failure) or f"{drive.cost:.7g}"
        cells[f"{label} relative excess"] = error(excess)
        cells[f"{label} margin"] = _margin(drive)
    return cells


def _margin(drive):
    """A plant with nothing to keep clear of logs zeros."""
    return number(drive.margin or math.nan)


def _each(row, labels):
    return {label: _summary(row[label]) for label in labels}


def _summary(result):
    if not result.times:
        return _brief(result.failure)
    times = f"{microseconds(result.time)} / {microseconds(result.p99)}"
    return f"{times} ({error(result.error)}, {result.wrong})"


def _print_failures(rows):
    lines = [[name, "reference", row.failure] for name, row in rows.items() if row.failure]
    for name, row in rows.items():
        stages = {"": row.results, ", set-up": row.setups, ", closed loop": row.drives}
        lines += [
            [name, label + stage, outcome.failure]
            for stage, outcomes in stages.items()
            for label, outcome in outcomes.items()
            if outcome.failure not in (None, *WRONG_KIND, f"not run: {row[label].failure}")
        ]
    if lines:
        print_table("Failures", ["Model", "Method", "Why"], lines)
