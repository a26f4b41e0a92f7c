"""Numbers that depend on parameters only, computed on demand and kept until a parameter moves."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

# A Formula, or a value that is known at compile time.
Quantity = Any

# A longer chain of formulas is evaluated from the bottom up, to stay clear of the recursion limit.
_DEEPEST = 40


class Formula:
    """A function of the inputs. Its value lives in a `Data`, and is never edited in place.

    `call` is the function and the arguments that `defer` made it from, if it did.
    """

    __slots__ = ("call", "depth", "evaluate", "inputs", "reads", "tracked")

    def __init__(self, evaluate: Callable[["Data"], Any], reads: Iterable["Formula"] = ()) -> None:
        self.reads = tuple(reads)
        self.depth: int = 1 + max((read.depth for read in self.reads), default=0)
        self.inputs: frozenset[Input] = frozenset().union(*(read.inputs for read in self.reads))
        self.evaluate = evaluate if self.depth < _DEEPEST else partial(_after, self.reads, evaluate)
        self.tracked = False
        self.call: tuple[Callable[..., Any], tuple[Quantity, ...]] | None = None


class Input(Formula):
    """A value that a tick supplies. `unbounded` says that it may hold infinities."""

    __slots__ = ("dependents", "unbounded")

    def __init__(self, default: Callable[[], Any], unbounded: bool = False) -> None:
        super().__init__(lambda data: default())
        self.inputs = frozenset([self])
        self.tracked = True
        self.dependents: list[Formula] = []
        self.unbounded = unbounded


class Data(dict[Formula, Any]):
    """One tick's inputs, and every formula read from them so far."""

    __slots__ = ()

    def __missing__(self, formula: Formula) -> Any:
        # Only formulas that were ever read need forgetting, which keeps `assign` short.
        if not formula.tracked:
            for source in formula.inputs:
                source.dependents.append(formula)
            formula.tracked = True
        value = self[formula] = formula.evaluate(self)
        return value

    def assign(self, source: Input, value: Any) -> None:
        """Set an input and forget what depended on it."""
        self[source] = value
        forget = self.pop
        for formula in source.dependents:
            forget(formula, None)

    def read(self, quantity: Quantity) -> Any:
        return self[quantity] if isinstance(quantity, Formula) else quantity


def _after(reads: tuple[Formula, ...], evaluate: Callable[[Data], Any], data: Data) -> Any:
    """Evaluate a formula after the deep ones under it, so that each finds its own reads ready."""
    missing, waiting = set(), list(reads)
    while waiting:
        formula = waiting.pop()
        if formula.depth >= _DEEPEST and formula not in data and formula not in missing:
            missing.add(formula)
            waiting += formula.reads
    for formula in sorted(missing, key=lambda formula: formula.depth):
        data.read(formula)
    return evaluate(data)


def is_fixed(*quantities: Quantity) -> bool:
    """Say whether all of these are known at compile time."""
    return not any(isinstance(quantity, Formula) for quantity in quantities)


def apply(function: Callable[..., Any], *args: Quantity) -> Quantity:
    """Return function(*args): now if every argument is known, and as a formula otherwise."""
    return function(*args) if is_fixed(*args) else defer(function, *args)


def defer(function: Callable[..., Any], *args: Quantity) -> Formula:
    """Return function(*args) as a formula, so that it costs nothing until it is read."""
    deferred = _deferred(function, args)
    deferred.call = function, args
    return deferred


def _deferred(function: Callable[..., Any], args: tuple[Quantity, ...]) -> Formula:
    moving = [(place, arg) for place, arg in enumerate(args) if isinstance(arg, Formula)]
    if len(args) == 1 and moving:
        only = args[0]
        return Formula(lambda data: function(data[only]), args)

    if len(args) == len(moving) == 2:
        first, second = args
        return Formula(lambda data: function(data[first], data[second]), args)

    def evaluate(data: Data) -> Any:
        values = list(args)
        for place, formula in moving:
            values[place] = data[formula]
        return function(*values)

    return Formula(evaluate, [formula for _, formula in moving])


def as_formula(quantity: Quantity) -> Formula:
    """Return a key under which a `Data` gives this quantity."""
    return quantity if isinstance(quantity, Formula) else Formula(lambda data: quantity)
