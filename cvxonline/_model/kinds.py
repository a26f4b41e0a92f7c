"""Which of the known atoms, constraints or leaves a node is.

A class is known by what CVXPY's own functions build, since its name is not public. A subclass is
of its parent's kind unless it changes the meaning, as log1p changes that of log.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxonline._errors import silenced
from cvxonline._external import reraise_external

# A node of a CVXPY tree: an expression, or a constraint at the root.
Tree = Any

# The kind of a node that only CVXPY can evaluate and canonicalise.
UNKNOWN = "unknown"

# A subclass that overrides one of these, or a claim such as `is_psd`, has a meaning of its own.
_DEFINING = (
    *("numeric", "value", "_value_impl", "domain", "_domain", "expr", "residual"),
    *("canonicalize", "graph_implementation", "shape_from_args", "sign_from_args"),
)

# For each kind its class, or one node, made from a vector x and a square matrix X.
_EXAMPLES: dict[str, Callable[[Tree, Tree], Any]] = {
    "Variable": lambda x, X: cp.Variable,
    "Parameter": lambda x, X: cp.Parameter,
    "CallbackParam": lambda x, X: cp.CallbackParam,
    "Constant": lambda x, X: cp.Constant,
    "Problem": lambda x, X: cp.Problem,
    "Minimize": lambda x, X: cp.Minimize,
    "Maximize": lambda x, X: cp.Maximize,
    "indicator": lambda x, X: cp.transforms.indicator,
    "PartialProblem": lambda x, X: cp.transforms.partial_optimize.PartialProblem,
    # Constraints
    "Inequality": lambda x, X: x <= x,
    "Equality": lambda x, X: x == x,
    "NonPos": lambda x, X: cp.NonPos(x),
    "NonNeg": lambda x, X: cp.NonNeg(x),
    "Zero": lambda x, X: cp.Zero(x),
    "SOC": lambda x, X: cp.SOC,
    "PSD": lambda x, X: cp.PSD,
    "ExpCone": lambda x, X: cp.ExpCone,
    "PowCone3D": lambda x, X: cp.PowCone3D,
    "PowCone3DApprox": lambda x, X: cp.constraints.PowCone3DApprox,
    "PowConeND": lambda x, X: cp.PowConeND,
    "RelEntrConeQuad": lambda x, X: cp.RelEntrConeQuad,
    "OpRelEntrConeQuad": lambda x, X: cp.OpRelEntrConeQuad,
    "FiniteSet": lambda x, X: cp.FiniteSet,
    # Affine atoms
    "AddExpression": lambda x, X: x + x,
    "NegExpression": lambda x, X: -x,
    "MulExpression": lambda x, X: np.eye(2) @ X,
    "multiply": lambda x, X: cp.multiply(np.ones(2), x),
    "DivExpression": lambda x, X: x / np.ones(2),
    "index": lambda x, X: x[0],
    "special_index": lambda x, X: x[[1, 0]],
    "transpose": lambda x, X: X.T,
    "reshape": lambda x, X: cp.reshape(X, (4,), order="C"),
    "Promote": lambda x, X: cp.promote(cp.Variable(), (2,)),
    "broadcast_to": lambda x, X: cp.broadcast_to(x, (2, 2)),
    "Concatenate": lambda x, X: cp.concatenate([X, X]),
    "Hstack": lambda x, X: cp.hstack([X, X]),
    "Vstack": lambda x, X: cp.vstack([X, X]),
    "diag_mat": lambda x, X: cp.diag(X),
    "diag_vec": lambda x, X: cp.atoms.affine.diag.diag_vec,
    "upper_tri": lambda x, X: cp.upper_tri(X),
    "Sum": lambda x, X: cp.sum(x),
    "Trace": lambda x, X: cp.trace(X),
    "cumsum": lambda x, X: cp.cumsum(x),
    "kron": lambda x, X: cp.kron(np.eye(2), X),
    "convolve": lambda x, X: cp.convolve(np.ones(2), x),
    "conv": lambda x, X: cp.conv(np.ones(2), x),
    "conj": lambda x, X: cp.conj(x),
    "real": lambda x, X: cp.real(x),
    "imag": lambda x, X: cp.imag(x),
    "Wrap": lambda x, X: cp.atoms.affine.wraps.Wrap,
    "nonneg_wrap": lambda x, X: cp.atoms.affine.wraps.nonneg_wrap(x),
    "nonpos_wrap": lambda x, X: cp.atoms.affine.wraps.nonpos_wrap(x),
    "psd_wrap": lambda x, X: cp.psd_wrap(X),
    "nsd_wrap": lambda x, X: cp.atoms.affine.wraps.nsd_wrap(X),
    "symmetric_wrap": lambda x, X: cp.atoms.affine.wraps.symmetric_wrap(X),
    "skew_symmetric_wrap": lambda x, X: cp.atoms.affine.wraps.skew_symmetric_wrap(X),
    "hermitian_wrap": lambda x, X: cp.atoms.affine.wraps.hermitian_wrap(X),
    # Nonlinear atoms
    "abs": lambda x, X: cp.abs(x),
    "cummax": lambda x, X: cp.cummax(x),
    "dotsort": lambda x, X: cp.dotsort(x, np.ones(2)),
    "entr": lambda x, X: cp.entr(x),
    "exp": lambda x, X: cp.exp(x),
    "GeoMean": lambda x, X: cp.geo_mean(x, approx=False),
    "GeoMeanApprox": lambda x, X: cp.geo_mean(x),
    "huber": lambda x, X: cp.huber(x),
    "kl_div": lambda x, X: cp.kl_div(x, x),
    "lambda_max": lambda x, X: cp.lambda_max(X),
    "lambda_sum_largest": lambda x, X: cp.lambda_sum_largest(X, 2),
    "log": lambda x, X: cp.log(x),
    "log1p": lambda x, X: cp.log1p(x),
    "log_det": lambda x, X: cp.log_det(X),
    "log_sum_exp": lambda x, X: cp.log_sum_exp(x),
    "logistic": lambda x, X: cp.logistic(x),
    "MatrixFrac": lambda x, X: cp.matrix_frac(x, X),
    "max": lambda x, X: cp.max(x),
    "maximum": lambda x, X: cp.maximum(x, x),
    "min": lambda x, X: cp.min(x),
    "minimum": lambda x, X: cp.minimum(x, x),
    "norm1": lambda x, X: cp.norm1(x),
    "norm_inf": lambda x, X: cp.norm_inf(x),
    "normNuc": lambda x, X: cp.normNuc(X),
    "perspective": lambda x, X: cp.perspective(cp.sum(x), cp.Variable(nonneg=True)),
    "Pnorm": lambda x, X: cp.pnorm(x, 3, approx=False),
    "PnormApprox": lambda x, X: cp.pnorm(x, 3),
    "Power": lambda x, X: cp.power(x, 3, approx=False),
    "PowerApprox": lambda x, X: cp.power(x, 3),
    "QuadForm": lambda x, X: cp.quad_form(x, cp.Parameter((2, 2), PSD=True)),
    "quad_over_lin": lambda x, X: cp.quad_over_lin(x, 1),
    "quantum_rel_entr": lambda x, X: cp.quantum_rel_entr(X, X),
    "rel_entr": lambda x, X: cp.rel_entr(x, x),
    "sigma_max": lambda x, X: cp.sigma_max(X),
    "sum_largest": lambda x, X: cp.sum_largest(x, 2),
    "SuppFuncAtom": lambda x, X: cp.suppfunc(x, [x <= 1])(cp.Variable(2)),
    "tr_inv": lambda x, X: cp.tr_inv(X),
    "von_neumann_entr": lambda x, X: cp.von_neumann_entr(X),
    "xexp": lambda x, X: cp.xexp(x),
}


class _Identified(NamedTuple):
    kind: str
    standard: type
    is_approximate: bool = False


def kind(tree: Tree) -> str:
    """Return the name under which the rule tables list a node, or `UNKNOWN`."""
    return _identified(tree.__class__).kind


def title(tree: Tree) -> str:
    """Return what to call a node in a message."""
    return type(tree).__name__ if kind(tree) == UNKNOWN else kind(tree)


def standard_class(tree: Tree) -> type:
    """Return CVXPY's own class for a node. It cannot canonicalise most subclasses."""
    return _identified(tree.__class__).standard


