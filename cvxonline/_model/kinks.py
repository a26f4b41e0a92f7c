"""Nonsmooth atoms, written with five operations that the rest of the compiler knows by name."""

from collections.abc import Callable

import numpy as np

from cvxonline._arrays import Array
from cvxonline._graph.entries import vstack
from cvxonline._graph.formula import is_fixed
from cvxonline._graph.graph import Form, Operation
from cvxonline._model.affine import add_up, reduced
from cvxonline._model.internals import Tree
from cvxonline._model.lowering import Lowering, Rule, indices

# floor + pos(x - floor) loses the digits of x under a floor much larger than this.
_LARGEST_FLOOR = 1e6

_VALUES: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "pos": lambda r: np.maximum(r, 0),
    "max": lambda r: r.max(axis=1),
    "l2": lambda r: np.sqrt((r * r).sum(axis=1)),
    "nuclear": lambda r: np.linalg.svd(r, compute_uv=False).sum(axis=1),
}


class Kink(Operation):
    """One of `_VALUES`, applied to each consecutive group of entries of the given shape."""

    def __init__(self, name: str, shape: tuple[int, ...] = ()) -> None:
        self.name, self.shape, self.key = name, shape, (name, shape)
        self.width = int(np.prod(shape))
        function = _VALUES[name]
        self.value = (lambda r: function(r.reshape(-1, *shape))) if shape else function


def members(groups: Array, width: int) -> Array:
    """Return the argument's rows that belong to these groups."""
    return (groups[:, None] * width + np.arange(width)).ravel()


def _kink(lowering: Lowering, name: str, form: Form, shape: tuple[int, ...] = ()) -> Form:
    operation = Kink(name, shape)
    return lowering.graph.node(operation, [form], form.height // operation.width)


def _magnitude(lowering: Lowering, arg: Tree) -> Form:
    form = lowering.form(arg)
    if not arg.is_affine() and (arg.is_nonneg() or arg.is_nonpos()):
        return form if arg.is_nonneg() else -form
    return _kink(lowering, "abs", form)


def _reduce(lowering: Lowering, name: str, form: Form, index: Array) -> Form | None:
    return _kink(lowering, name, form.take(index.ravel()), index.shape[1:]) if index.size else None


def _pnorm(lowering: Lowering, atom: Tree) -> Form | None:
    if atom.p != 2:
        return None
    if atom.args[0].size == atom.size:
        return _magnitude(lowering, atom.args[0])
    return _reduce(lowering, "l2", lowering.form(atom.args[0]), reduced(atom))


def _max_along_axis(sign: float) -> Rule:
    def rule(lowering: Lowering, atom: Tree) -> Form | None:
        largest = _reduce(lowering, "max", lowering.form(atom.args[0]).times(sign), reduced(atom))
        return largest and largest.times(sign)

    return rule


def _entrywise_max(sign: float) -> Rule:
    def rule(lowering: Lowering, atom: Tree) -> Form | None:
        args = sorted(atom.args, key=lambda arg: arg.is_constant())
        forms = [lowering.spread(arg, atom.shape).times(sign) for arg in args]
        if len(args) == 2 and args[1].is_constant():
            floor = lowering.constants.flat(args[1])
            if not is_fixed(floor) or abs(floor).max() < _LARGEST_FLOOR:
                return (forms[1] + _kink(lowering, "pos", forms[0] - forms[1])).times(sign)
        largest = _reduce(lowering, "max", vstack(forms), indices((len(args), atom.size)).T)
        return largest and largest.times(sign)

    return rule


KINK_RULES: dict[str, Rule] = {
    "abs": lambda lowering, atom: _magnitude(lowering, atom.args[0]),
    "norm1": lambda lowering, atom: add_up(_magnitude(lowering, atom.args[0]), reduced(atom)),
    "norm_inf": lambda lowering, atom: _reduce(
        lowering, "max", _magnitude(lowering, atom.args[0]), reduced(atom)
    ),
    "Pnorm": _pnorm,
    "normNuc": lambda lowering, atom: (
        _kink(lowering, "nuclear", lowering.form(atom.args[0]), atom.args[0].shape)
        if atom.args[0].ndim == 2
        else None
    ),
    "max": _max_along_axis(1.0),
    "min": _max_along_axis(-1.0),
    "maximum": _entrywise_max(1.0),
    "minimum": _entrywise_max(-1.0),
}
