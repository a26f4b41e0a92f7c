"""Record a stream once with its minimisers, then time and score sets of options on it."""

import pickle
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, field
from math import floor, inf, log10
from statistics import median
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxonline._api.tracker import compile
from cvxonline._arrays import Array
from cvxonline._errors import Error, ParameterError, unadvised
from cvxonline._model import cloning
from cvxonline._optional import Progress
from cvxonline._study.probe import Probe
from cvxonline._study.resolver import Resolver
from cvxonline._study.stream import batches

# Errors below this share of the minimiser are those of the re-solve, and count as equal.
_TUNING_RESOLUTION = 1e-8
# Sets of options in order of rising cost.
Sweep = list[dict[str, Any]]

_STEPS = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512)
_CAPS = (3, 10, 30)
_TOL_DIGITS = (2, 3, 4, 6, 8)
# Seconds allowed for set-up and a far start before a slow trial is dropped.
_START_UP_SECONDS = 0.3


@dataclass
class Sample:
    problem: cp.Problem
    fixed: dict[str, Any]  # the options of every trial, the starting point among them
    ticks: list[dict[Any, Any]] = field(default_factory=list)  # only the parameters that moved
    minimisers: list[Array] = field(default_factory=list)
    failures: list[Error] = field(default_factory=list)
    most_prox_iters: int = 0

    def pickled(self) -> bytes:
        """Return a copy with leaves of its own, in which a callback is a plain parameter."""
        keyed = {name: list(v.items()) for name, v in self.fixed.items() if isinstance(v, Mapping)}
        ticks = [list(tick.items()) for tick in self.ticks]
        problem, fixed, keyed, ticks = cloning.clone([self.problem, self.fixed, keyed, ticks])
        fixed |= {name: dict(pairs) for name, pairs in keyed.items()}
        copy = Sample(problem, fixed, list(map(dict, ticks)), self.minimisers)
        # Pickling children first keeps a deep tree from exhausting the stack.
        return pickle.dumps((cloning.nodes(problem), copy))

    @staticmethod
    def unpickled(pickled: bytes) -> "Sample":
        return pickle.loads(pickled)[1]


def record(
    sample: Sample,
    probe: Probe,
    ticks: Iterable[Any],
    executor: Executor | None,
    progress: bool | None,
) -> None:
    """Fill a sample. A tracker steps through the ticks, since a generator may read `x.value`."""
    resolver = Resolver(probe.reference, executor)
    last: list[Any] = [None] * len(probe.parameters)
    with closing(Progress(progress, None, "tick")) as bar:
        for batch in batches([probe], ticks):
            steps = [step for (step,) in batch if not isinstance(step, Error)]
            sample.failures += [error for (error,) in batch if isinstance(error, Error)]
            problems = [probe.values(step) for step in steps]
            for solved, values, step in zip(resolver.solve(problems), problems, steps):
                bar.advance()
                if isinstance(solved, Error):
                    sample.failures.append(solved)
                    continue
                moved = zip(probe.parameters, values, last)
                sample.ticks.append({p: new for p, new, old in moved if new is not old})
                sample.minimisers.append(probe.layout.pack(solved.point))
                sample.most_prox_iters = max(sample.most_prox_iters, step.prox_iters)
                last = values
    if sample.failures and not sample.ticks:
        raise sample.failures[0]
    if len(sample.ticks) < 2:
        raise ParameterError(
            f"tune needs at least 2 good ticks, and 50 or more are better. Got {len(sample.ticks)}."
        )


class Trial(NamedTuple):
    """One set of options, measured over the last three quarters of the sample."""

    options: dict[str, Any]
    time: float  # nine ticks in ten took no more seconds than this
    error: float  # the mean distance to the minimiser
    violation: float  # the largest


def resolution(sample: Sample) -> float:
    return _TUNING_RESOLUTION * _size(sample)


def sweeps(sample: Sample, newton_is_affordable: bool) -> tuple[list[Sweep], list[Sweep]]:
    """Return those that tend to reach full accuracy soonest, and then the others."""
    fixed = sample.fixed
    converges = "tol" in fixed or "time_limit" in fixed
    counts = [{}] if converges or "steps" in fixed else [{}, *({"steps": n} for n in _STEPS[1:])]

    def with_steps(methods: Sequence[dict[str, Any]]) -> list[Sweep]:
        free = [method for method in methods if not method.keys() & fixed.keys()]
        return [[method | count for count in counts] for method in free]

    first = with_steps([{}, *[{"metric": "hessian"}] * newton_is_affordable])
    if not converges and "gradient" not in fixed:  # an estimated gradient never reaches a tol
        exponent = floor(log10(_size(sample)))
        first.append([{"tol": float(f"1e{exponent - digits}")} for digits in _TOL_DIGITS])
    methods: Sweep = [{"predict": 2}, {"predict": 3}, {"accelerate": True}, {"metric": "diagonal"}]
    methods += [{"accelerate": True, "predict": 2}, {"metric": "diagonal", "predict": 2}]
    for cap in _CAPS:
        if cap < sample.most_prox_iters:
            methods += [{"prox_iters": cap}, {"prox_iters": cap, "predict": 2}]
    return first, with_steps(methods)


def run_sweep(sample: Sample | bytes, sweep: Sweep, limit: float) -> list[Trial]:
    """Try the options in turn until one is too slow or fully accurate, or the error stalls."""
    sample = Sample.unpickled(sample) if isinstance(sample, bytes) else sample
    trials: list[Trial] = []
    with unadvised():
        for options in sweep:
            # The default options always finish, so that there is something to report.
            trial = _measure(sample, options, limit if options else inf)
            if trial is not None:
                trials.append(trial)
            if trial is None or trial.time > limit:
                return trials + _try_fewer_steps(sample, trials, options, limit)
            stalled = len(trials) > 2 and trial.error > 0.99 * trials[-3].error
            if trial.error <= resolution(sample) or (stalled and "tol" not in options):
                break
    return trials


def _try_fewer_steps(
    sample: Sample, trials: list[Trial], over: dict[str, Any], limit: float
) -> list[Trial]:
    """Try the number of steps that should just fit, short of the number that did not."""
    fitting = [trial for trial in trials if trial.time <= limit]
    if not fitting or "steps" not in over:
        return []
    steps = fitting[-1].options.get("steps", 1)
    more = min(int(steps * limit / fitting[-1].time), over["steps"] - 1)
    trial = _measure(sample, over | {"steps": more}, limit) if more > 1.1 * steps else None
    return [] if trial is None else [trial]


def _measure(sample: Sample, options: dict[str, Any], limit: float) -> Trial | None:
    """Return None for options that fail at some tick, or are far over the limit."""
    warm_up, spent = max(len(sample.ticks) // 4, 1), 0.0
    times, errors, violation = [], [], 0.0
    try:
        probe = Probe(compile(sample.problem, **sample.fixed, **options))
        for count, (values, minimiser) in enumerate(zip(sample.ticks, sample.minimisers), 1):
            step = probe.tracker.step(values)
            spent += step.time * (count > 1)
            if spent > _START_UP_SECONDS + 4 * limit * count:
                return None
            if count > warm_up:
                times.append(step.time)
                errors.append(np.linalg.norm(probe.iterate(step) - minimiser))
                violation = max(violation, step.violation)
                if len(times) == 7 and median(times) > 2 * limit:
                    return None
    except Error:
        return None
    time = float(np.quantile(times, 0.9, method="lower"))
    return Trial(options, time, float(np.mean(errors)), violation)


def _size(sample: Sample) -> float:
    return float(np.mean([np.linalg.norm(x) for x in sample.minimisers])) or 1.0