def is_approximate(tree: Tree) -> bool:
    """Say whether CVXPY rounds this node's exponents to fractions."""
    return _identified(tree.__class__).is_approximate


@cache
def _identified(cls: type) -> _Identified:
    names = _names()
    standard = next((parent for parent in cls.__mro__ if parent in names), None)
    if standard is None or (standard is not cls and _redefines(cls, standard)):
        return _Identified(UNKNOWN, cls)
    name = names[standard]
    return _Identified(name.removesuffix("Approx"), standard, name.endswith("Approx"))


def _redefines(cls: type, parent: type) -> bool:
    is_operation = issubclass(cls, cp.Expression | cp.Constraint)
    if not is_operation or issubclass(cls, cp.Variable | cp.Parameter | cp.Constant):
        return False
    rules = cp.reductions.dcp2cone.canonicalizers.CANON_METHODS
    defining = [*_DEFINING, *(name for name in dir(parent) if name.startswith("is_"))]
    return (cls in rules and rules[cls] is not rules.get(parent)) or any(
        getattr(cls, name, None) is not getattr(parent, name, None) for name in defining
    )


@cache
def _names() -> dict[type, str]:
    """Name each class that this CVXPY still builds. The rest are unknown, and so only slower."""
    names: dict[type, str] = {}
    x, X = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    with silenced():
        for name, example in _EXAMPLES.items():
            try:
                made = example(x, X)
            except (AttributeError, TypeError, ValueError) as error:
                reraise_external(error)
                continue
            if isinstance(made, type):
                names.setdefault(made, name)
            elif not any(arg.args for arg in getattr(made, "args", [])):  # or it is a composition
                names.setdefault(type(made), name)
    return names
