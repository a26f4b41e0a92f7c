"""A CVXPY problem, read once."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._errors import CompileError, ParameterError
from cvxonline._graph.entries import Entries, total, vstack
from cvxonline._graph.formula import Data, Input
from cvxonline._graph.forward import evaluator
from cvxonline._graph.graph import Form, Graph
from cvxonline._model.affine import AFFINE_RULES
from cvxonline._model.checks import bounding_parameters, require_convex, require_plain_operands
from cvxonline._model.constants import Constants
from cvxonline._model.copies import grouped, identity
from cvxonline._model.internals import (
    Tree,
    all_parameters,
    atom_domain,
    below,
    bottom_up,
    depth_first,
    everything,
    kind,
    reserve_ids,
)
from cvxonline._model.layout import Layout, describe
from cvxonline._model.leaves import require_leaf_storage
from cvxonline._model.lowering import Lowering, Rule
from cvxonline._model.normalise import Normaliser
from cvxonline._model.residuals import residual
from cvxonline._model.terms import split


class Term(NamedTuple):
    """One term of the objective to be minimised."""

    written: Tree  # over the user's own leaves
    path: list[Tree]  # the user's subexpressions that it is part of
    real: Tree
    form: Form


class Constraint(NamedTuple):
    """One real constraint, and the constraint or variable attribute that it comes from."""

    written: Tree
    real: Tree


class Feedback(NamedTuple):
    """A measured expression, and the input that holds the reading minus the model's value."""

    expression: Tree
    correction: Input
    predict: Callable[[Array, Data], Array]
    nodes: int  # in its tree, and so more than in any measured expression inside it


