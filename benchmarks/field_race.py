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
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks import peers
from benchmarks.field_models import ClosedLoop, exact
from benchmarks.isolation import Isolated, time_limit_message
from benchmarks.race import SETUP_REPEATS, Result, is_native, median, take_turns
from cvxonline._warm import ticker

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


class Answer(NamedTuple):
    """One tick: the seconds of the call, those of then reading every variable, and the result."""

    seconds: float
    reading: float
    point: dict
    status: str | None
    is_native: bool


@dataclass
class Judged(Result):
    """A Result with verdicts. ``wrong`` leaves out the ticks that admitted to being capped."""

    wrong: int = 0
    capped: int = 0
    timed_out: bool = False
    times_with_reading: list = field(default_factory=list)

    def add_times(self, answers):
        self.times += [answer.seconds for answer in answers]
        self.times_with_reading += [answer.seconds + answer.reading for answer in answers]
        self.natives += [answer.is_native for answer in answers]

    @property
    def time_with_reading(self):
        return median(self.times_with_reading)

    @property
    def worst_error(self):
        return max(self.errors, default=math.nan)

    @property
    def is_accurate(self):
        is_sound = bool(self.times) and (self.timed_out or not self.failure)
        return is_sound and self.wrong <= (1 - ACCURATE_SHARE) * len(self.errors)


@dataclass
class Setup(Result):
    """``times`` run to the end of the first tick, and ``preparations`` to its start."""

    preparations: list = field(default_factory=list)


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
        result.add_times(answers[label][1:])
        for k, answer in enumerate(answers[label]):
            result.errors.append(judge.error(k, answer.point))
            if answer.status == "capped":
                result.capped += 1
            else:
                result.wrong += judge.is_wrong(k, answer.point)
    return results


def race_again(course, methods, ticks, results):
    """Add the times of one more race, in new processes, for the methods that finished the first."""
    finished = {label: method for label, method in methods.items() if not results[label].failure}
    has_started = set()
    for label, turn in take_turns(course, partial(_turns, ticks=ticks), finished, results):
        if label in has_started:
            results[label].add_times(turn)
        has_started.add(label)


def warm_natives(course, prepare, ticks):
    """Which ticks but the first `method="warm"` does in C. It returns no step, so this replays."""
    with course.isolate(_warm_natives, prepare, ticks) as natives:
        return list(natives)[1:]


def fastest_accurate(results, labels):
    """The label of the fastest accurate method, else of the one least often wrong, else None."""

    def rank(label):
        result = results[label]
        share_wrong = 0 if result.is_accurate else result.wrong / len(result.errors)
        return not result.is_accurate, share_wrong, result.time

    return min((label for label in labels if results[label].times), key=rank, default=None)


def race_setups(course, methods, values):
    """Map each label to the times of preparing its method and taking a tick, on new problems."""
    results, setups = {label: Setup() for label in methods}, partial(_setups, values=values)
    for label, (prepared, ticked) in take_turns(course, setups, methods, results):
        results[label].preparations.append(prepared)
        results[label].times.append(ticked)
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
        point = arrays = None  # freeing the last answer is no part of this tick
        start = perf_counter()
        point = tick(values)
        ticked = perf_counter()
        arrays = {name: point[name] for name in names}
        read = perf_counter()
        if any(array is None for array in arrays.values()):
            raise RuntimeError(f"no answer at tick {k + 1}")
        yield ticked - start, read - ticked, {name: np.array(arrays[name]) for name in names}, point


def _with_statuses(turn):
    """Reading one may prove a bound, which between two ticks would empty the processor's caches."""
    return [
        Answer(*first, getattr(point, "status", None), is_native(point)) for *first, point in turn
    ]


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
        tick = prepare(problem)
        prepared = perf_counter()
        tick(values)
        yield prepared - start, perf_counter() - start


def _warm_natives(course, prepare, ticks):
    _quieten()
    tick, steps, compile_tracker = prepare(course.problem()), [], ticker.SolvingTracker

    def watched(*args):
        tracker = compile_tracker(*args)

        def step():
            steps.append(tracker.step())
            return steps[-1]

        return mock.Mock(wraps=tracker, step=step)

    with mock.patch.object(ticker, "SolvingTracker", watched):
        for values in ticks:
            steps.clear()
            tick(values)
            yield any(map(is_native, steps))


def _drive(course, prepare, length):
    _quieten()
    loop = course.build()
    yield _summary(loop.run(prepare(loop.problem), length))
