"""Read and replace the trees in a node's attributes, whatever its class."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp

# The classes of everything that a problem is built from, itself included.
NODE_CLASSES = (cp.Expression, cp.Constraint, cp.Minimize, cp.Maximize, cp.Problem, cp.suppfunc)


def fields_of(node: Any) -> dict[str, Any]:
    """Return a node's attributes, without its caches and its callback."""
    if isinstance(node, cp.Problem):
        return {"objective": node.objective, "constraints": node.constraints}
    fields = vars(node).copy()  # In one step, since another thread may be filling a cache.
    return {
        key: field for key, field in fields.items() if not (is_cache(key) or key == "_callback")
    }


def is_cache(name: str) -> bool:
    return name.endswith("__cache__") or name.startswith("_lazy")


def from_fields(cls: type, fields: Mapping[str, Any]) -> Any:
    """Return a node without calling its constructor: some warn, and some need values."""
    node: Any = object.__new__(cls)
    vars(node).update(fields)
    return node


def nodes_in(field: Any) -> list[Any]:
    """Return the nodes in an attribute, through lists, tuples and dictionaries."""
    found, pending = [], [field]
    while pending:
        item = pending.pop()
        if type(item) in (list, tuple):
            pending.extend(reversed(item))
        elif type(item) is dict:
            pending.extend(reversed(item.values()))
        elif _is_node(item):
            found.append(item)
    return found


def substituted(field: Any, replacements: Mapping[int, Any]) -> Any:
    """Return an attribute with some of its nodes, known by their Python `id`, replaced."""
    if type(field) in (list, tuple):
        return type(field)([substituted(item, replacements) for item in field])
    if type(field) is dict:
        return {key: substituted(item, replacements) for key, item in field.items()}
    return replacements.get(id(field), field)


def _is_node(item: Any) -> bool:
    # Most fields are flags, and a test against an abstract class is slow.
    return item is not None and item is not False and isinstance(item, NODE_CLASSES)
