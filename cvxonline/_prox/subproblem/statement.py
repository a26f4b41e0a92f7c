"""State the hard part of h in CVXPY, in a way that is always DPP and always small.

Each affine subexpression becomes a fresh variable, and each parameter-only one a fresh parameter.
CVXPY then sees only the nonlinear skeleton. The affine maps go back in after canonicalisation.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import Entries
from cvxonline._graph.formula import apply, is_fixed
from cvxonline._graph.graph import Form
from cvxonline._graph.linear import Affine, dense, flatten, is_flat_cheaply
from cvxonline._model.checks import INEQUALITIES
from cvxonline._model.internals import (
    Tree,
    bottom_up,
    is_even_power,
    kind,
    like,
    operands,
    parameters_in,
    rebuilt,
    sum_of,
)
from cvxonline._model.lowering import Lowering
from cvxonline._prox.recognition.pieces import OBJECTIVE, Units

# The penalty, or the constraints, of units whose arguments are the rows of t.
_PENALTIES: dict[str, Callable[[Tree], Tree]] = {
    "abs": cp.abs,
    "pos": cp.pos,
    "max": lambda t: cp.max(t, axis=1),
    "linf": lambda t: cp.max(cp.abs(t), axis=1),
    "l2": lambda t: cp.norm(t, 2, axis=1),
    "nuclear": lambda t: cp.hstack([cp.normNuc(t[i]) for i in range(t.shape[0])]),
}
_SETS: dict[str, Callable[[Tree, Tree], list[Tree]]] = {
    "l1 ball": lambda t, radius: [cp.sum(cp.abs(t), axis=1) <= radius],
    "second-order": lambda t, radius: [cp.SOC(t[:, 0], t[:, 1:], axis=1)],
    "semidefinite": lambda t, radius: [t[i] >> 0 for i in range(t.shape[0])],
    "l2 ball": lambda t, radius: [cp.norm(t, 2, axis=1) <= radius],
}
_PRODUCTS = ("multiply", "MulExpression", "kron", "conv", "convolve", "dotsort")


class Statement:
    """The objective and constraints, and what each fresh variable stands for."""

    def __init__(self, lowering: Lowering) -> None:
        self.lowering = lowering
        self.terms: list[Tree] = []
        self.constraints: list[Tree] = []
        self.stand_ins: list[tuple[Tree, Affine]] = []
        # The model's constraint behind each entry of those variables, and behind some constraints.
        self.origins: dict[int, Array | int] = {}
        # For each constraint here that is a set of units or an inequality, by its id: the model's
        # constraint behind each of its cones or rows, and whether it is stated as it was written.
        self.limits: dict[int, tuple[Array, bool]] = {}
        self._origin = OBJECTIVE
        self._restated: dict[int, tuple[Tree, Tree]] = {}

    def add_units(self, units: Units) -> None:
        t = self._variable(units.argument, (units.sizes.height, *units.shape))
        self.origins[self.stand_ins[-1][0].id] = units.origins.repeat(units.width)
        if units.kind in _PENALTIES:
            weights = self._parameter(units.sizes, nonneg=True)
            self.terms.append(weights @ _PENALTIES[units.kind](t))
        else:
            self.constraints += _SETS[units.kind](t, self._parameter(units.sizes))
            self.limits[self.constraints[-1].id] = units.origins, False

    def add_tree(self, tree: Tree, origin: int) -> None:
        self._origin, first = origin, len(self.constraints)
        if not isinstance(tree, cp.Constraint):
            self.terms.append(cp.sum(self._restate(tree)))
        elif kind(tree) in INEQUALITIES:
            side = self._restate(tree.expr)
            side = cp.vec(side, order="C") if side.ndim > 1 else side  # rows in a form's order
            self.constraints.append(side >= 0 if kind(tree) == "NonNeg" else side <= 0)
            self.limits[self.constraints[-1].id] = np.full(side.size, origin), True
        else:
            self.constraints.append(rebuilt(tree, [self._restate(arg) for arg in operands(tree)]))
        self.origins |= {constraint.id: origin for constraint in self.constraints[first:]}
        self._origin = OBJECTIVE

    def problem(self) -> Tree:
        constraints = self.constraints
        if not constraints or not self.stand_ins:  # CVXPY's conic form needs a row and a variable
            nothing = self._variable(Affine(Entries.empty(1), Entries.empty(1)), (1,))
            constraints = [*constraints, nothing <= 1]
        return cp.Problem(cp.Minimize(sum_of(self.terms)), constraints)

    def _variable(self, affine: Affine, shape: tuple[int, ...]) -> Tree:
        variable = cp.Variable(affine.matrix.height)
        self.stand_ins.append((variable, affine))
        self.origins[variable.id] = self._origin
        return cp.reshape(variable, shape, order="C")

    def _parameter(self, form: Form, nonneg: bool = False) -> Tree:
        if self.lowering.graph.is_number(form).all():
            return cp.Constant(self.lowering.graph.numbers(form))
        parameter = cp.Parameter(form.height, nonneg=nonneg)
        self.lowering.define(parameter, form)
        return parameter

    def _is_stand_in(self, tree: Tree) -> bool:
        if tree.is_constant():
            return True
        return tree.is_affine() and is_flat_cheaply(self.lowering.graph, self.lowering.form(tree))

    def _restate(self, root: Tree) -> Tree:
        for tree in bottom_up(root, lambda tree: not self._is_stand_in(tree)):
            # A constant waits for the atom above it, which may want it in another shape.
            if tree is root or not tree.is_constant():
                self._once(tree)
        return self._once(root)

    def _once(self, tree: Tree) -> Tree:
        if id(tree) not in self._restated:
            new = self._stand_in(tree) if self._is_stand_in(tree) else self._atom(tree)
            self._restated[id(tree)] = (tree, new)
        return self._restated[id(tree)][1]

    def _stand_in(self, tree: Tree) -> Tree:
        lowering = self.lowering
        if not tree.size:
            return cp.Constant(np.zeros(tree.shape))
        if not tree.is_constant():
            affine = flatten(lowering.graph, lowering.form(tree))
            return like(tree, self._variable(affine, tree.shape))
        if is_fixed(value := lowering.constants.value(tree)):
            return cp.Constant(value)
        flat = self._parameter(lowering.form(tree))
        return like(tree, cp.reshape(flat, tree.shape, order="C"))

    def _atom(self, atom: Tree) -> Tree:
        name, constants = kind(atom), self.lowering.constants
        if name == "perspective":  # it holds on to its own variables, so they are tied in
            self.constraints += [arg == self._once(arg) for arg in atom.args]
            # CVXPY refuses an inner function that needs no constraint, so abs adds an idle one.
            idle = 0 * cp.abs(cp.sum(atom.args[1]))
            return cp.perspective(atom.f + idle, atom.args[0]) if atom.f.is_affine() else atom
        if name == "QuadForm":
            return self._quad_form(atom)
        divides = name == "DivExpression" or (
            name == "quad_over_lin" and atom.args[1].is_constant()
        )
        if divides and not is_fixed(constants.value(atom.args[1])):
            inverse = self._once(self.lowering.reciprocal(atom.args[1]))
            top = self._once(atom.args[0])
            if name == "quad_over_lin":
                top, inverse = rebuilt(atom, [top, cp.Constant(1.0)]), like(atom, inverse)
            return cp.multiply(inverse, self._without_parameters(top))
        args = [self._once(arg) for arg in atom.args]
        if name == "huber":
            return cp.huber(args[0], self._once(atom.M))
        if name == "Power" and 1 < atom.p_used < 2 and not is_even_power(atom):
            # Clarabel stalls on the chain of second-order cones that CVXPY would write.
            return cp.power(args[0], float(atom.p_used), approx=False)
        if name in _PRODUCTS and any(arg.is_constant() and parameters_in(arg) for arg in args):
            args = [arg if arg.is_constant() else self._without_parameters(arg) for arg in args]
        return rebuilt(atom, [*args, *map(self._restate, operands(atom)[len(args) :])])

    def _without_parameters(self, tree: Tree) -> Tree:
        """Replace a factor by its epigraph, since DPP allows parameters in only one factor."""
        if not parameters_in(tree):
            return tree
        bound = cp.Variable(tree.shape)
        if tree.is_affine():
            self.constraints.append(bound == tree)
        else:
            self.constraints.append(bound >= tree if tree.is_convex() else bound <= tree)
        return like(tree, bound)

    def _quad_form(self, atom: Tree) -> Tree:
        vector, matrix = atom.args
        sign, value = 1 if atom.is_convex() else -1, self.lowering.constants.value(matrix)
        if is_fixed(value):
            return rebuilt(atom, [self._once(vector), like(matrix, cp.Constant(value))])

        def root(P: Array) -> Array:
            values, vectors = np.linalg.eigh(sign * dense(P))
            return (vectors * np.sqrt(np.maximum(values, 0))).T

        factor = cp.Parameter(matrix.shape)
        self.lowering.constants.define(factor, apply(root, value))
        if not vector.is_affine():
            inner = self._once(vector)
            bound = cp.Variable(vector.shape)
            self.constraints.append(bound >= inner if inner.is_convex() else bound <= inner)
            return sign * cp.sum_squares(self._once(factor) @ bound)
        return sign * cp.sum_squares(self._restate(factor @ vector))
