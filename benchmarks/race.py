"""Time several methods on one stream of ticks, and measure their errors at the same ticks.

Each method has a process of its own. They take turns, a round of ticks at a time, so that a
slow spell of the machine falls on all of them.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter

import numpy as np

import cvxonline as co
from benchmarks import peers
from benchmarks.by_hand import BY_HAND
from benchmarks.isolation import Isolated
from benchmarks.workloads import DRIFTS, WORKLOADS

WARM_UP_TICKS = 200
RESOLVE_WARM_UP_TICKS = 2
SETUP_REPEATS = 3


@dataclass(frozen=True)
class Course:
    """A workload's ticks: a warm-up, then rounds, each ending in a few sampled ticks."""

    name: str
    seed: int
    scale: int
    ticks: int
    seconds: float
    gib: float
    drift: str = "sinusoids"

    @property
    def round_length(self):
        return min(self.ticks, max(100 // self.scale, 10))

    @property
    def rounds(self):
        return self.ticks // self.round_length

    @property
    def samples(self):
        return min(self.round_length, 4 if self.scale == 1 else 1)

    def workload(self):
        return WORKLOADS[self.name](self.seed, self.scale, DRIFTS[self.drift])

    def problem(self):
        return self.workload()[0]

    def isolate(self, generator, *args):
        return Isolated(generator, self, *args, seconds=self.seconds, gib=self.gib)


@dataclass(frozen=True)
class Method:
    """``prepare(problem)`` returns the tick. A slow re-solver runs only around the samples."""

    prepare: Callable
    every_tick: bool = True


@dataclass
class Result:
    """What one method did. A figure is NaN if the method ended before giving it."""

    times: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    failure: str | None = None
    natives: list = field(default_factory=list)  # for each tick, whether it was done in C

    @property
    def time(self):
        return median(self.times)

    @property
    def native_share(self):
        return float(np.mean(self.natives)) if self.natives else math.nan

    @property
    def p99(self):
        return np.percentile(self.times, 99) if self.times else math.nan

    @property
    def error(self):
        return median(self.errors)


def median(values):
    return float(np.median(values)) if values else math.nan


def tracker_tick(problem, **options):
    return co.compile(problem, **options).step


def is_native(point):
    return getattr(point, "is_native", False)


def flatten(point, problem):
    return np.concatenate([np.ravel(point[name]) for name in sorted(problem.var_dict)])


def relative_error(x, minimiser):
    return np.linalg.norm(x - minimiser) / np.linalg.norm(minimiser)


def find_minimisers(course):
    """The minimiser at each sampled tick, and a remark if Clarabel could not supply them all."""
    with course.isolate(_minimisers, peers.accurate_resolve) as clarabel:
        minimisers = list(clarabel)
    if not clarabel.failure:
        return minimisers, None
    with course.isolate(_minimisers, partial(_converged_by_hand, name=course.name)) as by_hand:
        minimisers = list(by_hand)
    outcome = by_hand.failure or "converged"
    return minimisers, f"Clarabel: {clarabel.failure}; the hand-written step, repeated: {outcome}"


def take_turns(course, generator, methods, results):
    """Yield (label, item) from ``generator(course, method)`` for each method in turn, to the end.

    Why a method ended early is written to its entry in ``results``.
    """
    with contextlib.ExitStack() as stack:
        runners = {
            label: stack.enter_context(course.isolate(generator, method))
            for label, method in methods.items()
        }
        while runners:
            for label, runner in list(runners.items()):
                if (item := next(runner, None)) is None:
                    results[label].failure = runners.pop(label).failure
                else:
                    yield label, item


def race(course, methods, minimisers):
    """Map each method's label to its Result."""
    results = {label: Result() for label in methods}
    for label, (times, natives, points) in take_turns(course, _rounds, methods, results):
        result = results[label]
        result.times += times
        result.natives += natives
        result.errors += map(relative_error, points, minimisers[len(result.errors) :])
    return results


def race_setups(course):
    """Time, on new problems, compiling, compiling with a first tick, and CVXPY's first solve."""
    compiles, first_ticks, first_solves = Result(), Result(), Result()
    with course.isolate(_compiles) as ours, course.isolate(_first_solves) as theirs:
        for _ in range(SETUP_REPEATS):
            for compiled, ticked in itertools.islice(ours, 1):
                compiles.times.append(compiled)
                first_ticks.times.append(ticked)
            first_solves.times += itertools.islice(theirs, 1)
    compiles.failure, first_solves.failure = ours.failure, theirs.failure
    return {"compile": compiles, "first tick": first_ticks, "first solve": first_solves}


def _converged_by_hand(problem, name):
    step = BY_HAND[name](problem)

    def solve(values):
        x = flatten(step(values), problem)
        while True:
            point = step(values)
            previous, x = x, flatten(point, problem)
            if relative_error(previous, x) < 1e-11:
                return point

    return solve


def _minimisers(course, prepare):
    problem, ticks = course.workload()
    solve = prepare(problem)
    ticks = itertools.islice(ticks, WARM_UP_TICKS, None)
    length = course.round_length
    for _ in range(course.rounds):
        for values in itertools.islice(ticks, length - course.samples, length):
            yield flatten(solve(values), problem)


def _rounds(course, method):
    problem, ticks = course.workload()
    tick = method.prepare(problem)
    for values in itertools.islice(ticks, WARM_UP_TICKS):
        if method.every_tick:
            tick(values)
    for _ in range(course.rounds):
        batch = list(itertools.islice(ticks, course.round_length))
        if not method.every_tick:
            for values in batch[: -course.samples][-RESOLVE_WARM_UP_TICKS:]:
                tick(values)
            batch = batch[-course.samples :]
        times, natives, points = [], [], []
        for k, values in enumerate(batch, -len(batch)):
            start = perf_counter()
            point = tick(values)
            times.append(perf_counter() - start)
            natives.append(is_native(point))
            if k >= -course.samples:
                points.append(flatten(point, problem))
        yield times, natives, points


def _compiles(course):
    while True:
        problem, ticks = course.workload()
        values = next(ticks)
        start = perf_counter()
        tracker = co.compile(problem)
        compiled = perf_counter()
        tracker.step(values)
        yield compiled - start, perf_counter() - start


def _first_solves(course):
    peers.silence_cvxpy()
    while True:
        problem, _ = course.workload()
        ignore_dpp = peers.outgrows_dpp(problem)
        start = perf_counter()
        problem.solve(ignore_dpp=ignore_dpp)
        yield perf_counter() - start
