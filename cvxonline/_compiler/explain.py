"""A plan in words: the problem as a textbook would state it, and how each part is handled."""

import textwrap
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cvxonline._compiler.notation import dimensions, notation
from cvxonline._compiler.plan import Plan
from cvxonline._model.internals import Tree
from cvxonline._model.layout import describe
from cvxonline._prox.blocks import Prox

_MOST_LINES = 12


def statement(plan: Plan) -> list[str]:
    model = plan.model
    lines = ["minimise    g(x) + h(x)" + ("" if model.sign > 0 else "    (the objective, negated)")]
    lines.append(f"over        {_leaves(model.layout.variables)}")
    if model.parameters:
        lines.append(f"given       {_leaves(model.parameters)}")
    for smooth, title in ((True, "g, smooth: a gradient step"), (False, "h, nonsmooth: a prox")):
        rows = [(p.term.written, p.reason) for p in plan.placements if p.is_smooth == smooth]
        if not smooth:
            rows += [(constraint, "constraint") for constraint in model.written_constraints()]
        lines += ["", title, *(_table(rows, notation) if rows else ["  0"])]
    return lines


def proxes(plan: Plan, prox: Prox, methods: Sequence[str]) -> list[str]:
    options, places = plan.options, plan.model.layout.places
    starts, rows = [place.span.start for place in places], []
    for block, method in zip(prox.blocks, methods):
        owners = np.unique(np.searchsorted(starts, block.columns, "right") - 1)[:_MOST_LINES]
        names = ", ".join(str(places[owner].variable.name()) for owner in owners if places)
        count = block.columns.size
        if options.prox_iters and not block.is_exact:
            is_fixed = isinstance(cap := options.prox_iters, int)
            method += f", at most {cap} iterations" if is_fixed else ", capped by the schedule"
        rows.append(
            (f"{describe(names, 50)} ({count} {'entries' if count > 1 else 'entry'})", method)
        )
    lines = ["prox of h", *(_table(rows, str) if rows else ["  the identity"])]
    if options.margin:
        lines.append("  The inequalities are tightened by the margin.")
    if options.feasible:
        lines.append("  An inexact result is then projected onto the constraints.")
    return lines


def gradient(plan: Plan) -> list[str]:
    source = plan.g.source.splitlines()
    shown = source if len(source) <= 40 else [*source[:38], "    ...", source[-1]]
    code = [
        textwrap.indent(line if len(line) < 200 else f"{line[:196]} ...", "  ") for line in shown
    ]
    return ["gradient of g, as computed (data[...] depends on parameters only)", *code]


def _leaves(leaves: Sequence[Tree]) -> str:
    names = [
        f"{describe(leaf, 40)} ({dimensions(leaf.shape) or 'scalar'})"
        for leaf in leaves[:_MOST_LINES]
    ]
    more = len(leaves) - len(names)
    return ", ".join(names) + (f" and {more} more" if more else "")


def _table(rows: Sequence[tuple[Any, str]], text_of: Callable[[Any], str]) -> list[str]:
    """List rows in two columns. Of many with the same remark, as a loop makes, show a few."""
    counts: Counter[str] = Counter()
    shown = []
    for item, remark in rows:
        counts[remark] += 1
        if counts[remark] <= _MOST_LINES:
            shown.append((text_of(item), remark))
    shown += [(f"... and {n - _MOST_LINES} more", r) for r, n in counts.items() if n > _MOST_LINES]
    width = max(len(text) for text, _ in shown)
    return [f"  {text.ljust(width)}   {remark}" for text, remark in shown]
