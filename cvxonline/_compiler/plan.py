"""Everything about a tracker that is fixed at compile time."""

import logging
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from cvxonline._arrays import Array
from cvxonline._compiler.margin import tightened
from cvxonline._compiler.notation import notation
from cvxonline._compiler.options import Options
from cvxonline._compiler.placement import placements
from cvxonline._errors import CompileError
from cvxonline._graph.entries import vstack
from cvxonline._graph.formula import Data
from cvxonline._graph.forward import evaluator
from cvxonline._graph.graph import Form
from cvxonline._metric import Metric
from cvxonline._model.checks import compiling
from cvxonline._model.cloning import without_copies
from cvxonline._model.copies import identity
from cvxonline._model.internals import Tree, everything, parameters_in, sum_of
from cvxonline._model.kinks import KINK_RULES
from cvxonline._model.model import Model, Term
from cvxonline._prox.nonsmooth import NonsmoothPart
from cvxonline._smooth.atoms import SMOOTH_RULES
from cvxonline._smooth.domains import Restoration, membership, restricted, sign_conditions
from cvxonline._smooth.function import SmoothPart
from cvxonline._solvers.whole.reference import Reference

logger = logging.getLogger("cvxonline")

_MOST_NAMED = 4


class Plan:
    """g, h, and the prox of h.

    Attributes:
        h: What the steps take the prox of. A margin tightens its constraints.
        true_h: The same with no margin.
        feasible_set: The constraints of `h` alone.
    """

    def __init__(self, problem: Tree, options: Options) -> None:
        with compiling(problem) as depth:
            self._compile(problem, options, depth)

    def _compile(self, problem: Tree, options: Options, depth: int) -> None:
        self.options, rules = options, {**KINK_RULES, **SMOOTH_RULES}
        model = self.model = Model(problem, rules, options.measured, depth)
        graph, constraints = model.graph, [constraint.real for constraint in model.constraints]
        self.identity = Metric(model.layout.size)
        self._true_constraints = self._constraints = self._nonsmooth(constraints)
        enclose = self._constraints.polyhedron.enclose
        self.placements = placements(model, options, enclose)
        self.g_terms = [placed.term for placed in self.placements if placed.is_smooth]
        self.h_terms = [placed.term for placed in self.placements if not placed.is_smooth]
        g_form = model.sum_of(self.g_terms)
        self._require_feedback_in(g_form)
        self.g = SmoothPart(graph, g_form, enclose)

        sides = [arg for c in constraints for arg in c.args if not arg.is_affine()]
        h_form = vstack([model.sum_of(self.h_terms), *map(model.lowering.form, sides)])
        whole = graph.stacked(vstack([g_form, h_form]))
        self._restricted = restricted(graph, whole)
        # Tests whether every atom has a value at a point. None if that is so at all points.
        self.defined = membership(graph, self._restricted, strict=False)
        self.may_leave_domain = self.g.admits is not None or bool(restricted(graph, h_form))
        # The affine forms that the atoms' domains keep at or above zero, and no constraint does.
        self.signs = [
            form for form in sign_conditions(graph, whole) if (enclose(form, True)[0] < 0).any()
        ]

        terms = [term.real for term in self.h_terms]
        self.true_h = self.h = self._constraints.extended(terms, self.signs)
        if options.margin:
            self._constraints = self._nonsmooth(tightened(model, options.margin))
            self.h = self._constraints.extended(terms, self.signs)
        self.prox = self.h.prox(options.closed_form, options.prox_solver)
        copies = model.variable_copies + model.parameter_copies
        self.reference = Reference(without_copies(problem, copies), model.parameters)
        logger.debug(
            "compiled %d terms, and %d blocks of h", len(model.terms), len(self.prox.blocks)
        )

    @cached_property
    def exact(self) -> "Plan":
        """The same split with no options, on solvers of its own, for work beside a run."""
        plan, options = copy(self), self.options
        plan.options, plan.h, plan._constraints = Options(), self.true_h, self._true_constraints
        is_same = options.closed_form and not (options.margin or options.prox_solver)
        plan.prox = self.prox.with_own_solvers() if is_same else self.true_h.prox(True, None)
        return plan

    @cached_property
    def feasible_set(self) -> NonsmoothPart:
        return self._constraints.extended([], self.signs)

    @cached_property
    def restoration(self) -> Restoration:
        """Moves a point toward the domain of every atom, in g or in h."""
        return Restoration(self.model.graph, self._restricted)

    def violation(self, x: Array, data: Data) -> float:
        """Return the largest miss of a constraint, or of an atom's domain."""
        missed = self.model.violation(x, data)
        return max(missed, -float(self._signs_at(x, data).min())) if self.signs else missed

    @cached_property
    def _signs_at(self) -> Callable[[Array, Data], Array]:
        return evaluator(self.model.graph, vstack(self.signs))

    def smooth_without(self, terms: Sequence[Term]) -> SmoothPart:
        left_out = set(map(id, terms))
        form = self.model.sum_of([term for term in self.g_terms if id(term) not in left_out])
        return SmoothPart(self.model.graph, form, self._constraints.polyhedron.enclose)

    def constants(self, data: Data) -> tuple[float, float]:
        """Return the proved mu and L. A black-box cost allows neither."""
        if self.options.has_black_box:
            return 0.0, np.inf
        mu, L, _ = data[self.g.curvature.exact]
        return mu, L

    def h_value(self, x: Array, data: Data) -> float:
        """Return h without its constraints."""
        with np.errstate(all="ignore"):
            return float(self._h_value(x, data)[0])

    @cached_property
    def _h_value(self) -> Callable[[Array, Data], Array]:
        return evaluator(self.model.graph, self.model.sum_of(self.h_terms))

    def written(self, smooth: bool) -> Tree:
        """Return g, or h without its constraints, over the user's own leaves."""
        return sum_of([term.written for term in (self.g_terms if smooth else self.h_terms)])

    def _nonsmooth(self, constraints: list[Tree]) -> NonsmoothPart:
        places = self.model.layout.places
        variables = np.zeros(self.model.layout.size, int)
        for number, where in enumerate(places):
            variables[where.span] = number
        return NonsmoothPart(self.model.lowering, constraints, variables, self._name_constraints)

    def _name_constraints(self, numbers: Sequence[int] | Array, columns: Array) -> str:
        """Name some constraints, or else all on some entries of x. Those with parameters lead."""
        touched = np.zeros(self.model.layout.size, bool)
        touched[columns] = True
        involved = {identity(p.variable) for p in self.model.layout.places if touched[p.span].any()}
        chosen = {id(self.model.constraints[number].written) for number in numbers}
        found = [
            constraint
            for constraint, reads in self._constraint_variables
            if (id(constraint) in chosen if chosen else reads & involved)
        ]
        names = [notation(constraint) for constraint in found[:_MOST_NAMED]]
        more = f" and {len(found) - len(names)} more" if len(found) > len(names) else ""
        return f"the constraints {'; '.join(names)}{more}" if names else "the atoms' domains"

    @cached_property
    def _constraint_variables(self) -> list[tuple[Tree, set[Hashable]]]:
        written = self.model.written_constraints()
        ordered = sorted(written, key=lambda c: not parameters_in(c, bounds=False))
        return [(constraint, set(map(identity, everything(constraint)))) for constraint in ordered]

    def _require_feedback_in(self, g_form: Form) -> None:
        graph = self.model.graph
        if not self.model.feedback:
            return
        sources = [parent for node in graph.nodes(g_form) for parent in node.parents]
        read = {source.quantity for source in sources + graph.sources(g_form)}
        for feedback in self.model.feedback:
            if feedback.correction not in read:
                raise CompileError(
                    f"The measured expression {notation(feedback.expression)} is in no smooth term "
                    "of the objective, so a reading could not enter the gradient. Pass the same "
                    "object that the objective was built from, and write a limit on it as a "
                    "penalty, such as sum_squares(pos(expression - limit))."
                )