class Model:
    """The variables as one vector, the parameters as inputs, the terms and the constraints."""

    def __init__(
        self, problem: Tree, rules: Mapping[str, Rule], measured: Sequence[Tree], depth: int
    ) -> None:
        require_leaf_storage()
        require_convex(problem)
        trees = everything(problem)
        reserve_ids(trees)
        for tree in trees:
            require_plain_operands(tree)
        self.problem = problem
        # Each leaf with its copies. The first of a group stands for all.
        self.variable_copies = grouped(problem.variables())
        self.parameter_copies = grouped(all_parameters(problem, trees))
        self.layout = Layout([copies[0] for copies in self.variable_copies])
        self.graph = Graph(self.layout.size)
        self.lowering = Lowering(self.graph, Constants(), {**AFFINE_RULES, **rules}, depth)
        self.parameters = [copies[0] for copies in self.parameter_copies]
        bounding = bounding_parameters(problem, self.parameters)
        self.inputs = [
            Input(partial(_missing, p), identity(p) in bounding) for p in self.parameters
        ]
        for copies, source in zip(self.parameter_copies, self.inputs):
            for parameter in copies:
                self.lowering.constants.define(parameter, source)
        for copies, place in zip(self.variable_copies, self.layout.places):
            for variable in () if place.variable.is_complex() else copies:
                self.lowering.define(variable, place.real)
        corrections = [self._correction(expression) for expression in measured]

        normaliser = Normaliser(self.layout, self.lowering)
        self.sign = 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0
        objective = problem.objective.expr if self.sign > 0 else -problem.objective.expr
        self.terms = []
        for term, path in split(objective):
            real = normaliser.expression(term)
            self.terms.append(Term(term, path, real, self.lowering.form(real)))
        for tree in _under_empty(problem, trees):  # so that their domains are seen
            self.lowering.form(normaliser.expression(tree))
        written = [*problem.constraints, *(c for v in self.layout.variables for c in v.domain)]
        written = list({id(c): c for c in written}.values())
        written += self._vanished_domains([self.sum_of(self.terms)], 0)
        self.constraints = self._real_constraints(written, normaliser)
        self.feedback = [
            Feedback(e, source, evaluator(self.graph, self.lowering.form(e)), len([*bottom_up(e)]))
            for e, source in zip(measured, corrections)
        ]

    def objective(self, x: Array, data: Data) -> float:
        """Return the objective to be minimised, without the constraints."""
        with np.errstate(all="ignore"):
            return float(self.objective_vector(x, data)[0])

    def violation(self, x: Array, data: Data) -> float:
        """Return the largest constraint violation."""
        with np.errstate(all="ignore"):
            return float(np.fmax.reduce(self._residuals(x, data), initial=0.0))

    def written_constraints(self) -> list[Tree]:
        """Return the constraints that the real ones come from, once each."""
        return list({id(c.written): c.written for c in self.constraints}.values())

    def sum_of(self, terms: Sequence[Term]) -> Form:
        return total([Entries.empty(1), *(term.form for term in terms)])

    @cached_property
    def objective_vector(self) -> Callable[[Array, Data], Array]:
        """`objective` as a vector of one entry, which the native core can trace."""
        return evaluator(self.graph, self.sum_of(self.terms))

    @cached_property
    def _residuals(self) -> Callable[[Array, Data], Array]:
        groups = groupby(self.constraints, lambda constraint: id(constraint.written))
        forms = [residual(self.lowering, [part.real for part in parts]) for _, parts in groups]
        return evaluator(self.graph, vstack(forms))

    def _real_constraints(self, written: list[Tree], normaliser: Normaliser) -> list[Constraint]:
        """Return these as real constraints, and then all that were inside expressions."""
        found: list[Constraint] = []
        while batch := written + normaliser.hoisted:
            normaliser.hoisted, first = [], len(self.lowering.restricted)
            added = [Constraint(c, real) for c in batch for real in normaliser.constraints(c)]
            sides = [arg for c in added for arg in c.real.args if _has_nonlinear_atom(arg)]
            written = self._vanished_domains([*map(self.lowering.form, sides)], first)
            found += added
        return found

    def _vanished_domains(self, forms: Sequence[Form], first: int) -> list[Tree]:
        """Return the domains of the restricted atoms, from `first` on, that these forms lack.

        A zero weight or an empty shape takes an atom out of a form, but CVXPY keeps its domain.
        """
        graph, domains = self.graph, []
        used = set(graph.nodes(*forms))
        for atom, form in self.lowering.restricted[first:]:
            if not any(source in used for source in graph.sources(form)):
                domains += atom_domain(atom)
        return domains

    def _correction(self, expression: Tree) -> Input:
        known = {
            id(leaf) for group in self.variable_copies + self.parameter_copies for leaf in group
        }
        if not isinstance(expression, cp.Expression) or expression.is_constant():
            raise CompileError(
                f"measured= takes expressions of the variables, got {describe(expression)}."
            )
        leaves = expression.variables() + expression.parameters()
        if any(id(leaf) not in known or leaf.is_complex() for leaf in leaves):
            raise CompileError(
                f"The measured expression {describe(expression)} must be a real part of the "
                "objective. Pass the same object that the objective was built from."
            )
        source = Input(partial(np.zeros, expression.size))
        self.lowering.correct(expression, self.graph.slot(source, expression.size, feedback=True))
        return source


def _under_empty(problem: Tree, trees: Sequence[Tree]) -> list[Tree]:
    """Return the convex and concave expressions under empty ones, as log(x) in log(x)[:0].

    CVXPY calls an empty expression constant, but still imposes the domains of the atoms under it.
    """
    if not any(map(_is_empty, trees)):
        return []
    own = depth_first([problem], lambda t: below(t) if kind(t) == "Problem" else t.args)
    hidden = [arg for tree in own if _is_empty(tree) for arg in tree.args]
    found = depth_first(hidden, lambda tree: () if tree.is_dcp() else tree.args)
    return [tree for tree in found if tree.is_dcp() and not tree.is_affine()]


def _has_nonlinear_atom(root: Tree) -> bool:
    """CVXPY calls 0 * log(x) affine, so look under the root too."""
    return not all(tree.is_affine() for tree in bottom_up(root, lambda t: not t.is_constant()))


def _is_empty(tree: Tree) -> bool:
    return isinstance(tree, cp.Expression) and not tree.size


def _missing(parameter: Tree) -> None:
    raise ParameterError(
        f"parameter {parameter.name()!r} has no value yet: expected one of shape "
        f"{parameter.shape}. Pass it to step(), or set its .value."
    )
