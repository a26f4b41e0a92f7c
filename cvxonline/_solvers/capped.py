"""The scaling of a capped run, whose iterate is used as it is.

It is not centred, and is in the units of its metric. Its iterates depend on both, and are promised
to stay the same from one release to the next.
"""

import numpy as np

from cvxonline._arrays import largest
from cvxonline._errors import StepError
from cvxonline._solvers.choice import Trial
from cvxonline._solvers.goal import Goal
from cvxonline._solvers.program import Program
from cvxonline._solvers.scaling import SUITABLE, from_data, resized, weighted
from cvxonline._solvers.workspace import Run, Start, Workspace

_LARGEST_DATA = 1e150
# An auxiliary may be far larger than x, and the offset of a cone may merely be generous. So they
# count for these shares in the size of a solution.
_AUXILIARY_SHARE, _OFFSET_SHARE = 1e-2, 1e-5
# A warm start is dropped once the data shrinks to this share, since ADMM is slow to forget it.
_STALE_START = 1e-3


def capped_run(
    workspace: Workspace, trial: Trial, program: Program, goal: Goal, start: Start
) -> tuple[Run, float]:
    """Also return the size of the data, in the units of x."""
    answer, old, metric, size = start.answer, start.scaling, goal.metric, program.structure.size
    # DAQP comes here only when a run in the last units has fallen short.
    keeps_units = trial.solver.method != "ADMM" and trial.name != "DAQP" and not start.is_adrift
    if keeps_units and answer and old and workspace.suits(program, old):
        found = largest(answer.u / old.columns) / old.size
        if found <= 1:
            found = max(found, min(float(np.linalg.norm(answer.y / old.rows)) / old.size, 1.0))
        if found and not 1 / SUITABLE < found < SUITABLE:
            old = resized(old, old.size * found / 2, old.weight)
        return Run(trial, old, None, start), 0.0
    uses_metric = metric.has_positive_diagonal
    scaling = workspace.metric_scaling(program, metric) if uses_metric else from_data(program)
    columns, linear = scaling.columns, program.structure.linear
    cost = program.q * columns * uses_metric
    nearest = np.minimum(np.maximum(program.lower, 0.0), program.upper)
    extent = max(
        largest(cost[:size]),
        _AUXILIARY_SHARE**2 * largest(cost[size:]),
        largest((nearest * scaling.rows)[:linear]),
        (_OFFSET_SHARE if uses_metric else 1.0) * largest((program.lower * scaling.rows)[linear:]),
    )
    if not extent < _LARGEST_DATA:
        raise StepError("The prox subproblem's data is too large or not finite.")
    data_size = extent * largest(columns[:size]) * uses_metric
    is_drifting = start.is_adrift and not uses_metric
    if answer is None or is_drifting or _STALE_START * start.data_size > data_size:
        start = start._replace(answer=None)
    else:
        v = answer.u / columns
        extent = max(extent, largest(v[:size]), _AUXILIARY_SHARE * largest(v[size:]))
    if uses_metric:
        scaling = resized(scaling, max(extent, 1 / _LARGEST_DATA))
    else:
        scaling = weighted(scaling, extent, program.q, workspace.matrices.diagonal(program))
    return Run(trial, scaling, None, start), data_size
