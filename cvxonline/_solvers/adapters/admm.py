"""What OSQP and SCS share: runs of ADMM, between which its penalty is adapted.

The solvers' own adaptation is state that a warm start could not restore, and under a low cap it
never happens. So it is done here, by balancing the primal and dual residuals.
"""

from typing import Annotated, NamedTuple

import numpy as np

from cvxonline._arrays import largest
from cvxonline._declarations import Between
from cvxonline._solvers.deadline import Pace, is_late
from cvxonline._solvers.program import Answer, Claim, Program, Request, Structure, no_answer

# The weight of ADMM's proximal term. An auxiliary has no other curvature, and at the solvers'
# default of 1e-6 their unpivoted factorisations leave residuals stuck near 1e-10.
PROXIMAL_WEIGHT = 1e-3
_SHORTEST_RUN, _LONGEST_INTERVAL = 20, 1600
# A run that SIGINT stopped is repeated. Under a stream of signals, another solver takes over.
_MOST_INTERRUPTIONS = 5
_BALANCED, _LARGEST_CHANGE, _PENALTY_RANGE = 3.0, 30.0, 1e4


class Penalty(NamedTuple):
    """The penalty, the iterations since it was last reviewed, and those between reviews."""

    value: Annotated[float, Between(1 / _PENALTY_RANGE, _PENALTY_RANGE)] = 1.0
    age: Annotated[float, Between(0, _LONGEST_INTERVAL)] = 0
    interval: Annotated[float, Between(1, _LONGEST_INTERVAL)] = 50

    def after(self, answer: Answer, imbalance: float) -> "Penalty":
        """Each change doubles the interval, so that the penalty settles."""
        if answer.claim == Claim.SOLVED:
            return Penalty(self.value)
        if self.age + answer.iterations < self.interval:
            return Penalty(self.value, self.age + answer.iterations, self.interval)
        if not (imbalance < 1 / _BALANCED or imbalance > _BALANCED):
            return Penalty(self.value, 0, self.interval)
        value = self.value * min(max(imbalance, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        value = min(max(value, 1 / _PENALTY_RANGE), _PENALTY_RANGE)
        return Penalty(value, 0, min(2 * self.interval, _LONGEST_INTERVAL))


class Admm:
    """Keeps one factorisation. Every run starts from the iterate and penalty that it is given."""

    def __init__(self, structure: Structure) -> None:
        self._structure, self._pace = structure, Pace()

    def solve(self, program: Program, start: Answer | None, request: Request) -> Answer:
        answer = start or no_answer(self._structure)._replace(
            slacks=np.zeros((2, len(program.lower)))
        )
        penalty = Penalty() if answer.resume is None else Penalty(*answer.resume.tolist())
        done, interruptions, deadline = 0, 0, request.deadline
        while interruptions < _MOST_INTERRUPTIONS:
            count = min(
                request.limit - done, max(int(penalty.interval - penalty.age), _SHORTEST_RUN)
            )
            if deadline:  # the solvers' own clocks could end a run so early that it diverges
                count = min(count, max(self._pace.affordable(deadline, count), _SHORTEST_RUN))
                started = deadline.clock()
            if (run := self._run(program, answer, penalty.value, count, request.residual)) is None:
                interruptions += 1
                continue
            (answer, imbalance), interruptions = run, 0
            iterations = count if answer.claim == Claim.CAPPED else answer.iterations
            done += iterations
            if deadline:
                self._pace.measure(deadline, started, iterations)
            if answer.claim <= Claim.CAPPED and not largest(answer.u) + largest(answer.y) < 1e30:
                return no_answer(self._structure)
            penalty = penalty.after(answer, imbalance)
            if answer.claim != Claim.CAPPED or done >= request.limit or is_late(deadline):
                return answer._replace(iterations=done, resume=np.array(penalty))
        return no_answer(self._structure)

    def _run(
        self, program: Program, start: Answer, penalty: float, limit: int, tolerance: float
    ) -> tuple[Answer, float] | None:
        """Run at most `limit` iterations. Also return the factor for the next penalty.

        Return None if SIGINT stopped the run, and the program's handler let the tick go on.
        """
        raise NotImplementedError
