"""Lower a tracker's tick: plain steps, or the one step that is a small quadratic program."""

from typing import Any, NamedTuple, cast

import numpy as np

from cvxonline._arrays import Array
from cvxonline._compiler.plan import Plan
from cvxonline._graph.formula import Data, Input, is_fixed
from cvxonline._input.intake import Intake
from cvxonline._native.assembly import Assembly
from cvxonline._native.builder import ZERO, NotNative, require_small
from cvxonline._native.curvature import hessian, lower_bounds
from cvxonline._native.formulas import TracedData
from cvxonline._native.layout import Rule, Source, Span, StepPlan, Tape
from cvxonline._native.proxes import WarmCells, lower_prox
from cvxonline._native.qp import MOST_FREE, MOST_VARIABLES, TOO_LARGE, DenseProgram
from cvxonline._native.traced import Traced, cells_of, traced
from cvxonline._step.backtracking import Backtracking
from cvxonline._step.direct import LIKELY_PIVOT, SAFE_PIVOT, Direct
from cvxonline._step.engine import Engine
from cvxonline._step.step_size import Derived, Given

# The scalars of `Memory` in core/step.h.
MEMORY_SIZE = 8
# Past this many entries in x and the parameters, NumPy's calls cost little next to their work.
_LARGEST_MODEL = 200_000
# Where Python would begin with gradient steps, the kernel wins up to this many products a tick.
_MOST_PRODUCTS = 500_000
_RULES: dict[type, Rule] = {
    Given: Rule.GIVEN,
    Derived: Rule.DERIVED,
    Backtracking: Rule.BACKTRACKING,
}


class Lowered(NamedTuple):
    """A tick in the core. Its log holds `steps` times the `moves`, and then the `outputs`.

    Those start with x, and end with the corrections and then the objective.
    """

    runner: Any
    arena: Array
    inputs: list[Span]
    x: Span
    warms: list[WarmCells | None]  # for each block of the prox
    corrections: dict[Input, Span]  # each after a cell that says whether it had a reading
    outputs: list[Span]
    calls_python: bool
    direct: Direct | None = None  # the step, if it is the whole problem
    step: StepPlan = StepPlan()
    moves: list[Span] = []  # noqa: RUF012
    steps: int = 0


def lower(plan: Plan, engine: Engine, intake: Intake, with_objective: bool) -> Lowered:
    """Raise `NotNative` with the reason, if the core cannot do this tracker's ticks."""
    options = plan.options
    for name in ("gradient", "feasible", "time_limit", "accelerate"):
        if getattr(options, name) not in (None, False):
            raise NotNative(f"{name}= is set")
    if options.predict > 1 or options.metric == "diagonal":
        raise NotNative("predict= is set" if options.predict > 1 else 'metric="diagonal" is set')
    if plan.g.is_linear and not options.given_step:
        raise NotNative("g is linear")
    is_whole = bool(options.tol or options.metric)
    if options.prox_iters and (is_whole or not plan.prox.is_exact):
        raise NotNative("prox_iters= is set")
    if options.prox_solver and (is_whole or plan.prox.solver_block):
        raise NotNative("prox_solver= is set")
    size = plan.model.graph.extent + sum(slot.reader.entries for slot in intake.slots)
    require_small(np.inf if size > _LARGEST_MODEL and not options.native else 0)
    if is_whole:
        return _whole(plan, _small_direct(plan, engine), intake, with_objective)
    return _plain_steps(plan, engine, intake, with_objective)


def _small_direct(plan: Plan, engine: Engine) -> Direct:
    """Return the step that is the whole problem, if the dense kernel is likely to be fastest."""
    g, options, stopping = plan.g, plan.options, engine.stopping
    if not (plan.h.is_polyhedral and g.is_piecewise_quadratic and plan.defined is None):
        raise NotNative("it takes several kinds of step, as the problem is not a quadratic program")
    if g.size > MOST_VARIABLES or g.kinks > MOST_FREE:
        raise NotNative(TOO_LARGE)
    if stopping is not None and not stopping.stages[0].is_direct:
        if options.steps or options.step_size:
            raise NotNative("steps= or step_size= asks for gradient steps")
        moving = [part for part in g.curvature.parts if not is_fixed(*part)]
        products = sum(part.height * part.columns**2 for part in moving if part.middle is None)
        if products + bool(moving) * g.size**3 > _MOST_PRODUCTS and not options.native:
            raise NotNative("gradient steps cost less than factoring a Hessian that moves")
    if (direct := engine.direct()) is None or (stopping is None and (options.steps or 1) > 1):
        raise NotNative("it takes Newton steps")
    return direct


