"""A stream that is recorded once with its minimisers, and replayed under any options."""

import pickle
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxonline._arrays import Array
from cvxonline._errors import Error, ParameterError
from cvxonline._model import cloning
from cvxonline._model.internals import VALUE
from cvxonline._study.optional import Progress
from cvxonline._study.probe import Probe
from cvxonline._study.solving import Resolver
from cvxonline._study.study import Ticks, batches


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
    sample: Sample, probe: Probe, ticks: Ticks, executor: Executor | None, progress: bool | None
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


@contextmanager
def leaves_restored(probe: Probe) -> Iterator[None]:
    leaves = [vars(leaf) for leaf in probe.layout.variables + probe.parameters]
    held = [leaf[VALUE] for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in zip(leaves, held):
            leaf[VALUE] = value
