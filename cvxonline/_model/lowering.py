"""Turn CVXPY trees into forms, by looking each atom up in a table of rules."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import is_fixed
from cvxonline._graph.graph import Form, Graph, Operation
from cvxonline._graph.linear import Copy
from cvxonline._model.constants import Constants, is_large_and_sparse
from cvxonline._model.copies import identity
from cvxonline._model.internals import bottom_up, is_affine_atom, is_even_power, numeric, operands
from cvxonline._model.kinds import UNKNOWN, Tree, kind, title

# Returns None where it does not cover this use of the atom.
Rule = Callable[["Lowering", Tree], Form | None]

# Past this many uses, an atom is written in a way that stacks, though one alone would be slower.
_MOST_SEPARATE = 6
# Repeating long rows, as in x - mean(x), may add this many entries to a form.
_MOST_REPEATED = 1_000_000


@lru_cache(maxsize=32)
def indices(shape: tuple[int, ...]) -> Array:
    """Return each entry's position in C order. It is shared, so that x[i] in a loop is cheap."""
    index = np.arange(prod(shape)).reshape(shape)
    index.flags.writeable = False
    return index


class Opaque(Operation):
    """An atom with no rule. CVXPY computes its value, and it has no gradient."""

    def __init__(self, atom: Tree) -> None:
        # The name is also a key of rule tables, which an unknown atom must not match.
        self.name = f"the atom {title(atom)}" if kind(atom) == UNKNOWN else kind(atom)
        self.atom, self.operands = atom, operands(atom)

    def value(self, *args: Array) -> Array:
        values = [flat.reshape(arg.shape) for flat, arg in zip(args, self.operands)]
        if self.name in NONNEGATIVE_ARGUMENTS:  # a solver may end a rounding error outside
            for place in NONNEGATIVE_ARGUMENTS[self.name](self.atom):
                values[place] = np.maximum(values[place], 0)
        if self.name == "Power":  # its epigraph lets a solver raise a negative argument to zero
            values[0] = np.maximum(values[0], 0)
        try:
            return np.asarray(numeric(self.atom, values)).real.astype(float).ravel()
        except np.linalg.LinAlgError:  # a singular matrix, at the edge of the domain
            return np.full(self.atom.size, np.inf if self.atom.is_convex() else -np.inf)


NONNEGATIVE_ARGUMENTS: dict[str, Any] = {
    "kl_div": lambda atom: (0, 1),
    "rel_entr": lambda atom: (0, 1),
    "GeoMean": lambda atom: (0,),
    "Pnorm": lambda atom: (0,) if atom.p < 1 else (),
    "quad_over_lin": lambda atom: (1,),
}


class Lowering:
    """Gives each expression its form, once."""

    def __init__(
        self, graph: Graph, constants: Constants, rules: Mapping[str, Rule], depth: int
    ) -> None:
        """`depth` is that of the problem's trees."""
        self.graph, self.constants, self.depth = graph, constants, depth
        self.restricted: list[tuple[Tree, Form]] = []  # the atoms so far that may have a domain
        self._rules = rules
        self._uses: Counter[str] = Counter()
        self._forms: dict[int, tuple[Tree, Form]] = {}
        self._corrections: list[tuple[Tree, Form]] = []

    def define(self, tree: Tree, form: Form) -> None:
        # Holding the tree keeps its id from being reused.
        self._forms[id(tree)] = (tree, self._with_corrections(tree, form))

    def correct(self, tree: Tree, correction: Form) -> None:
        """Add a form to an expression wherever it occurs."""
        self._corrections.append((tree, correction))
        for key, (leaf, form) in list(self._forms.items()):
            if identity(leaf) == identity(tree):  # a variable, or a copy of it
                self._forms[key] = (leaf, form + correction)

    def form(self, root: Tree) -> Form:
        if id(root) not in self._forms:
            for tree in bottom_up(root, lambda t: id(t) not in self._forms and not t.is_constant()):
                # A constant waits for the rule above it, which may want its value and no form.
                if id(tree) not in self._forms and (tree is root or not tree.is_constant()):
                    self.define(tree, self._lower(tree))
        return self._forms[id(root)][1]

    def spread(self, tree: Tree, shape: tuple[int, ...]) -> Form:
        """Return the form of an expression broadcast to a shape."""
        if tree.shape == shape:
            return self.form(tree)
        return self.repeat(self.form(tree), np.broadcast_to(indices(tree.shape), shape).ravel())

    def repeat(self, form: Form, rows: Array) -> Form:
        """Return form.take(rows), computing the form only once if its rows are long."""
        if len(rows) > form.height and len(rows) * len(form.rows) > _MOST_REPEATED * form.height:
            spelled_out = int(form.counts()[rows].sum())
            if spelled_out > _MOST_REPEATED + 20 * (len(rows) + len(form.rows)):
                form = self.graph.node(Copy(spelled_out), [form], form.height)
        return form.take(rows)

    def is_common(self, what: str) -> bool:
        """Count one more use of something, and say whether it looks like the work of a loop."""
        self._uses[what] += 1
        return self._uses[what] > _MOST_SEPARATE

    def reciprocal(self, tree: Tree) -> Tree:
        """Return 1 / tree, taken before any broadcast so that it costs one division."""
        return 1 / (tree.args[0] if kind(tree) == "Promote" else tree)

    def _lower(self, tree: Tree) -> Form:
        if tree.size == 0:
            return Entries.empty(0)
        if tree.is_constant() and not self._keeps_structure(tree):
            value = self.constants.value(tree)
            if sp.issparse(value):
                column = Entries.of(sp.coo_array(value).reshape((tree.size, 1)))
                return column.renumbered(np.array([self.graph.one.start]))
            return self.graph.slot(self.constants.flat(tree), tree.size)
        rule = self._rules.get(kind(tree))
        form = rule(self, tree) if rule else None
        may_have_domain = form is None or _has_domain(tree)
        if form is None:
            opaque = Opaque(tree)
            form = self.graph.node(opaque, [*map(self.form, opaque.operands)], tree.size)
        if may_have_domain:
            self.restricted.append((tree, form))
        return form

    def _keeps_structure(self, tree: Tree) -> bool:
        """Say whether a constant is a linear map of parameters, which can fold and stack."""
        if not is_affine_atom(tree) or kind(tree) not in self._rules:
            return False
        if is_fixed(self.constants.value(tree)):
            return False
        if kind(tree) == "DivExpression" and not is_fixed(self.constants.value(tree.args[1])):
            return False
        if kind(tree) in ("MulExpression", "Sum") and any(map(is_large_and_sparse, tree.args)):
            return False
        return not any(arg.is_complex() for arg in tree.args)

    def _with_corrections(self, tree: Tree, form: Form) -> Form:
        for measured, correction in self._corrections:
            if tree is measured or _contains_sum(tree, measured):
                at = np.broadcast_to(indices(measured.shape), tree.shape).ravel()
                form = form + correction.take(at)
        return form


def _has_domain(atom: Tree) -> bool:
    if kind(atom) == "Power":
        return atom.p_used != 1 and not is_even_power(atom)
    return kind(atom) in ("log", "log1p", "entr", "kl_div", "rel_entr", "log_det")


def _contains_sum(tree: Tree, part: Tree) -> bool:
    """CVXPY flattens sums, so in `(a + b) - c` the node `a + b` is gone but its terms remain."""
    if not kind(tree) == kind(part) == "AddExpression":
        return False
    terms = {id(arg) for arg in tree.args}
    return all(id(arg) in terms for arg in part.args)