def _whole(plan: Plan, direct: Direct, intake: Intake, with_objective: bool) -> Lowered:
    assembly, size = Assembly(plan.model, intake), plan.g.size
    builder, data, block = assembly.builder, assembly.data, direct.prox.solver_block
    assert block is not None
    data.read(direct.prox.conditions)
    M = hessian(data, direct.parts, size)
    program = DenseProgram(data, block.subproblem, M, 1.0)
    x = Span(program.state.start, size)
    measured, corrections = assembly.with_readings(plan.model, intake, traced(builder, x))
    z = program.solve(-direct.gradient(np.zeros(size), measured))
    if direct.has_squares:
        _require_digits(direct, data, M, z)
    assembly.record(Tape.FORMULAS, z)
    calls_python, objective = (
        bool(data.callbacks),
        assembly.objective(plan.model, x, with_objective),
    )
    outputs = [program.state, *corrections.values(), objective]
    packed = assembly.pack([program.state], outputs)
    return Lowered(*packed, x, [program], corrections, outputs, calls_python, direct)


def _require_digits(direct: Direct, data: TracedData, M: Any, z: Traced) -> None:
    """Have the tick decline where Python would keep g's squares as residuals."""
    size = len(z)
    diagonal = M[np.diag_indices(size)]
    if not direct.metric.inputs:
        if (pivot := Data()[direct.least_pivot]) >= SAFE_PIVOT:
            return
    elif np.count_nonzero(cells_of(data.builder, M) != ZERO) == np.count_nonzero(
        cells_of(data.builder, diagonal) != ZERO
    ):
        return
    else:
        ridge = np.linalg.eigvalsh(hessian(data, [p for p in direct.parts if is_fixed(*p)], size))[
            0
        ]
        pivot = np.maximum(ridge / diagonal.max(), LIKELY_PIVOT)
    bool(direct.keeps_digits(z, diagonal, data, pivot))


def _plain_steps(plan: Plan, engine: Engine, intake: Intake, with_objective: bool) -> Lowered:
    assembly, g, rule = Assembly(plan.model, intake), plan.g, engine.rule
    builder, data, record = assembly.builder, assembly.data, assembly.record
    x, gradient = builder.allocate(g.size, Source.TICK), builder.allocate(g.size)
    point, centre = (builder.allocate(g.size, Source.POINT) for _ in range(2))
    alpha, memory = builder.allocate(1, Source.ALPHA), builder.allocate(MEMORY_SIZE)
    needs_advice, at = builder.allocate(1), cast(Array, traced(builder, point))

    data.read(plan.prox.conditions)
    z, warms = lower_prox(data, plan.prox, traced(builder, centre), traced(builder, alpha, ()))
    end = record(Tape.PROX, z)
    measured, corrections = assembly.with_readings(plan.model, intake, traced(builder, x))
    h_slope = record(Tape.FORMULAS, _slope_of_h(plan, data))
    slope = record(Tape.GRADIENT, engine.stepper.model_gradient(at, measured))
    if g.admits is not None:
        record(Tape.INSIDE, g.admits(at, measured))
    if plan.defined is not None and plan.may_leave_domain:
        record(Tape.DEFINED, plan.defined(at, data))
    quick = settled = Span(0, 0)
    if not isinstance(rule, Backtracking):
        quick = record(Tape.QUICK, lower_bounds(data, g.curvature))
    calls_python = bool(data.callbacks)
    if isinstance(rule, Derived):
        is_same = rule.settled_bounds is g.curvature.quick
        bounds = traced(builder, quick) if is_same else data.call_back(rule.settled_bounds, (3,))
        settled = record(Tape.SETTLED, bounds)

    step = StepPlan(
        size=g.size,
        rule=_RULES[type(rule)],
        is_local=g.is_local,
        has_domain=g.admits is not None,
        has_readings=bool(corrections),
        is_slow_to_find=g.curvature.is_slow_to_find,
        x=x.start,
        memory=memory.start,
        point=point.start,
        slope=slope.start,
        gradient=gradient.start,
        next_gradient=builder.allocate(g.size).start,
        direction=builder.allocate(g.size).start,
        alpha=alpha.start,
        centre=centre.start,
        end=end.start,
        quick=quick.start,
        settled=settled.start,
        given_alpha=builder.allocate(1, values=plan.options.given_step or 0.0).start,
        h_slope=h_slope.start,
        is_advising=builder.allocate(1).start,
        needs_advice=needs_advice.start,
    )
    kept, steps = [warm.state for warm in warms if warm is not None], plan.options.steps or 1
    moves, objective = (
        [x, gradient, alpha, *kept],
        assembly.objective(plan.model, x, with_objective),
    )
    outputs = [x, memory, needs_advice, *corrections.values(), objective]
    packed = assembly.pack([x, memory, *kept], outputs, moves, steps, step)
    return Lowered(*packed, x, warms, corrections, outputs, calls_python, None, step, moves, steps)


def _slope_of_h(plan: Plan, data: TracedData) -> Any:
    """Bound the slope of h's terms: no penalty rises faster than its argument's 1-norm."""
    if (penalties := plan.h.penalties) is None:
        return np.inf
    slope = 0.0
    for units in penalties:
        matrix, weights = units.argument.matrix, data.read(plan.model.graph.evaluate(units.sizes))
        slope = slope + abs(weights[matrix.rows // units.width]) @ abs(data.read(matrix.values))
    return slope
