"""The methods that an accurate tick tries, in turn, and how many steps each is worth.

The order comes from the problem's structure. Which of them failed is the run's state.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from cvxonline._compiler.plan import Plan
from cvxonline._graph.graph import Source
from cvxonline._graph.linear import Scale
from cvxonline._model.model import Term
from cvxonline._smooth.jacobian import has_jacobian
from cvxonline._smooth.operations import HalfQuadraticForm, is_half_square
from cvxonline._solvers.work import proxes_per_sparse_solve
from cvxonline._step.direct import Direct
from cvxonline._step.newton import Newton
from cvxonline._step.stepper import Method, Stepper

AMPLE_STEPS = 20_000
# A sparse solve costs about the first many gradient steps. Fewer than the second are not worth
# trying, and Newton's method needs at most the third unless it is in trouble.
_STEPS_PER_SOLVE, _FEW_STEPS, _NEWTON_STEPS = 80, 5, 40
# Up to this many variables, with auxiliaries, an exact solve costs about two gradient steps.
_SMALL = 64
# A solver is given a dense Hessian, dense terms, or cones that have closed forms up to these sizes.
_LARGEST_HESSIAN, _LARGEST_TERMS, _LARGEST_CONIC = 2000, 2e6, 300
# A Hessian with no formula costs a gradient for each variable.
_LARGEST_DIFFERENCED = 50
# A term with few rows on more than this many variables is sparser as rows than as a Hessian.
_WIDE = 150
# The same where h's auxiliaries already call for a sparse solver.
_WIDE_FOR_SPARSE = 60


class Stage:
    """A method runs for at most `budget` steps, and at most `patience` without progress.

    Progress is a fall in the certificate to the share `progress`. The method is made when it is
    first needed, since most runs never get to the later stages.
    """

    def __init__(
        self,
        name: str,
        make: Callable[[], Method],
        budget: int = AMPLE_STEPS,
        patience: int = 0,
        progress: float = 0.99,
    ) -> None:
        self.name, self._make = name, make
        self.budget, self.patience, self.progress = budget, patience, progress
        self.is_direct = name in ("direct", "whole")
        self.is_first_order = not self.is_direct and name != "newton"

    @cached_property
    def method(self) -> Method:
        return self._make()


class FirstOrder(NamedTuple):
    """The first-order methods: as the options ask for, and those that the tracker may choose."""

    chosen: Method
    plain: Method
    barzilai_borwein: Method
    accelerated: Method


def stages(stepper: Stepper, methods: FirstOrder) -> list[Stage]:
    plan, options, g = stepper.plan, stepper.plan.options, stepper.plan.g
    if options.gradient is not None or options.step_size:
        return [Stage("chosen", lambda: methods.chosen, patience=500)]
    budget = _gradient_budget(plan)
    exact = _exact_stages(stepper, methods.plain, budget)
    is_solved = bool(exact) and exact[-1].is_direct
    if is_solved and (budget < _FEW_STEPS or _is_small(plan)):
        return exact
    last = [] if g.is_linear else [Stage("momentum", lambda: methods.accelerated, patience=300)]
    if g.is_linear:
        first = Stage("chosen", lambda: methods.chosen, budget if exact else AMPLE_STEPS, 60)
    elif options.metric == "hessian":
        return exact + last
    elif options.accelerate or options.metric:
        first = Stage("chosen", lambda: methods.chosen, max(budget, 300), 50)
    else:
        # Where the curvature has no bound, a blind step could overflow.
        name, method, patience = ("barzilai-borwein", methods.barzilai_borwein, 10)
        if not g.has_bounded_curvature:
            name, method, patience = ("first momentum", methods.accelerated, 20)
        # With a solver to turn to, steps that only creep are not worth their time.
        patience, progress = max(patience, budget // 6), 0.3 if exact else 0.99
        first = Stage(name, lambda: method, max(budget, _FEW_STEPS), patience, progress)
    return [first, *exact, *last]


def proving_stages(stepper: Stepper, plain: Method) -> list[Stage]:
    """Return every stage in the Hessian's metric, first the one that a tick would end with."""
    found = _exact_stages(stepper, plain, _NEWTON_STEPS)
    return found if _gradient_budget(stepper.plan) >= 2 * _FEW_STEPS else found[::-1]


