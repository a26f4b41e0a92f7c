"""Gather an entry's ticks and their re-solves into a `Run`."""

from collections.abc import Iterable
from math import inf, nan
from typing import Any

import numpy as np

from cvxonline._api.paths import STATUS, Failure, Paths, failed_status
from cvxonline._api.results import Step
from cvxonline._arrays import Array, norm
from cvxonline._errors import Error, warn
from cvxonline._solvers.whole.reference import Solved
from cvxonline._study.bounds import Bounds
from cvxonline._study.probe import Observation, Probe
from cvxonline._study.resolver import Accuracy
from cvxonline._study.results import Run
from cvxonline._study.series import ReferencePaths

_BLACK_BOX = "The re-solves leave out the black-box cost, so error and regret ignore it."


class RunBuilder:
    def __init__(self, probe: Probe, accuracy: Accuracy) -> None:
        self._probe, self._accuracy, self._count = probe, accuracy, 0
        self._failures: list[Failure] = []
        # Each is keyed by the tick's index. A tick may have been stepped and yet not solved.
        self._seen: dict[int, Observation] = {}
        self._solved: dict[int, Solved] = {}
        self._minimisers: dict[int, Array] = {}
        if probe.has_black_box:
            warn(_BLACK_BOX)

    def add(self, step: Step, solved: Solved | Error) -> None:
        seen = self._seen[self._count] = self._probe.observe(step)
        if isinstance(solved, Error):
            self.add_failure(solved)
            return
        self._solved[self._count] = solved
        best = self._minimisers[self._count] = self._probe.layout.pack(solved.point)
        self._count += 1
        self._accuracy.note(self, self._count, step, best, seen.error_bound)

    def add_failure(self, error: Error) -> None:
        self._count += 1
        self._failures.append(Failure(self._count, error))

    def finish(self) -> Run:
        probe, seen, solved, minimisers = self._probe, self._seen, self._solved, self._minimisers
        bounds = Bounds(
            [seen[i] for i in solved],
            list(minimisers.values()),
            [i + 1 for i in solved],
            probe.exclusion,
            probe.is_scheduled,
        )

        def stepped(values: Iterable[Any]) -> Array:
            return self._spread(seen, values)

        def compared(values: Iterable[Any]) -> Array:
            return self._spread(solved, values)

        gaps = probe.sign * np.array([seen[i].objective - solved[i].objective for i in solved])
        gaps[~np.isfinite(gaps)] = inf  # outside an atom's domain
        reference = probe.paths(ReferencePaths, self._points(minimisers))
        reference.objective = compared(solution.objective for solution in solved.values())
        reference.accuracy = self._accuracy.distance
        status = np.empty(self._count, STATUS)
        for tick, error in self._failures:
            status[tick - 1] = failed_status(error)
        status[list(seen)] = [o.status for o in seen.values()]
        first = next(iter(minimisers.values()), None)
        return Run(
            error=compared(bounds.error),
            drift=compared(bounds.drift),
            gradient_error=stepped(o.moves[-1].gradient_error for o in seen.values()),
            prox_error=stepped(o.moves[-1].prox_error for o in seen.values()),
            prox_precision=stepped(o.moves[-1].precision for o in seen.values()),
            step_size=stepped(o.moves[-1].alpha for o in seen.values()),
            contraction=compared(bounds.contraction),
            objective=stepped(o.objective for o in seen.values()),
            violation=stepped(o.violation for o in seen.values()),
            infeasible=stepped(not o.is_feasible for o in seen.values()) == 1,
            regret=compared(np.cumsum(gaps)),
            error_bound=stepped(o.error_bound for o in seen.values()),
            bound=compared(bounds.lemma_1),
            cumulative_bound=compared(bounds.theorem_1),
            asymptotic_bound=bounds.theorem_2,
            regret_bound=compared(np.minimum(bounds.theorem_3, bounds.theorem_4)),
            tick_time=stepped(o.time for o in seen.values()),
            solve_time=compared(solution.time for solution in solved.values()),
            reference=reference,
            failures=self._failures,
            unmet=bounds.unmet,
            status=status,
            prox_iters=stepped(o.iterations for o in seen.values()),
            dates=probe.table.dates if probe.table else None,
            start=probe.start_name,
            start_error=nan if first is None or probe.is_batch else norm(probe.start - first),
            _is_batch=probe.is_batch,
            _paths=probe.paths(Paths, self._points({i: o.x for i, o in seen.items()})),
            _remarks=[_BLACK_BOX] * probe.has_black_box + [*probe.idle_options.values()],
        )

    def _spread(self, indices: Iterable[int], values: Iterable[Any]) -> Array:
        """Return one entry for each tick, with NaN at those that have no value."""
        entries = np.full(self._count, nan)
        entries[list(indices)] = list(values)
        return entries

    def _points(self, points: dict[int, Array]) -> Array:
        rows = np.full((self._count, self._probe.layout.size), nan)
        for index, x in points.items():
            rows[index] = x
        return rows
