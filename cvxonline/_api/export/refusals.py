"""Say why a tracker cannot be exported, and what to change."""

from cvxonline._compiler.plan import Plan
from cvxonline._errors import CompileError
from cvxonline._input.attributes import Integer, Symmetric
from cvxonline._input.intake import Intake
from cvxonline._model.internals import Tree, everything, kind
from cvxonline._model.layout import describe

# The atoms and constraints that need a semidefinite cone or a matrix decomposition.
_SPECTRAL = """
    PSD normNuc sigma_max lambda_max lambda_sum_largest log_det MatrixFrac tr_inv von_neumann_entr
    quantum_rel_entr OpRelEntrConeQuad
"""
_MOST_NAMED = 3


def refusal(reason: str, remedy: str) -> CompileError:
    return CompileError(f"This tracker cannot be exported, since {reason}. {remedy}".strip())


def require_exportable(plan: Plan, intake: Intake) -> None:
    """Refuse what a native tick leaves to Python, before or after it."""
    if plan.options.native is False:
        raise refusal("native=False is set", "Compile without it.")
    if plan.options.time_limit:
        remedy = 'Use tol="auto" or steps=, whose work is bounded by counts.'
        raise refusal("time_limit= needs a clock, which the C does not have", remedy)
    for slot in intake.slots:
        reader, name = slot.reader, describe(slot.parameter)
        is_stacked = reader.stored is not None or len(reader.shape) > 2
        for check in reader.checks:
            if (isinstance(check, Symmetric) and is_stacked) or (
                isinstance(check, Integer) and check.mask is not True
            ):
                remedy = "Declare it dense, and split it into parameters with one attribute each."
                raise refusal(f"only Python can check the attributes of {name}", remedy)
    if not plan.model.layout.variables:
        raise refusal("the problem has no variables", "")


def spectral_parts(plan: Plan) -> str:
    """Name the terms and the constraints that no kernel takes."""
    parts = [term.written for term in plan.model.terms] + plan.model.written_constraints()
    found = [describe(part, 60) for part in parts if _is_spectral(part)]
    return f" They come from {', '.join(found[:_MOST_NAMED])}." if found else ""


def _is_spectral(part: Tree) -> bool:
    attributes = getattr(part, "attributes", {})
    return bool(attributes.get("PSD") or attributes.get("NSD")) or any(
        kind(tree) in _SPECTRAL.split() for tree in everything(part)
    )