def _is_small(plan: Plan) -> bool:
    """Say whether to start with the solver. Options that ask for cheap steps rule that out."""
    options = plan.options
    if options.steps or options.time_limit or options.accelerate or options.metric == "diagonal":
        return False
    return plan.g.curvature.is_constant and plan.h.is_polyhedral and plan.h.width <= _SMALL


def _exact_stages(stepper: Stepper, plain: Method, budget: int) -> list[Stage]:
    """Return the stages that take h as a whole, on a solver."""
    plan, g, parts = stepper.plan, stepper.plan.g, stepper.plan.g.curvature.parts
    is_asked = plan.options.metric == "hessian"
    if not (is_asked or plan.h.is_polyhedral or plan.prox.solver_block or g.size <= _LARGEST_CONIC):
        return []
    has_hessian = is_asked or g.size <= _LARGEST_HESSIAN or g.curvature.has_sparse_hessian
    entries = sum(part.height * part.columns for part in parts if part.is_dense)
    is_affordable = entries <= _LARGEST_TERMS or g.size <= _LARGEST_HESSIAN
    # CVXPY's form of a term has no place for readings.
    may_move = is_affordable and not plan.options.measured
    must_keep = is_asked or not may_move
    is_sparse = plan.prox.solver_block is not None and plan.h.width > 2 * g.size
    wide = _WIDE_FOR_SPARSE if is_sparse else _WIDE
    has_wide = any(
        not part.is_sparse and part.columns > max(wide, 2 * part.height) for part in parts
    )
    if g.curvature.is_constant and has_hessian and (must_keep or not has_wide):
        return [Stage("direct", lambda: Direct(stepper, ()))]
    found = []
    is_cheap = g.terms is not None or g.size <= _LARGEST_DIFFERENCED
    is_cheap = is_cheap and budget >= 2 * _FEW_STEPS and not has_wide
    if has_hessian and (must_keep or is_cheap):
        most = 10 * _NEWTON_STEPS if must_keep else min(budget, _NEWTON_STEPS)
        found.append(Stage("newton", lambda: Newton(stepper, plain), most, _NEWTON_STEPS))
    if may_move:
        found.append(Stage("whole", lambda: Direct(stepper, _terms_for_h(plan, wide))))
    return found


def _terms_for_h(plan: Plan, wide: int) -> list[Term]:
    """Return the terms of g that are not quadratics with a sparse or small Hessian."""
    graph = plan.model.graph

    def is_quadratic(node: Source) -> bool:
        is_form = is_half_square(node.operation) or isinstance(node.operation, HalfQuadraticForm)
        return is_form and has_jacobian(graph, node.args[0])

    def is_narrow(node: Source) -> bool:
        is_rowwise = isinstance(node.operation, Scale) or not node.operation.linear
        return is_rowwise and node.args[0].counts().max(initial=0) <= wide

    def is_kept(term: Term) -> bool:
        nodes = graph.nodes(term.form)
        if not all(node.operation.linear or is_quadratic(node) for node in nodes):
            return False
        is_small = graph.is_affine(term.form) or len(graph.entries_read(term.form)) <= wide
        return is_small or all(map(is_narrow, nodes))

    return [term for term in plan.g_terms if not is_kept(term)] or plan.g_terms


def _gradient_budget(plan: Plan) -> int:
    """Return the number of gradient steps that cost about as much as a solve."""
    g, block = plan.g, plan.prox.solver_block
    # A dense solve costs more than a gradient by a factor of the Hessian's rank.
    rank = max((min(p.height, p.columns) for p in g.curvature.parts if p.is_dense), default=0)
    budget = _STEPS_PER_SOLVE + 2 * rank * (g.size > _WIDE)
    if block is None or _FEW_STEPS * len(block.columns) < g.size:
        return budget
    if g.curvature.is_constant or not plan.h.is_polyhedral:
        return 0  # the whole problem costs the solver little more than one prox
    return min(budget, int(proxes_per_sparse_solve(block.subproblem.structure, len(block.columns))))
