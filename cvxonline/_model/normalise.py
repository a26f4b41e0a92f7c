"""Rewrite a problem's trees so that they are real and hold no constraint inside an expression."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxonline._errors import CompileError
from cvxonline._graph.formula import apply, is_fixed
from cvxonline._graph.linear import at_origin, dense, scale
from cvxonline._model import internals
from cvxonline._model.checks import require_convex_constraint
from cvxonline._model.internals import Tree, bottom_up, kind, rebuilt
from cvxonline._model.layout import Layout, describe
from cvxonline._model.lowering import Lowering

# One part of a complex equation is zero below this share of the equation's largest coefficient.
_COMPLEX_PART_ROUNDING = 1e-12
Parts = tuple[Any, Any]


class Normaliser:
    """Leaves every subtree that needs no change as the same object."""

    def __init__(self, layout: Layout, lowering: Lowering) -> None:
        self._layout, self._lowering = layout, lowering
        self._parts: dict[int, tuple[Tree, Parts]] = {}
        self.hoisted: list[Tree] = []  # the constraints of indicators and partial problems

    def expression(self, root: Tree) -> Tree:
        real = self._split(root)[0]
        return cp.Constant(np.zeros(root.shape)) if real is None else real

    def constraints(self, constraint: Tree) -> list[Tree]:
        """Return real constraints that say the same."""
        name = kind(constraint)
        if name == "SOC" and constraint.args[1].is_complex():
            bound, vectors = constraint.args
            axis = constraint.axis if vectors.ndim == 2 else None
            return self.constraints(cp.norm(vectors, 2, axis=axis) <= bound)
        if name in ("Equality", "Zero"):
            parts = self._split(constraint.expr)
            if parts[0] is not constraint.expr:
                return self._without_rounding([part == 0 for part in parts if part is not None])
            return [constraint]
        real = self._split(constraint)[0]
        return real if isinstance(real, list) else [real]

    def _without_rounding(self, equalities: list[Tree]) -> list[Tree]:
        """Drop what is rounding beside the other part, as in imag(trace(A @ X)) for Hermitian A."""
        lowering = self._lowering
        forms = [lowering.form(equality.expr) for equality in equalities]
        varying = [lowering.graph.part(form, lambda source: source.varying) for form in forms]
        largest = np.zeros(forms[0].height)
        for form in varying:
            np.maximum.at(largest, form.rows, abs(form.values))
        for equality, form, slope in zip(equalities, forms, varying):
            sizes = np.bincount(slope.rows, abs(slope.values), form.height)
            rounding = slope.where((sizes < _COMPLEX_PART_ROUNDING * largest)[slope.rows])
            lowering.define(equality.expr, form - rounding)
        return equalities

    def _split(self, root: Tree) -> Parts:
        for tree in bottom_up(root, self._enters) if id(root) not in self._parts else ():
            if id(tree) not in self._parts:
                self._parts[id(tree)] = (tree, self._rewrite(tree))
        return self._parts[id(root)][1]

    def _enters(self, tree: Tree) -> bool:
        if id(tree) in self._parts or kind(tree) in ("indicator", "PartialProblem"):
            return False
        return isinstance(tree, cp.Constraint) or not tree.is_constant()

    def _rewrite(self, tree: Tree) -> Parts:
        if kind(tree) == "indicator":
            for constraint in tree.args:  # an indicator claims to be convex whatever it holds
                require_convex_constraint(constraint)
            self.hoisted += tree.args
            return cp.Constant(0.0), None
        if kind(tree) == "PartialProblem":
            inner = tree.args[0]
            self.hoisted += inner.constraints
            return self._split(inner.objective.expr)
        if kind(tree) == "perspective" and internals.hidden_parameters(tree):
            tree = self._homogenised(tree)
            if not internals.hidden_parameters(tree):
                return tree, None
        if hidden := internals.hidden_parameters(tree):
            raise CompileError(
                f"The parameter {hidden[0].name()!r} in {describe(tree)} shapes a cone, so it "
                "cannot move between ticks. Replace it with a constant."
            )
        if internals.is_leaf(tree) or not self._enters(tree):
            return self._leaf(tree) if tree.is_complex() else (tree, None)
        old = internals.operands(tree)
        real, imaginary = map(list, zip(*map(self._split, old)))
        if any(part is not None for part in imaginary):
            if kind(tree) in ("quad_over_lin", "Pnorm") and getattr(tree, "p", 2) == 2:
                return _euclidean(tree, real, imaginary[0]), None
            if (parts := internals.real_parts(tree, real, imaginary)) is None:
                raise CompileError(
                    f"{describe(tree)} takes real arguments only. Use cp.real, cp.imag or cp.abs."
                )
            return parts
        unchanged = all(new is part for new, part in zip(real, old))
        return (tree if unchanged else rebuilt(tree, real)), None

    def _homogenised(self, atom: Tree) -> Tree:
        """Take the parameters out of a perspective's affine parts: s (A x / s + b) is A x + s b."""
        lowering, graph, s = self._lowering, self._lowering.graph, atom.args[0]
        new: dict[int, Tree] = {}
        for tree in bottom_up(atom.f, lambda tree: not tree.is_affine()):
            if not tree.is_affine():
                new[id(tree)] = rebuilt(tree, [new[id(arg)] for arg in tree.args])
            elif tree.is_complex() or not internals.parameters_in(tree, bounds=False):
                new[id(tree)] = tree
            else:
                form = lowering.form(self.expression(tree))
                offset = at_origin(graph, form, readings=False)
                scaled = scale(graph, lowering.form(s).take(np.zeros(tree.size, int)), offset)
                stand_in = cp.Variable(tree.shape)
                lowering.define(stand_in, form - offset + scaled)
                new[id(tree)] = internals.like(tree, stand_in)
        f = new[id(atom.f)]  # a parameter that weights a nonlinear part makes it lose its curvature
        is_same = f.is_convex() if atom.f.is_convex() else f.is_concave()
        return cp.perspective(f, s) if is_same else atom

    def _leaf(self, tree: Tree) -> Parts:
        """Stand real leaves in for the two parts of a complex variable or constant."""
        constants = self._lowering.constants
        if not tree.is_constant():
            place = self._layout.place(tree)
            parts = cp.Variable(tree.shape), cp.Variable(tree.shape)
            self._lowering.define(parts[0], place.real)
            self._lowering.define(parts[1], place.imaginary)
        elif is_fixed(value := constants.value(tree)):
            parts = cp.Constant(value.real), cp.Constant(value.imag)
        else:
            parts = cp.Parameter(tree.shape), cp.Parameter(tree.shape)
            constants.define(parts[0], apply(lambda value: dense(value).real, value))
            constants.define(parts[1], apply(lambda value: dense(value).imag, value))
        if tree.ndim == 2 and tree.shape[0] == tree.shape[1] and tree.is_hermitian():
            return internals.hermitian_parts(tree, *parts)
        return parts


def _euclidean(atom: Tree, real: list[Tree], imaginary: Tree) -> Tree:
    """Return a 2-norm or a sum of squares of complex entries as one of both their parts."""
    parts = [imaginary] if real[0] is None else [real[0], imaginary]
    if atom.axis is None:
        both = cp.hstack([cp.vec(part, order="C") for part in parts])
        if atom.keepdims:
            both = cp.reshape(both, (-1,) + (1,) * (imaginary.ndim - 1), order="C")
    else:
        both = cp.concatenate(parts, axis=int(np.atleast_1d(atom.axis)[0]))
    return rebuilt(atom, [both, *real[1:]])
