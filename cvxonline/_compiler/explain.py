"""A plan in words: the problem as a textbook would state it, and how each part is handled."""

import textwrap
from collections.abc import Sequence

import numpy as np

from cvxonline._compiler.plan import Plan
from cvxonline._model.internals import Tree
from cvxonline._model.layout import describe

_MOST_LINES = 12


def statement(plan: Plan) -> list[str]:
    model = plan.model
    lines = ["minimise    g(x) + h(x)" + ("" if model.sign > 0 else "    (the objective, negated)")]
    lines.append(f"over        {_leaves(model.layout.variables)}")
    if model.parameters:
        lines.append(f"given       {_leaves(model.parameters)}")
    for smooth, title in ((True, "g, smooth: a gradient step"), (False, "h, nonsmooth: a prox")):
        rows = [
            (describe(p.term.written, 76), p.reason)
            for p in plan.placements
            if p.is_smooth == smooth
        ]
        if not smooth:
            written = {id(c.written): c.written for c in model.constraints}.values()
            rows += [(describe(constraint, 76), "constraint") for constraint in written]
        lines += ["", title, *_table(rows or [("0", "nothing here")])]
    return lines


def proxes(plan: Plan) -> list[str]:
    options, places = plan.options, plan.model.layout.places
    blocks = plan.prox.blocks
    if options.metric == "hessian" and not plan.g.is_linear:
        blocks = plan.newton_prox.blocks
    rows = []
    for block in blocks:
        touched = np.zeros(plan.model.layout.size, bool)
        touched[block.columns] = True
        names = [p.variable.name() for p in places if touched[p.span].any()]
        cap = (
            f", at most {options.prox_iters} iterations"
            if options.prox_iters and not block.is_exact
            else ""
        )
        rows.append(
            (
                f"{block.columns.size} entries of {describe(', '.join(names), 50)}",
                block.method + cap,
            )
        )
    lines = ["prox of h", *_table(rows or [("every entry", "the identity")])]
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
    def shape(leaf: Tree) -> str:
        return " x ".join(map(str, leaf.shape)) or "scalar"

    names = [f"{describe(leaf, 40)} ({shape(leaf)})" for leaf in leaves[:_MOST_LINES]]
    return ", ".join(names) + (
        f" and {len(leaves) - len(names)} more" if len(leaves) > len(names) else ""
    )


def _table(rows: Sequence[tuple[str, str]]) -> list[str]:
    """List rows in two columns. Of many with the same remark, as a loop makes, show a few."""
    counts: dict[str, int] = {}
    shown = []
    for text, remark in rows:
        counts[remark] = counts.get(remark, 0) + 1
        if counts[remark] <= _MOST_LINES:
            shown.append((text, remark))
    shown += [(f"... and {n - _MOST_LINES} more", r) for r, n in counts.items() if n > _MOST_LINES]
    width = max(len(text) for text, _ in shown)
    return [f"  {text.ljust(width)}   {remark}" for text, remark in shown]
