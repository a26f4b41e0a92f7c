"""Private copies of CVXPY trees, and the other non-public parts that the reference solve needs.

CVXPY's own `tree_copy` follows only `args` and keeps ids, so its copies share bounds, huber's
threshold, cone weights and inner problems with the original. These copies share only numbers.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.lin_ops import lin_utils
from cvxpy.transforms.suppfunc import SuppFunc
from cvxpy.utilities.canonical import Canonical

from cvxonline._arrays import Array

_NODES = (Canonical, SuppFunc)
_ID_FIELDS = ("id", "constr_id")
# Canonicalisation reads these fields as numbers, even where the problem claims to be DPP.
_BAKED_FIELDS = (
    (cp.PowCone3D | cp.PowConeND, "alpha"),
    (Power, "p"),
    (cp.perspective, "f"),
    (SuppFuncAtom, "args"),
)


def nodes(root: Any) -> list[Any]:
    """Return every expression, constraint and problem under `root`, once each, children first."""
    ordered: list[Any] = []
    seen: set[int] = set()
    stack = [(None, _nodes_in(root))]
    while stack:
        child = next(stack[-1][1], None)
        if child is None:
            ordered.append(stack.pop()[0])
        elif id(child) not in seen:
            seen.add(id(child))
            stack.append((child, _nodes_in(_fields(child))))
    return ordered[:-1]


def all_parameters(problem: cp.Problem) -> list[cp.Parameter]:
    """Return `problem.parameters()`, then those it misses: in cone weights, `perspective`, etc."""
    listed = problem.parameters()
    known = set(map(id, listed))
    return listed + [
        n for n in nodes(problem) if isinstance(n, cp.Parameter) and id(n) not in known
    ]


def bakes_parameters(problem: cp.Problem) -> bool:
    """Would CVXPY's cache keep the first value of some parameter for good?"""
    return any(
        isinstance(inner, cp.Parameter)
        for node in nodes(problem)
        for kind, field in _BAKED_FIELDS
        if isinstance(node, kind)
        for inner in nodes(getattr(node, field))
    )


def reserve_ids(problem: cp.Problem) -> None:
    """Keep new leaves and constraints from taking the ids of a problem made in another process."""
    ids = [vars(node).get(field) or 0 for node in nodes(problem) for field in _ID_FIELDS]
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, max(ids) + 1)


def clone(root: Any, replacements: Mapping[int, Any] | None = None) -> Any:
    """Copy a tree, or a list of trees, with fresh ids and no values, duals, callbacks or caches.

    `replacements` maps the Python `id` of a leaf to the expression that takes its place.
    """
    copies = dict(replacements or {})
    for node in nodes(root):
        if id(node) not in copies:
            copies[id(node)] = _rebuild(node, _substitute(_fields(node), copies))
    return _substitute(root, copies)


def constant(value: Any) -> cp.Constant:
    """Return a constant that keeps a small real part."""
    return _keep_real_part(cp.Constant(value))


def semidefinite_constant(matrix: Array) -> cp.Expression:
    """Return a constant that CVXPY takes to be PSD without a test that rounding could fail."""
    leaf = constant(matrix)
    leaf._psd_test = True
    return leaf if leaf.is_complex() else cp.psd_wrap(leaf)  # The wrap cannot be complex.


def assign(parameter: cp.Parameter, value: Array) -> None:
    """Set a dense value that has been checked already."""
    parameter.save_value(value)


def block_sizes(data: Mapping[str, Any]) -> tuple[Sequence[int], Sequence[int]]:
    """Return the rows of each constraint and the columns of each variable in solver data."""
    program = data["param_prob"]
    starts = sorted(program.var_id_to_col.values())
    columns = np.diff([*starts, data["c"].size]).tolist()
    return [constraint.size for constraint in program.constraints], columns


def original_solution(chain: Any, inverse_data: Any, result: Any) -> tuple[float, dict[int, Any]]:
    """Return the objective and the values by variable id, without storing them anywhere."""
    solution = chain.invert(result, inverse_data)
    return float(np.real(solution.opt_val)), solution.primal_vars


def _fields(node: Any) -> dict[str, Any]:
    if isinstance(node, cp.Problem):
        return {"objective": node.objective, "constraints": node.constraints}
    fields = vars(node).copy()  # In one step, since another thread may be filling a cache.
    return {
        key: field
        for key, field in fields.items()
        if not (key.endswith("__cache__") or key.startswith("_lazy") or key == "_callback")
    }


def _rebuild(node: Any, fields: dict[str, Any]) -> Any:
    if isinstance(node, cp.Problem):
        return cp.Problem(**fields)
    for key in _ID_FIELDS:
        if key in fields:
            fields[key] = lin_utils.get_id()
    if isinstance(node, cp.Variable | cp.Parameter):
        fields["_value"] = None
    # Constructors are skipped: some warn, and some need the values of parameters.
    copy = object.__new__(cp.Parameter if isinstance(node, cp.Parameter) else type(node))
    vars(copy).update(fields)
    return _keep_real_part(copy) if isinstance(copy, cp.Constant) else copy


def _keep_real_part(leaf: cp.Constant) -> cp.Constant:
    # CVXPY calls a constant imaginary, and drops the rest, if its real part is below 1e-5.
    if leaf.is_complex() and leaf.is_imag() and abs(leaf.value.real).max() > 0:
        leaf._imag = False
    return leaf


def _nodes_in(field: Any) -> Iterator[Any]:
    pending = [field]
    while pending:
        item = pending.pop()
        kind = type(item)
        if kind is list or kind is tuple:
            pending.extend(reversed(item))
        elif kind is dict:
            pending.extend(reversed(item.values()))
        elif _is_node(item):
            yield item


def _substitute(field: Any, copies: Mapping[int, Any]) -> Any:
    kind = type(field)
    if kind is list or kind is tuple:
        return kind([_substitute(item, copies) for item in field])
    if kind is dict:
        return {key: _substitute(item, copies) for key, item in field.items()}
    return copies[id(field)] if _is_node(field) else field


def _is_node(item: Any) -> bool:
    # Most fields are flags, and a test against an abstract class is slow.
    return item is not None and item is not False and isinstance(item, _NODES)
