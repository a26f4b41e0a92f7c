"""The members of the two structs that a user fills and reads, and C's text for numbers."""

import textwrap
from collections.abc import Collection, Iterable
from math import isfinite, isnan
from typing import Any, NamedTuple

import numpy as np

from cvxonline._api.export.names import identifiers, in_comment
from cvxonline._arrays import Array
from cvxonline._model.internals import Tree
from cvxonline._model.layout import describe
from cvxonline._model.model import Model

_ATTRIBUTES = "nonneg nonpos pos neg integer boolean symmetric hermitian PSD NSD diag".split()  # noqa: SIM905


class Member(NamedTuple):
    name: str
    shape: tuple[int, ...]
    remark: str

    def declaration(self) -> str:
        remark = f" /* {in_comment(self.remark)} */" if self.remark else ""
        return f"double {self.name}{''.join(f'[{n}]' for n in self.shape)};{remark}"

    def initialiser(self, value: Any) -> str:
        return f".{self.name} = {_braced(np.reshape(value, self.shape))},"


def parameter_members(model: Model, taken: Collection[str]) -> list[Member]:
    """They end with each reading, and whether it is absent."""
    found = [_of_leaf(parameter) for parameter in model.parameters]
    for number, feedback in enumerate(model.feedback):
        name, expression = f"measured_{number}", feedback.expression
        found.append(Member(name, expression.shape, f"the reading of {describe(expression, 50)}"))
        found.append(Member(f"{name}_absent", (), "not 0 at a tick that has no such reading"))
    return _named(found, taken)


def variable_members(model: Model, taken: Collection[str]) -> list[Member]:
    return _named([_of_leaf(variable) for variable in model.layout.variables], taken)


def _of_leaf(leaf: Tree) -> Member:
    has = leaf.attributes
    remarks = [name for name in _ATTRIBUTES if has[name]]
    remarks += ["within its bounds"] * (has["bounds"] is not None)
    remarks += ["zero outside its pattern"] * (leaf.sparse_idx is not None)
    remarks += ["real and imaginary parts"] * leaf.is_complex()
    return Member(str(leaf.name()), leaf.shape + (2,) * leaf.is_complex(), ", ".join(remarks))


def _named(members: list[Member], taken: Collection[str]) -> list[Member]:
    found = []
    for member, name in zip(members, identifiers([member.name for member in members], taken)):
        own = [f"{member.name[:60]} in the model"] * (name != member.name)
        found.append(Member(name, member.shape, ": ".join(filter(None, [*own, member.remark]))))
    return found


def literal(number: float) -> str:
    """Python's shortest form reads back as the same double."""
    if isfinite(number):
        return repr(float(number))
    return "NAN" if isnan(number) else "INFINITY" if number > 0 else "-INFINITY"


def wrapped(items: Iterable[str]) -> str:
    """Return the lines of an array's initialiser."""
    text = " ".join(f"{item}," for item in items)
    return textwrap.indent(textwrap.fill(text, 95, break_on_hyphens=False), "    ")


def _braced(value: Array) -> str:
    if not value.ndim:
        return literal(value.item())
    text = ", ".join(_braced(np.asarray(part)) for part in value)
    return "{" + textwrap.fill(text, 92, subsequent_indent=" " * 8, break_on_hyphens=False) + "}"
