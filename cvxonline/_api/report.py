"""The text of `Tracker.explain`: the plan, and the step at the current parameters."""

from math import inf, nan

from cvxonline._compiler import explain
from cvxonline._compiler.plan import Plan
from cvxonline._errors import ParameterError
from cvxonline._step.engine import Engine
from cvxonline._step.state import Record
from cvxonline._step.tick import Tick

_STAGES = {
    "chosen": "the steps above",
    "barzilai-borwein": "Barzilai-Borwein steps",
    "first momentum": "a few steps with momentum",
    "newton": "proximal Newton steps",
    "direct": "one step in the Hessian's metric, which is the whole problem",
    "whole": "one step with g moved into h, which is the whole problem",
    "momentum": "steps with momentum",
}


def report(plan: Plan, engine: Engine, now: Tick, last: Record, where: list[str]) -> str:
    """`where` says in which language a tick runs, and on which kernel."""
    try:
        prox, metric, field = engine.next_prox(now, last.state)
    except ParameterError:  # the solver for a Hessian depends on its values
        prox, metric, field = plan.prox, plan.identity, "prox"
    methods = prox.methods(metric, getattr(last.state, field), bool(plan.options.prox_iters))
    sections = [
        explain.statement(plan),
        explain.proxes(plan, prox, methods),
        ["each tick", *(f"  {line}" for line in _tick(plan, engine, now, last) + where)],
        explain.gradient(plan),
    ]
    return "\n\n".join("\n".join(section) for section in sections)


def _tick(plan: Plan, engine: Engine, now: Tick, last: Record) -> list[str]:
    options, last_alpha = plan.options, last.moves[-1].alpha if last.moves else None
    lines = ["x <- prox of alpha h at (x - alpha grad g(x))"]
    try:
        mu, L = plan.constants(now.data)
        alpha, how = engine.rule.describe(now)
    except ParameterError:
        mu = L = nan
        lines.append("L, mu, the step size and rho are known once the parameters have values.")
    else:
        alpha = alpha or last_alpha
        lines.append(f"L = {L:.4g}, mu = {mu:.4g}")
        if options.metric == "hessian" and not plan.g.is_linear:
            lines.append("step size and rho: set by the Hessian, in a proximal Newton step")
        else:
            lines.append(f"step size alpha{f' = {alpha:.4g}' if alpha else ''}: {how}")
            lines.append(_contraction(None if options.metric else alpha, mu, L))
    if not (options.beyond_the_paper() or plan.g.is_linear) and L > 200 * mu:
        lines.append('One step may lag far behind. If it does, try tol= or metric="hessian".')
    if options.metric == "diagonal":
        lines.append("Each entry's step is divided by the Hessian's diagonal.")
    if options.accelerate:
        lines.append("Steps have momentum, with restart.")
    if options.predict > 1:
        lines.append(f"The start is extrapolated from the last {options.predict} iterates.")
    if options.gradient is not None:
        lines.append(f"The gradient is estimated by {options.gradient!r}.")
    if options.measured:
        lines.append(
            "Readings replace the model's values of the measured expressions in the gradient."
        )
    if engine.stopping is not None:
        ready = engine.stopping.available(last.state)
        lines.append(f"It tries, in turn: {'; '.join(_STAGES[stage.name] for stage in ready)}.")
        if waiting := [
            _STAGES[stage.name] for stage in engine.stopping.stages if stage not in ready
        ]:
            lines.append(f"It leaves out, since they failed lately: {'; '.join(waiting)}.")
    if (options.tol or engine.solves_outright) and mu == 0:
        lines.append(
            "With mu = 0 it stops when the stationarity residual is as small, next to its terms, "
            "as a converged interior-point solve's."
        )
    elif options.distance:
        lines.append(f"It stops when error_bound is at most {options.distance:g}.")
    elif options.tol:
        lines.append("It stops at the accuracy of a converged interior-point solve.")
    if options.time_limit:
        lines.append(f"It returns its best point within {options.time_limit:g} s.")
    if options.steps:
        lines.append(f"It takes {'at most ' * options.converges}{options.steps} steps.")
    return [*lines, *engine.idle_options().values()]


def _contraction(alpha: float | None, mu: float, L: float) -> str:
    if not mu:
        return "rho = 1: with mu = 0 no contraction is proved"
    if not alpha or L == inf:
        return "rho = max(|1 - alpha mu|, |1 - alpha L|) varies with the steps"
    rho = max(abs(1 - alpha * mu), abs(1 - alpha * L))
    return f"rho = max(|1 - alpha mu|, |1 - alpha L|) = {rho:.4g}"
