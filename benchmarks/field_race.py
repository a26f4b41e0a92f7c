"""Race methods over every tick of a field model or a QP sequence, and judge every answer."""

import gc
import itertools
import math
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from time import perf_counter

import numpy as np

from benchmarks import peers
from benchmarks.field_models import ClosedLoop, exact
from benchmarks.isolation import Isolated, time_limit_message
from benchmarks.race import SETUP_REPEATS, Result, take_turns

TURN_TICKS = 20
TURN_SECONDS = 0.5  # so that a slow method has reported some ticks when its time runs out
ACCURATE_SHARE = 0.95  # of a peer's ticks must be right


@dataclass(frozen=True)
class FieldCourse:
    """``build()`` returns a new ``ClosedLoop``, or a new problem and its ticks."""

    build: Callable
    seconds: float
    gib: float

    def problem(self):
        model = self.build()
        return model.problem if isinstance(model, ClosedLoop) else model[0]

    def isolate(self, generator, *args):
        return Isolated(generator, self, *args, seconds=self.seconds, gib=self.gib)


@dataclass
class Judged(Result):
    """A Result with verdicts. ``wrong`` leaves out the ticks that admitted to being capped."""

    wrong: int = 0
    capped: int = 0
    timed_out: bool = False

    @property
    def worst_error(self):
        return max(self.errors, default=math.nan)

    @property
    def is_accurate(self):
        is_sound = bool(self.times) and (self.timed_out or not self.failure)
        return is_sound and self.wrong <= (1 - ACCURATE_SHARE) * len(self.errors)


@dataclass
class Drive:
    """A closed loop's total stage cost and least safety margin."""

    cost: float = math.nan
    margin: float = math.nan
    failure: str | None = None


@dataclass
class Reference:
    """The ticks, their minimisers, and the closed loop that they came from, if one did."""

    ticks: list = field(default_factory=list)
    minimisers: list = field(default_factory=list)
    drive: Drive | None = None
    failure: str | None = None


def find_reference(course, length):
    with course.isolate(_reference, length) as solves:
        return next(solves, None) or Reference(failure=solves.failure)


def race(course, methods, ticks, judge):
    """Map each label to its Judged. The first tick is judged, but its time counts as set-up."""
    results = {label: Judged() for label in methods}
    answers = {label: [] for label in methods}
    for label, turn in take_turns(course, partial(_turns, ticks=ticks), methods, results):
        answers[label] += turn
    for label, result in results.items():
        result.timed_out = result.failure == time_limit_message(course.seconds)
        result.times = [seconds for seconds, _, _ in answers[label][1:]]
        for k, (_, point, status) in enumerate(answers[label]):
            result.errors.append(judge.error(k, point))
            if status == "capped":
                result.capped += 1
            else:
                result.wrong += judge.is_wrong(k, point)
    return results


def fastest_accurate(results, labels):
    """The label of the fastest accurate method, else of the one least often wrong, else None."""

    def rank(label):
        result = results[label]
        share_wrong = 0 if result.is_accurate else result.wrong / len(result.errors)
        return not result.is_accurate, share_wrong, result.time

    return min((label for label in labels if results[label].times), key=rank, default=None)


def race_setups(course, methods, values):
    """Map each label to the times of preparing its method and taking a tick, on new problems."""
    results = {label: Result() for label in methods}
    for label, seconds in take_turns(course, partial(_setups, values=values), methods, results):
        results[label].times.append(seconds)
    return results


def drive(course, prepare, length):
    """Run the closed loop on a method's own answers."""
    with course.isolate(_drive, prepare, length) as loop:
        return next(loop, None) or Drive(failure=loop.failure)


def _quieten():
    """Keep warnings, and what solvers print, out of the tables."""
    peers.silence_cvxpy()
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def _summary(trace):
    return Drive(float(sum(trace.costs)), float(min(trace.margins)))


def _reference(course, length):
    model = course.build()
    if isinstance(model, ClosedLoop):
        trace = model.run(partial(exact, model.problem), length)
        yield Reference(trace.ticks, trace.points, _summary(trace))
    else:
        problem, ticks = model
        yield Reference(ticks[:length], [exact(problem, tick) for tick in ticks[:length]])


def _answers(problem, prepare, ticks):
    tick, names = prepare(problem), list(problem.var_dict)
    for k, values in enumerate(ticks):
        start = perf_counter()
        point = tick(values)
        seconds = perf_counter() - start
        arrays = {name: point[name] for name in names}
        if any(array is None for array in arrays.values()):
            raise RuntimeError(f"no answer at tick {k + 1}")
        yield seconds, {name: np.array(arrays[name]) for name in names}, point


def _with_statuses(turn):
    """Reading one may prove a bound, which between two ticks would empty the processor's caches."""
    return [(*answer, getattr(point, "status", None)) for *answer, point in turn]


def _turns(course, prepare, ticks):
    _quieten()
    answers = _answers(course.problem(), prepare, ticks)
    # The other processes may still be starting, so this turn is not timed.
    yield _with_statuses([next(answers)])
    gc.collect()  # nor is the set-up's garbage a later tick's cost
    while True:
        turn, deadline = [], perf_counter() + TURN_SECONDS
        for answer in itertools.islice(answers, TURN_TICKS):
            turn.append(answer)
            if perf_counter() > deadline:
                break
        if not turn:
            return
        yield _with_statuses(turn)


def _setups(course, prepare, values):
    _quieten()
    for _ in range(SETUP_REPEATS):
        problem = course.problem()
        start = perf_counter()
        prepare(problem)(values)
        yield perf_counter() - start


def _drive(course, prepare, length):
    _quieten()
    loop = course.build()
    yield _summary(loop.run(prepare(loop.problem), length))
