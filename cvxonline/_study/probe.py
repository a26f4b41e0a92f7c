"""All that a study reads from inside a tracker."""

from collections.abc import Sequence
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxonline._api.results import Step
from cvxonline._api.tracker import Tracker
from cvxonline._arrays import Array
from cvxonline._audit.auditor import MoveErrors
from cvxonline._model.layout import Point

# A violation below this share of the point's largest entry is a solver's tolerance.
_STUDY_FEASIBILITY = 1e-7
_LARGEST_DENSE_HESSIAN = 500


class Observation(NamedTuple):
    """What one tick shows without its minimiser. It holds none of the tick's parameters."""

    start: Array  # where the first step began
    x: Array
    mu: float
    L: float
    moves: list[MoveErrors]
    jumps: list[float]  # from where the step before ended to where each began
    slope: float
    objective: float
    violation: float
    is_feasible: bool
    error_bound: float
    time: float


class Probe:
    def __init__(self, tracker: Tracker) -> None:
        self.tracker, plan = tracker, tracker._plan
        self._model, self.reference = plan.model, plan.reference
        self.layout, self.sign = plan.model.layout, plan.model.sign
        self.beyond_the_paper = plan.options.beyond_the_paper()
        if tracker._engine.solves_outright and not self.beyond_the_paper:
            self.beyond_the_paper = ["the minimiser itself, since g is linear"]
        self.has_black_box = plan.options.has_black_box
        self.parameters, self.has_feedback = plan.model.parameters, bool(plan.model.feedback)

    @property
    def starting_point(self) -> dict[Any, Array]:
        return dict(Point(self.layout, self.tracker._x0))

    @property
    def newton_is_affordable(self) -> bool:
        g = self.tracker._plan.g
        return g.size <= _LARGEST_DENSE_HESSIAN and not g.is_linear

    def has_model_of(self, other: "Probe") -> bool:
        return (
            self._model.problem is other._model.problem
            or self.tracker._fingerprint == other.tracker._fingerprint
        )

    def values(self, step: Step) -> list[Any]:
        """Return the tick's own copies of the parameters. An unchanged one is the same object."""
        return [step._record.tick.data[source] for source in self._model.inputs]

    def iterate(self, step: Step) -> Array:
        return step._record.state.x

    def footprint(self, step: Step, before: Step | None) -> int:
        """Estimate the bytes that keeping a step costs, on top of keeping the one before."""
        tick, state, moves, *_ = step._record
        shared = {} if before is None else before._record.tick.data
        sources = self._model.inputs
        fresh = [tick.data[s] for s in sources if tick.data[s] is not shared.get(s)]
        return 8 * sum(value.size for value in fresh) + 4 * len(moves) * state.x.nbytes

    def observe(self, step: Step) -> Observation:
        record, auditor = step._record, self.tracker._auditor
        tick, x = record.tick, record.state.x
        is_covered = not (self.beyond_the_paper or self.has_black_box)
        moves = record.moves if is_covered else record.moves[-1:]
        ends = [moves[0].x, *(move.z for move in moves)]
        # The prox's centre gives a scale even where the point is 0.
        size = max(np.abs(x).max(), np.abs(moves[-1].y).max() / 1000 if moves[-1].is_plain else 0.0)
        is_feasible = step.violation <= _STUDY_FEASIBILITY * size
        mu, L = auditor.plan.constants(tick.data) if is_covered else (nan, nan)
        return Observation(
            start=moves[0].x,
            x=x,
            mu=mu,
            L=L,
            moves=[auditor.errors(tick, move) for move in moves],
            jumps=[float(np.linalg.norm(move.x - end)) for move, end in zip(moves, ends)],
            slope=auditor.slope(record) if is_covered and is_feasible and mu else inf,
            objective=step.objective,
            violation=step.violation,
            is_feasible=bool(is_feasible),
            error_bound=step.error_bound,
            time=step.time,
        )


def are_equal(values: Sequence[Any], others: Sequence[Any]) -> bool:
    return all(
        a is b or (not (a != b).nnz if sp.issparse(a) else np.array_equal(a, b))
        for a, b in zip(values, others)
    )
