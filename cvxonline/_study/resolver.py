"""The reference's re-solves, here or on an executor, and how far they can be trusted."""

import pickle
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import cached_property, lru_cache
from typing import Any

from cvxonline._api.results import Step
from cvxonline._arrays import Array, norm
from cvxonline._errors import Error, attempted
from cvxonline._solvers.whole.reference import Reference, Solved
from cvxonline._step.state import Record, State

_MOST_TASKS = 32
# Two methods that agree to some distance are each taken to be right to this many times that.
_AGREEMENT = 10.0


class Resolver:
    def __init__(self, reference: Reference, executor: Executor | None) -> None:
        self._reference, self._executor = reference, executor

    def solve(self, ticks: Sequence[list[Any]]) -> Iterator[Solved | Error]:
        """Yield each tick's solution, or the error that says why it has none."""
        if self._executor is None:
            yield from (attempted(self._reference.solve, values) for values in ticks)
            return
        size = len(ticks) // _MOST_TASKS + 1
        futures = [
            self._executor.submit(_solve_some, self._pickled, ticks[first : first + size])
            for first in range(0, len(ticks), size)
        ]
        try:
            for future in futures:
                yield from future.result()
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self._reference)


def _solve_some(pickled: bytes, ticks: Sequence[list[Any]]) -> list[Solved | Error]:
    return [attempted(_unpickled(pickled).solve, values) for values in ticks]


@lru_cache(maxsize=1)
def _unpickled(pickled: bytes) -> Reference:
    """A worker keeps the model, so that CVXPY compiles it once and the times stay fair."""
    return pickle.loads(pickled)


class Accuracy:
    """About how far the re-solves of one stream are from the true minimisers.

    It is the largest error that can be proved of a few of them. Where that is more, it is taken to
    be a converged solver's, or less if some entry agrees with them better than that.
    """

    def __init__(self) -> None:
        self._proved = self._likely = self._shown = 0.0
        self._next_tick, self._worst = 1, dict[Any, float]()

    @property
    def distance(self) -> float:
        agreed = _AGREEMENT * min(self._worst.values(), default=0.0)
        return min(self._proved, max(min(self._likely, agreed), self._shown))

    def note(self, entry: Any, number: int, step: Step, minimiser: Array, bound: float) -> None:
        """An error beyond the step's own `bound` shows that the re-solve is off."""
        error = norm(step._x - minimiser)
        self._worst[entry] = max(self._worst.get(entry, 0.0), error)
        self._shown = max(self._shown, error - bound)  # which a bound of NaN leaves as it is
        if number < self._next_tick and not error - bound > self._proved:
            return
        self._next_tick = max(self._next_tick, 2 * number)
        auditor, record = step._auditor, Record(step._record.tick, State(minimiser))
        self._proved = max(self._proved, auditor.error_bound(record, 0.0))
        self._likely = max(self._likely, auditor.auto_distance(record))
