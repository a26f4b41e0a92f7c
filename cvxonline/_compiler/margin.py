"""The restricted set: inequalities tightened by a margin."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._errors import CompileError
from cvxonline._model.checks import INEQUALITIES
from cvxonline._model.internals import Tree, kind
from cvxonline._model.layout import describe
from cvxonline._model.model import Model

_WITH_INTERIOR = (*INEQUALITIES, "SOC", "PSD")


def tightened(model: Model, margin: Any) -> list[Tree]:
    """Return the model's real constraints, with one margin for all or one for each of some."""
    if not isinstance(margin, dict):
        return [_tighten(constraint.real, margin) for constraint in model.constraints]
    known = set(map(id, model.written_constraints()))
    for constraint in margin:
        if id(constraint) not in known:
            raise CompileError(
                f"margin= names {describe(constraint)}, not a constraint of the problem."
            )
        if kind(constraint) not in _WITH_INTERIOR:
            raise CompileError(
                f"margin= cannot tighten {describe(constraint)}: it takes inequalities, "
                "second-order cones and semidefinite constraints."
            )
    return [_tighten(c.real, margin.get(c.written, 0.0)) for c in model.constraints]


def _tighten(constraint: Tree, margin: float) -> Tree:
    name = kind(constraint)
    if not margin or name not in _WITH_INTERIOR or not constraint.variables():
        return constraint
    if name == "SOC":
        return cp.SOC(constraint.args[0] - margin, constraint.args[1], axis=constraint.axis)
    if name == "PSD":
        return constraint.expr - margin * np.eye(constraint.expr.shape[-1]) >> 0
    return constraint.expr >= margin if name == "NonNeg" else constraint.expr <= -margin
